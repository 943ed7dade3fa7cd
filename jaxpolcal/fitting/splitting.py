"""Gives each mode of a pulsar a track, and so states, of its own."""

from typing import NamedTuple

import numpy as np

from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.lags import aligned_tracks
from jaxpolcal.fitting.checks.cells import find_cells
from jaxpolcal.fitting.checks.modes import find_modes
from jaxpolcal.observing.states import States
from jaxpolcal.observing.template import Matched
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.record import Trend
from jaxpolcal.solution.statements import Statement, state


class Split(NamedTuple):
    tracks: list[States]
    findings: tuple[Statement, ...]
    trends: tuple[Trend, ...]


def in_modes(attempt: Attempt) -> Split | None:
    """The tracks again, if the residuals of their fit show any modes."""
    tracks, findings, trends = [], [], []
    for source, whole, cells in zip(
        aligned_tracks(attempt), attempt.data.reduced, find_cells(attempt)
    ):
        modes = None if isinstance(source, Matched) else find_modes(attempt, cells, whole)
        if modes is None:
            tracks.append(source)
            continue
        labels = modes.labels
        parts = [source.only(labels == label) for label in np.unique(labels)]
        tracks += parts
        switches = int(np.count_nonzero(np.diff(labels)))
        findings.append(
            state(Finding.MODES, source=source.name, count=len(parts), switches=switches)
        )
        series = source.times, modes.course, modes.error, 1.0 * (labels > 0)
        trends.append(
            Trend(Finding.MODES, "Hours from the epoch", "Change from the first mode", *series)
        )
    return Split(tracks, tuple(findings), tuple(trends)) if findings else None
