"""Gives each mode of a pulsar a track, and so states, of its own."""

import numpy as np

from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.checks.cells import find_cells
from jaxpolcal.fitting.checks.modes import find_modes
from jaxpolcal.fitting.measuring import Measured, reduce
from jaxpolcal.observing.template import Matched
from jaxpolcal.solution.record import Trend
from jaxpolcal.solution.statements import Finding, state


def in_modes(measured: Measured, attempt: Attempt) -> tuple[Measured, tuple[Trend, ...]] | None:
    """The measurements again, if the residuals of their fit show any modes, and the evidence."""
    tracks, reduced, findings, trends = [], [], [], []
    for source, whole, cells in zip(
        measured.plan.run.tracks, measured.reduced, find_cells(attempt)
    ):
        modes = None if isinstance(source, Matched) else find_modes(attempt, cells, whole.basis)
        if modes is None:
            tracks.append(source)
            reduced.append(whole)
            continue
        labels = modes.labels
        parts = [source.only(labels == label) for label in np.unique(labels)]
        tracks += parts
        reduced += map(reduce, parts)
        switches = np.count_nonzero(np.diff(labels))
        findings.append(
            state(Finding.MODES, source=source.name, count=len(parts), switches=int(switches))
        )
        series = source.times, modes.course, modes.error, 1.0 * (labels > 0)
        trends.append(
            Trend(Finding.MODES, "Hours from the epoch", "Change from the first mode", *series)
        )
    if not findings:
        return None
    plan = measured.plan.with_tracks(tracks)
    return Measured(plan, tuple(reduced), (*measured.findings, *findings)), tuple(trends)
