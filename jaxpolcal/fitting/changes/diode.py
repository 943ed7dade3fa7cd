"""A diode that changes by itself, so that it disagrees with the pulsar about the drift."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.selection import resets
from jaxpolcal.fitting.checks.patterns import Pattern
from jaxpolcal.fitting.courses import Loose, Term
from jaxpolcal.fitting.drift import SCAN
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.rows import Rows
from jaxpolcal.observing.run import split_at_gaps
from jaxpolcal.solution.record import Trend
from jaxpolcal.solution.statements import Assumption, Finding, state
from jaxpolcal.solver.problem import Effect

# How far each may stray. A change of phase before the feed moves the others by its leakage.
_SIZES = {Effect.DIFFERENTIAL_PHASE: 0.3, Effect.DIFFERENTIAL_GAIN: 0.03, Effect.GAIN: 0.03}
_THROUGH_LEAKAGE = 0.1  # of the diode's change reaches a response that assumes nothing of it
_FEWEST_AGREEING = 2  # scans that must be left when others are taken to be beyond a step

_STEADY_PRICE, _SCAN_PRICE = 1.5, 2  # in terms; drift must not lose to either
_RESET_PRICE = 0.5

_BEYOND = {Loose.FIRST: [0], Loose.LAST: [-1], Loose.ENDS: [0, -1]}


def _scans(rows: Rows) -> Bool[np.ndarray, "rows scans"]:
    times = split_at_gaps(rows.times[rows.diode], SCAN)
    return np.column_stack([np.isin(rows.times, x) & rows.diode for x in times])


def is_reset(plan: Plan) -> bool:
    """Whether φ is reset before diode scans, so that a last scan's step is no surprise."""
    return bool(resets(plan, "differential_phase"))


def candidates(plan: Plan, rows: Rows) -> dict[Loose, float]:
    """Each with its price, in terms. There are none unless a pulsar can stand in for the diode."""
    seen = rows.seen[Effect.DIFFERENTIAL_PHASE]
    if not (np.any(seen & rows.sky) and np.any(seen & rows.diode)):
        return {}
    starts = np.array([rows.times[scan].min() for scan in _scans(rows).T])
    outside = (starts < rows.times[rows.sky].min()) | (starts > rows.times[rows.sky].max())
    prices = {
        loose: float(_SCAN_PRICE * len(ends))
        for loose, ends in _BEYOND.items()
        if outside[ends].all() and len(starts) - len(ends) >= _FEWEST_AGREEING
    }
    if Loose.LAST in prices and is_reset(plan):
        prices[Loose.LAST] = _RESET_PRICE
    own = {Loose.DRIFTING: _STEADY_PRICE, Loose.WANDERING: _SCAN_PRICE * len(starts)}
    return prices | own if len(starts) > 1 else {}


def own_terms(rows: Rows, loose: Loose) -> list[Term]:
    if loose is Loose.NOT:
        return []
    if loose in _BEYOND:
        return [Term(effect, 1.0 * _scans(rows)[:, _BEYOND[loose]]) for effect in _SIZES]
    if loose is Loose.WANDERING:
        columns, effects = 1.0 * _scans(rows), list(_SIZES)
    else:  # the pulsar has no say on G, so a drift in that stays the amplifiers'
        columns = rows.times[:, None] / np.ptp(rows.times[rows.diode])
        effects = [Effect.DIFFERENTIAL_PHASE, Effect.DIFFERENTIAL_GAIN]
    columns = (columns - columns[rows.diode].mean(0)) * rows.diode[:, None]
    return [Term(effect, columns, _SIZES[effect] ** -2) for effect in effects]


def outer_steps(attempt: Attempt) -> Iterator[tuple[float, np.ndarray]]:
    """The time and the effects of each step between the track and a scan beyond it."""
    rows = attempt.data.rows
    for end in _BEYOND.get(attempt.loose, []):
        if not (end and is_reset(attempt.plan)):
            scan, track = _scans(rows)[:, end], np.sort(rows.times[rows.sky])
            yield (
                (rows.times[scan].mean() + track[end]) / 2,
                attempt.common.effects[:, scan].mean(1),
            )


def disagreement(attempt: Attempt) -> list[Pattern]:
    if attempt.loose not in (Loose.DRIFTING, Loose.WANDERING):
        return []
    rows, phase = attempt.data.rows, Effect.DIFFERENTIAL_PHASE
    both = attempt.common.effects[[Effect.DIFFERENTIAL_GAIN, phase]][:, rows.diode]
    size = float(np.abs(both).max())
    assumed = attempt.plan.assumptions.include(Assumption.DIODE_V, Assumption.DIODE_ANGLE)
    beyond = size * (1 if assumed or attempt.plan.feed else _THROUGH_LEAKAGE)

    larger = int(np.abs(both).max(1).argmax())
    effect = Effect.DIFFERENTIAL_GAIN + larger
    information = attempt.information[effect, rows.diode]
    variance = 1 / np.where(information > 0, information, np.nan)
    measured = both[larger] + variance * attempt.evidence.descent[effect, rows.diode]
    label = f"The diode's {['gamma', 'phi'][larger]} less the pulsar's (°)"
    series = rows.times[rows.diode], *np.degrees([measured, np.sqrt(variance), both[larger]])
    trend = Trend(Finding.DIODE_DISAGREES, "Hours from the epoch", label, *series)
    finding = state(Finding.DIODE_DISAGREES, degrees=float(np.degrees(size)), beyond=beyond)
    return [Pattern(finding, 0, trend)]
