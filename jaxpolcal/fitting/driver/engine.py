"""Streams the channels of every band through the fit, a chunk at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpolcal.fitting.driver.cleaning import clean, drift_evidence
from jaxpolcal.fitting.driver.pooled import Evidence
from jaxpolcal.fitting.driver.prefetch import Prefetcher
from jaxpolcal.fitting.driver.search import Padding, Piece
from jaxpolcal.fitting.driver.selection import select
from jaxpolcal.fitting.driver.signs import suspicions
from jaxpolcal.fitting.plan import Plan, make_plan
from jaxpolcal.fitting.posing import pose
from jaxpolcal.fitting.results import Fitted, assemble, cross_spectra, digest, join_fitted
from jaxpolcal.observing.bins import Bins
from jaxpolcal.observing.channels import channel_blocks
from jaxpolcal.observing.states import Harmonics, States, pulsar_of
from jaxpolcal.observing.template import Matched
from jaxpolcal.parallel import in_parallel
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import Finding, Statement, state
from jaxpolcal.solution.status import Status
from jaxpolcal.solver.chunks import bucket
from jaxpolcal.solver.devices import chunk_size, find_devices

_MAX_PASSES = 10
_MAX_CHOICES = 4  # of drift, on a few channels and again on all


class _Pooled(NamedTuple):
    """What adds over the channels of a band."""

    cross_spectra: tuple[np.ndarray | None, ...]
    evidence: Evidence | None


@dataclass(eq=False)
class _Band:
    plan: Plan
    findings: list[Statement] = field(default_factory=list)
    fitted: dict[int, Fitted] = field(default_factory=dict)  # by first channel
    pooled: list[_Pooled] = field(default_factory=list)  # at most one
    choices: int = 0


class _Chunk(NamedTuple):
    parts: list[tuple[_Band, slice]]
    padding: Padding


def fit_plans(plans: Sequence[Plan], progress: bool) -> list[Solution]:
    """A solution for each plan. A band is fitted again if its pulses turn out misaligned, or its
    residuals call for other drift."""
    bands = [_Band(plan.with_tracks([t.aligned() for t in plan.run.tracks])) for plan in plans]
    for band in bands:
        band.findings += [note for track in band.plan.run.tracks for note in _unpredicted(track)]
    # Only harmonics can be shifted against the model, so bins are aligned by way of them.
    aligners = {b: _Band(plan, b.findings) for b in bands if (plan := _aligner(b.plan))}
    _settle(list(aligners.values()), progress)
    for band, aligner in aligners.items():
        pairs: Any = zip(band.plan.run.tracks, aligner.plan.run.tracks)
        band.plan = band.plan.with_tracks([replace(bins, pulsar=x.pulsar) for bins, x in pairs])
    _settle(bands, progress)
    paddings = {band: chunk.padding for chunk in _chunks(bands) for band, _ in chunk.parts}
    solutions = []
    for band in bands:
        fitted = join_fitted([band.fitted.pop(first) for first in sorted(band.fitted)])
        findings = band.findings + suspicions(band.plan, fitted, paddings[band])
        solution = assemble(band.plan, fitted, findings)
        solutions.append(solution.smooth() if band.plan.options.smooth else solution)
    return solutions


def _unpredicted(track: States) -> list[Statement]:
    pulsar = pulsar_of(track)
    if pulsar is None or pulsar.predicted or isinstance(track, Matched):
        return []
    return [state(Finding.ALIGNED, source=track.name)]


def _aligner(plan: Plan) -> Plan | None:
    binned = [track.pulsar for track in plan.run.tracks if isinstance(track, Bins)]
    if all(pulsar.predicted for pulsar in binned):
        return None
    run = replace(plan.run, tracks=tuple(map(Harmonics, binned)))
    return make_plan(
        run, plan.response, replace(plan.options, flux="fitted"), plan.feed, plan.start
    )


def _settle(bands: Sequence[_Band], progress: bool) -> None:
    prefetcher = Prefetcher()
    pilots = _pilots(bands)
    everything = [*pilots, *_chunks(bands)]
    with prefetcher.ahead(
        [(band.plan.run, part) for chunk in everything for band, part in chunk.parts]
    ):
        trying = [band for chunk in pilots for band, _ in chunk.parts]
        while trying:  # a chunk from each band settles most of its drift cheaply
            _fit(_pilots(trying), prefetcher, False)
            trying = [band for band in trying if _choose_drift(band)]
        for band in bands:
            band.choices = 0
        _fit(_chunks(bands), prefetcher, progress)
    for _ in range(_MAX_PASSES):
        moved = [band for band in bands if _realign(band)]
        bands = [band for band in bands if band in moved or _choose_drift(band)]
        if not bands:
            break
        prefetcher = Prefetcher() if moved else prefetcher
        _fit(_chunks(bands), prefetcher, progress)


def _fit(chunks: Sequence[_Chunk], prefetcher: Prefetcher, progress: bool) -> None:
    def work(chunk: _Chunk) -> list[tuple[Fitted, _Pooled]]:
        pieces = [
            Piece(
                band.plan,
                channels,
                pose(band.plan, channels, prefetcher.tracks(band.plan.run, channels)),
            )
            for band, channels in chunk.parts
        ]
        results = []
        for piece, cleaned in zip(pieces, clean(pieces, chunk.padding)):
            plan, channels, _ = piece
            fitted = digest(plan, channels, cleaned.problem, cleaned.fit, cleaned.weights)
            solved = (fitted.status == Status.OK) & ~plan.suspect[channels]
            found = drift_evidence(piece, cleaned, solved) if plan.automatic else None
            results.append(
                (
                    fitted,
                    _Pooled(
                        cross_spectra(plan, cleaned.problem, cleaned.fit, cleaned.weights), found
                    ),
                )
            )
        return results

    for chunk in chunks:
        for band, _ in chunk.parts:
            band.fitted, band.pooled = {}, []
    for chunk, results in zip(chunks, in_parallel(work, chunks, "fitting", progress), strict=True):
        for (band, channels), (fitted, pooled) in zip(chunk.parts, results):
            band.fitted[channels.start] = fitted
            band.pooled = [jax.tree.map(lambda *parts: sum(parts), pooled, *band.pooled)]


def _chunks(bands: Sequence[_Band]) -> list[_Chunk]:
    """Bands with as many parameters and states share chunks, and one compiled program."""
    groups = defaultdict(list)
    for band in bands:
        run = band.plan.run
        tracks = ((type(track), track.size) for track in run.tracks)
        groups[band.plan.response, len(band.plan.slots), run.sources, *tracks].append(band)
    return [chunk for group in groups.values() for chunk in _shared_chunks(group)]


def _shared_chunks(bands: Sequence[_Band]) -> Iterator[_Chunk]:
    plan, runs = bands[0].plan, [band.plan.run for band in bands]
    lengths = [[run.levels.data.shape[1], *(len(t.times) for t in run.tracks)] for run in runs]
    rows = [bucket(length) for length in np.max(lengths, axis=0)]
    states = sum(count * track.size for count, track in zip(rows[1:], plan.run.tracks))
    channel_bytes = 100 * states + 1000 * len(plan.names) * sum(rows)  # roughly
    channels = [(band, k) for band in bands for k in range(len(band.plan.run.frequency))]
    size = chunk_size(find_devices(plan.options.device), len(channels), channel_bytes)
    for block in channel_blocks(len(channels), size):
        runs_of = [list(part) for _, part in groupby(channels[block], lambda item: item[0])]
        parts = [(part[0][0], slice(part[0][1], part[-1][1] + 1)) for part in runs_of]
        yield _Chunk(parts, Padding(size, rows))


def _pilots(bands: Sequence[_Band]) -> list[_Chunk]:
    """For each band that chooses its drift and has several chunks, the one with the best diode."""
    own = defaultdict(list)
    for chunk in _chunks(bands):
        for band, channels in chunk.parts:
            own[band].append(_Chunk([(band, channels)], chunk.padding))

    def promise(chunk: _Chunk) -> float:
        ((band, channels),) = chunk.parts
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
    tracks, moved = list(band.plan.run.tracks), False
    for k, (track, cross) in enumerate(zip(tracks, band.pooled[0].cross_spectra)):
        if isinstance(track, Harmonics) and cross is not None:
            realigned = track.realigned(cross)
            tracks[k], moved = realigned.states, moved or realigned.moved
            if realigned.missed:
                missed = state(Finding.MISSED_PHASE, source=track.name, turns=realigned.missed)
                band.findings += [missed, *_unpredicted(realigned.states)]
    band.plan = band.plan.with_tracks(tracks)
    return moved
