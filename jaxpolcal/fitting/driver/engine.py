"""Streams the channels of every band through the fit, a batch at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple

import jax
import numpy as np

from jaxpolcal.fitting.driver.cleaning import clean, drift_evidence
from jaxpolcal.fitting.driver.pooled import Evidence
from jaxpolcal.fitting.driver.prefetch import Reader
from jaxpolcal.fitting.driver.search import Layout, Piece
from jaxpolcal.fitting.driver.selection import select
from jaxpolcal.fitting.driver.signs import suspicions
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.results import Outcome, assemble, cross_spectra, digest, join_outcomes
from jaxpolcal.observing.channels import channel_blocks
from jaxpolcal.observing.states import Bins, Harmonics
from jaxpolcal.parallel import in_parallel
from jaxpolcal.solution.solution import Solution, Status
from jaxpolcal.solver.chunks import bucket
from jaxpolcal.solver.devices import batch_size, find_devices

_MAX_PASSES = 10
_MAX_CHOICES = 4  # of drift, on a few channels and again on all


class _Pooled(NamedTuple):
    """What adds over the channels of a band."""

    cross_spectra: tuple[np.ndarray | None, ...]
    evidence: Evidence | None


@dataclass(eq=False)
class _Band:
    plan: Plan
    notes: list[str] = field(default_factory=list)
    outcomes: dict[int, Outcome] = field(default_factory=dict)  # by first channel
    pooled: list[_Pooled] = field(default_factory=list)  # at most one
    choices: int = 0


class _Batch(NamedTuple):
    parts: list[tuple[_Band, slice]]
    layout: Layout


def fit_plans(plans: Sequence[Plan], progress: bool) -> list[Solution]:
    """A solution for each plan. A band is fitted again if its pulses turn out misaligned, or its
    residuals call for other drift."""
    bands = [_Band(plan, [note for t in plan.run.tracks for note in t.align()]) for plan in plans]
    # Only harmonics can be shifted against the model, so bins are aligned by way of them.
    _settle(
        [_Band(aligner, band.notes) for band in bands if (aligner := _aligner(band.plan))], progress
    )
    _settle(bands, progress)
    layouts = {band: batch.layout for batch in _batches(bands) for band, _ in batch.parts}
    solutions = []
    for band in bands:
        outcome = join_outcomes([band.outcomes.pop(first) for first in sorted(band.outcomes)])
        notes = band.notes + suspicions(band.plan, outcome, layouts[band])
        solution = assemble(band.plan, outcome, notes)
        solutions.append(solution.smooth() if band.plan.options.smooth else solution)
    return solutions


def _aligner(plan: Plan) -> Plan | None:
    binned = [track.pulsar for track in plan.run.tracks if isinstance(track, Bins)]
    if all(pulsar.predicted for pulsar in binned):
        return None
    run = replace(plan.run, tracks=tuple(map(Harmonics, binned)))
    return Plan(run, plan.response, replace(plan.options, flux="fitted"), plan.feed, plan.start)


def _settle(bands: Sequence[_Band], progress: bool) -> None:
    reader = Reader()
    pilots = _pilots(bands)
    everything = [*pilots, *_batches(bands)]
    with reader.ahead(
        [(band.plan.run, part) for batch in everything for band, part in batch.parts]
    ):
        trying = [band for batch in pilots for band, _ in batch.parts]
        while trying:  # a batch from each band settles most of its drift cheaply
            _fit(_pilots(trying), reader, False)
            trying = [band for band in trying if _choose_drift(band)]
        for band in bands:
            band.choices = 0
        _fit(_batches(bands), reader, progress)
    for _ in range(_MAX_PASSES):
        moved = [band for band in bands if _realign(band)]
        bands = [band for band in bands if band in moved or _choose_drift(band)]
        if not bands:
            break
        reader = Reader() if moved else reader
        _fit(_batches(bands), reader, progress)


def _fit(batches: Sequence[_Batch], reader: Reader, progress: bool) -> None:
    def work(batch: _Batch) -> list[tuple[Outcome, _Pooled]]:
        pieces = [
            Piece(
                band.plan,
                channels,
                band.plan.problem(channels, reader.tracks(band.plan.run, channels)),
            )
            for band, channels in batch.parts
        ]
        results = []
        for piece, cleaned in zip(pieces, clean(pieces, batch.layout)):
            plan, channels, _ = piece
            outcome = digest(plan, channels, *cleaned[:3])
            solved = (outcome.status == Status.OK) & ~plan.suspect[channels]
            found = drift_evidence(piece, cleaned, solved) if plan.automatic else None
            results.append((outcome, _Pooled(cross_spectra(plan, *cleaned[:3]), found)))
        return results

    for batch in batches:
        for band, _ in batch.parts:
            band.outcomes, band.pooled = {}, []
    for batch, results in zip(
        batches, in_parallel(work, batches, "fitting", progress), strict=True
    ):
        for (band, channels), (outcome, pooled) in zip(batch.parts, results):
            band.outcomes[channels.start] = outcome
            band.pooled = [jax.tree.map(lambda *parts: sum(parts), pooled, *band.pooled)]


def _batches(bands: Sequence[_Band]) -> list[_Batch]:
    """Bands with as many parameters and states share batches, and one compiled program."""
    groups = defaultdict(list)
    for band in bands:
        run = band.plan.run
        tracks = ((type(track), track.size) for track in run.tracks)
        groups[band.plan.response, len(band.plan.slots), run.sources, *tracks].append(band)
    return [batch for group in groups.values() for batch in _shared_batches(group)]


def _shared_batches(bands: Sequence[_Band]) -> Iterator[_Batch]:
    plan, runs = bands[0].plan, [band.plan.run for band in bands]
    lengths = [[run.levels.data.shape[1], *(len(t.times) for t in run.tracks)] for run in runs]
    rows = [bucket(length) for length in np.max(lengths, axis=0)]
    states = sum(count * track.size for count, track in zip(rows[1:], plan.run.tracks))
    channel_bytes = 100 * states + 1000 * len(plan.names) * sum(rows)  # roughly
    channels = [(band, k) for band in bands for k in range(len(band.plan.run.frequency))]
    size = batch_size(find_devices(plan.options.device), len(channels), channel_bytes)
    for block in channel_blocks(len(channels), size):
        runs_of = [list(part) for _, part in groupby(channels[block], lambda item: item[0])]
        parts = [(part[0][0], slice(part[0][1], part[-1][1] + 1)) for part in runs_of]
        yield _Batch(parts, Layout(size, rows))


def _pilots(bands: Sequence[_Band]) -> list[_Batch]:
    """For each band that chooses its drift and has several batches, the one with the best diode."""
    own = defaultdict(list)
    for batch in _batches(bands):
        for band, channels in batch.parts:
            own[band].append(_Batch([(band, channels)], batch.layout))

    def promise(batch: _Batch) -> float:
        ((band, channels),) = batch.parts
        run = band.plan.run
        good = ~band.plan.suspect & ~(np.isnan(run.diode_polarization) & bool(run.named("diode")))
        return good[channels].sum() - abs(channels.start / len(good) - 0.45)

    return [max(own[b], key=promise) for b in bands if b.plan.automatic and len(own[b]) > 2]


def _choose_drift(band: _Band) -> bool:
    """Says whether the choice is a new one."""
    found = band.pooled[0].evidence
    if found is None or band.choices >= _MAX_CHOICES:
        return False
    changes = select(band.plan, found)
    if changes == band.plan.changes:
        return False
    band.plan, band.choices = band.plan.with_changes(changes), band.choices + 1
    return True


def _realign(band: _Band) -> bool:
    pairs = zip(band.plan.run.tracks, band.pooled[0].cross_spectra)
    return any(
        [t.realign(x, band.notes) for t, x in pairs if isinstance(t, Harmonics) and x is not None]
    )
