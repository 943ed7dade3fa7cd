"""Streams the channels of every band through the fit, a batch at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxpolcal.calibration.conventions import suspicions
from jaxpolcal.calibration.plan import Plan
from jaxpolcal.calibration.progress import in_parallel
from jaxpolcal.calibration.reader import Reader
from jaxpolcal.calibration.results import Outcome, assemble, digest, join_outcomes
from jaxpolcal.calibration.search import Piece, search
from jaxpolcal.fitting.batch import bucket
from jaxpolcal.fitting.devices import batch_size, find_devices
from jaxpolcal.observing.channels import channel_blocks
from jaxpolcal.observing.states import Bins, Harmonics
from jaxpolcal.solution import Solution

_MAX_PASSES = 8


class _Batch(NamedTuple):
    parts: list[tuple[Plan, slice]]
    size: int
    rows: list[int]


def fit_plans(plans: Sequence[Plan], progress: bool) -> list[Solution]:
    """A solution for each plan. Bands whose pulses turn out misaligned are fitted again."""
    # Only harmonics can be shifted against the model, so other states are aligned by way of them.
    aligners = {plan: _aligner(plan) for plan in plans}
    notes = {plan: [note for track in plan.run.tracks for note in track.align()] for plan in plans}
    outcomes: dict[Plan, Outcome] = {}
    pending = list(plans)
    for _ in range(_MAX_PASSES):
        outcomes |= fit_once([aligners[plan] for plan in pending], Reader(), progress)
        pending = [p for p in pending if _realign(aligners[p], outcomes[aligners[p]], notes[p])]
        if not pending:
            break
    outcomes |= fit_once([plan for plan in plans if plan not in outcomes], Reader(), progress)
    layouts = {plan: (b.size, b.rows) for b in _batches(plans) for plan, _ in b.parts}
    for plan in plans:
        notes[plan] += suspicions(plan, outcomes[plan], *layouts[plan])
    return [assemble(plan, outcomes[plan], notes[plan]) for plan in plans]


def _aligner(plan: Plan) -> Plan:
    binned = [track.pulsar for track in plan.run.tracks if isinstance(track, Bins)]
    if all(pulsar.predicted for pulsar in binned):
        return plan
    run = replace(plan.run, tracks=tuple(map(Harmonics, binned)))
    return Plan(run, plan.response, replace(plan.options, flux="fitted"), plan.feed, plan.start)


def fit_once(plans: Sequence[Plan], reader: Reader, progress: bool) -> dict[Plan, Outcome]:
    def work(batch: _Batch) -> list[tuple[Plan, Outcome]]:
        pieces = [
            Piece(plan, channels, plan.problem(channels, reader.tracks(plan.run, channels)))
            for plan, channels in batch.parts
        ]
        fits = search(pieces, batch.size, batch.rows)
        return [(p.plan, digest(*p, fit)) for p, fit in zip(pieces, fits)]

    parts, batches = defaultdict(list), list(_batches(plans))
    with reader.ahead([(plan.run, part) for batch in batches for plan, part in batch.parts]):
        for results in in_parallel(work, batches, "fitting", progress):
            for plan, outcome in results:
                parts[plan].append(outcome)
    return {plan: join_outcomes(outcomes) for plan, outcomes in parts.items()}


def _batches(plans: Sequence[Plan]) -> Iterator[_Batch]:
    """Bands with the same parameters share batches, and one compiled program."""
    groups = defaultdict(list)
    for plan in plans:
        groups[plan.names, *((type(track), track.size) for track in plan.run.tracks)].append(plan)
    for group in groups.values():
        lengths = [
            [plan.run.levels.data.shape[1], *(len(track.times) for track in plan.run.tracks)]
            for plan in group
        ]
        rows = [bucket(length) for length in np.max(lengths, axis=0)]
        channels = [(plan, k) for plan in group for k in range(len(plan.run.frequency))]
        first = group[0]
        states = sum(count * track.size for count, track in zip(rows[1:], first.run.tracks))
        channel_bytes = 100 * states + 1000 * len(first.names) * sum(rows)  # measured
        size = batch_size(find_devices(first.options.device), len(channels), channel_bytes)
        for block in channel_blocks(len(channels), size):
            bands = [list(band) for _, band in groupby(channels[block], lambda item: item[0])]
            yield _Batch([(b[0][0], slice(b[0][1], b[-1][1] + 1)) for b in bands], size, rows)


def _realign(plan: Plan, outcome: Outcome, notes: list[str]) -> bool:
    pairs = zip(plan.run.tracks, outcome.cross_spectra)
    moved = [t.realign(cross.sum(0), notes) for t, cross in pairs if isinstance(t, Harmonics)]
    return any(moved)
