"""A diode that changes by itself, so that it disagrees with the pulsar about the drift."""

from itertools import combinations

import numpy as np
from jaxtyping import Bool

from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.checks.patterns import Pattern
from jaxpolcal.fitting.courses import Term
from jaxpolcal.fitting.drift import SCAN
from jaxpolcal.fitting.rows import Rows
from jaxpolcal.observing.run import split_at_gaps
from jaxpolcal.solution.record import Trend
from jaxpolcal.solution.statements import Assumption, Finding, state
from jaxpolcal.solver.problem import Effect

# How far each may stray. A change of phase before the feed moves the others by its leakage.
_SIZES = {Effect.DIFFERENTIAL_PHASE: 0.3, Effect.DIFFERENTIAL_GAIN: 0.03, Effect.GAIN: 0.03}
_THROUGH_LEAKAGE = 0.1  # of the diode's change reaches a response that assumes nothing of it
_FEWEST_AGREEING = 2  # scans that must be left when others are taken to be beyond a step

Loose = frozenset[int]  # the scans that have a G, γ and φ of their own


def _scans(rows: Rows) -> Bool[np.ndarray, "rows scans"]:
    times = split_at_gaps(rows.times[rows.diode], SCAN)
    return np.column_stack([np.isin(rows.times, x) & rows.diode for x in times])


def candidates(rows: Rows) -> list[Loose]:
    """All the scans, if the diode drifts; or the first or last, if a step parts it from the track.
    There are none unless a pulsar can stand in."""
    seen = rows.seen[Effect.DIFFERENTIAL_PHASE]
    if not (np.any(seen & rows.sky) and np.any(seen & rows.diode)):
        return []
    starts = np.array([rows.times[scan].min() for scan in _scans(rows).T])
    outside = (starts < rows.times[rows.sky].min()) | (starts > rows.times[rows.sky].max())
    ends = {k for k in (0, len(starts) - 1) if outside[k]}
    some = [frozenset(x) for size in (1, 2) for x in combinations(sorted(ends), size)]
    every = [frozenset(range(len(starts)))] * (len(starts) > 1)
    return [x for x in some if len(starts) - len(x) >= _FEWEST_AGREEING] + every


def drifts(rows: Rows, loose: Loose) -> bool:
    return bool(loose) and len(loose) == _scans(rows).shape[1]


def own_terms(rows: Rows, loose: Loose) -> list[Term]:
    """An offset for each of those scans. If that is all of them, their mean is zero."""
    if not loose:
        return []
    columns = 1.0 * _scans(rows)[:, sorted(loose)]
    if not drifts(rows, loose):
        return [Term(effect, columns) for effect in _SIZES]
    columns -= rows.diode[:, None] / len(loose)
    return [Term(effect, columns, size**-2) for effect, size in _SIZES.items()]


def disagreement(attempt: Attempt) -> list[Pattern]:
    if not drifts(attempt.data.rows, attempt.loose):
        return []
    rows, phase = attempt.data.rows, Effect.DIFFERENTIAL_PHASE
    both = attempt.common.effects[[Effect.DIFFERENTIAL_GAIN, phase]][:, rows.diode]
    size = float(np.abs(both).max())
    assumed = attempt.plan.assumptions.include(Assumption.DIODE_V, Assumption.DIODE_ANGLE)
    beyond = size * (1 if assumed or attempt.plan.feed else _THROUGH_LEAKAGE)

    larger = int(np.abs(both).max(1).argmax())
    information = attempt.information[Effect.DIFFERENTIAL_GAIN + larger, rows.diode]
    y, error = np.degrees([both[larger], np.where(information > 0, information, np.nan) ** -0.5])
    label = f"The diode's {['gamma', 'phi'][larger]} less the pulsar's (°)"
    trend = Trend(
        Finding.DIODE_DISAGREES,
        "Hours from the epoch",
        label,
        rows.times[rows.diode],
        y,
        error,
        0 * y,
    )
    return [
        Pattern(
            state(Finding.DIODE_DISAGREES, degrees=float(np.degrees(size)), beyond=beyond), 0, trend
        )
    ]
