"""Streams the channels of every band through the fit, a batch at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxpolcal.calibration.plan import Plan
from jaxpolcal.calibration.progress import in_parallel
from jaxpolcal.calibration.results import Outcome, assemble, digest, join_outcomes
from jaxpolcal.calibration.search import Piece, search
from jaxpolcal.fitting.batch import bucket
from jaxpolcal.observing.alignment import align_by_intensity, peak_lags
from jaxpolcal.observing.profiles import channel_blocks
from jaxpolcal.observing.pulsar import Pulsar
from jaxpolcal.observing.states import Bins, Harmonics
from jaxpolcal.solution import Solution

_BATCH = 16
_MAX_PASSES = 8
_MISALIGNED = 10.0  # σ by which a sub-integration must miss its predicted phase
_ALIGNED = 0.3  # σ


class _Batch(NamedTuple):
    parts: list[tuple[Plan, slice]]
    size: int
    rows: list[int]


def fit_plans(plans: Sequence[Plan], progress: bool) -> list[Solution]:
    """A solution for each plan. Bands whose pulses turn out misaligned are fitted again."""
    notes: dict[Plan, list[str]] = {plan: [] for plan in plans}
    # Only harmonics can be shifted against the model, so other states are aligned by way of them.
    aligners = {plan: _aligner(plan) for plan in plans}
    for plan in plans:
        for pulsar in _pulsars(aligners[plan]):
            if not pulsar.predicted:
                notes[plan].append(f"{pulsar.name} was aligned by cross-correlation")
                align_by_intensity(pulsar, channel_blocks(len(plan.run.frequency)))
    outcomes: dict[Plan, Outcome] = {}
    pending = list(plans)
    for _ in range(_MAX_PASSES):
        outcomes |= fit_once([aligners[plan] for plan in pending], progress)
        pending = [p for p in pending if _realign(aligners[p], outcomes[aligners[p]], notes[p])]
        if not pending:
            break
    outcomes |= fit_once([plan for plan in plans if plan not in outcomes], progress)
    return [assemble(plan, outcomes[plan], notes[plan]) for plan in plans]


def _pulsars(plan: Plan) -> list[Pulsar]:
    return [track.pulsar for track in plan.run.tracks if isinstance(track, Harmonics)]


def _aligner(plan: Plan) -> Plan:
    binned = [track.pulsar for track in plan.run.tracks if isinstance(track, Bins)]
    if all(pulsar.predicted for pulsar in binned):
        return plan
    run = replace(plan.run, tracks=tuple(map(Harmonics, binned)))
    return Plan(run, plan.response, replace(plan.options, flux="fitted"))


def fit_once(plans: Sequence[Plan], progress: bool) -> dict[Plan, Outcome]:
    def work(batch: _Batch) -> list[tuple[Plan, Outcome]]:
        pieces = [Piece(plan, channels, plan.problem(channels)) for plan, channels in batch.parts]
        fits = search(pieces, batch.size, batch.rows)
        return [(p.plan, digest(*p, fit)) for p, fit in zip(pieces, fits)]

    parts = defaultdict(list)
    for results in in_parallel(work, list(_batches(plans)), "fitting", progress):
        for plan, outcome in results:
            parts[plan].append(outcome)
    return {plan: join_outcomes(outcomes) for plan, outcomes in parts.items()}


def _batches(plans: Sequence[Plan]) -> Iterator[_Batch]:
    """Bands with the same parameters share batches, and one compiled program."""
    groups = defaultdict(list)
    for plan in plans:
        groups[plan.names, *(track.size for track in plan.run.tracks)].append(plan)
    for group in groups.values():
        lengths = [
            [plan.run.levels.data.shape[1], *(len(track.times) for track in plan.run.tracks)]
            for plan in group
        ]
        rows = [bucket(length) for length in np.max(lengths, axis=0)]
        channels = [(plan, k) for plan in group for k in range(len(plan.run.frequency))]
        size = min(_BATCH, 2 ** (len(channels) - 1).bit_length())
        for block in channel_blocks(len(channels), size):
            bands = [list(band) for _, band in groupby(channels[block], lambda item: item[0])]
            yield _Batch([(b[0][0], slice(b[0][1], b[-1][1] + 1)) for b in bands], size, rows)


def _realign(plan: Plan, outcome: Outcome, notes: list[str]) -> bool:
    """Moves each sub-integration onto the fitted pulse, and says whether that mattered."""
    moved = False
    for pulsar, cross in zip(_pulsars(plan), outcome.cross_spectra):
        lags, weight = peak_lags(cross.sum(0))
        misses = np.abs(lags) * np.sqrt(weight)
        if pulsar.predicted and misses.max() > _MISALIGNED:
            pulsar.predicted, moved = False, True
            worst = abs(lags[misses > _MISALIGNED]).max()
            notes.append(
                f"{pulsar.name} misses its predicted phase by up to {worst:.2g} turns, so it was "
                "aligned by cross-correlation"
            )
            align_by_intensity(pulsar, channel_blocks(len(plan.run.frequency)))
        elif not pulsar.predicted and np.sqrt(np.mean(misses**2)) > _ALIGNED:
            pulsar.phase, moved = pulsar.phase - lags, True
    return moved
