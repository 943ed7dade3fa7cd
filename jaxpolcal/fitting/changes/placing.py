"""Steps whose time the data leave open, because the observations beside them have no pulse."""

from collections.abc import Iterator

import numpy as np

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.selection import at_diode
from jaxpolcal.fitting.checks.patterns import Pattern
from jaxpolcal.solution.drift import variation_basis
from jaxpolcal.solution.statements import Finding, state
from jaxpolcal.solver.problem import Effect

_EXCLUDED = 25  # χ², which noise would undo for one step in 160
_BY_CHANCE = 4  # σ of the pulse that a null's noise gives
_INSTANT = 1e-6  # hours
_TURNING = [Effect.DIFFERENTIAL_GAIN, Effect.DIFFERENTIAL_PHASE]  # G is not in the response's error


def unplaced_steps(attempt: Attempt) -> Iterator[Pattern]:
    plan, rows, good = attempt.plan, attempt.data.rows, attempt.channels.trusted
    edges = np.unique([edge for name, edge in plan.changes.steps if name != "gain"])
    if not len(edges) or not good.any():
        return
    resets = at_diode(plan, edges)
    coefficients = np.median(
        attempt.fit.values[good][:, plan.index([x.name for x in plan.variations])], 0
    )
    order = np.flatnonzero(rows.drifting)[np.argsort(rows.times[rows.drifting], kind="stable")]
    times, information = (
        rows.times[order],
        (attempt.information[_TURNING] * _signal(attempt))[:, order],
    )
    # A backend that is reset before several diode scans is taken to be reset just there.
    for edge in edges[~resets] if resets.sum() > 1 else edges:
        before, after = (
            variation_basis(plan.variations, edge + np.array([-1, 1]) * _INSTANT) @ coefficients
        )
        gamma, phi = (after - before)[_TURNING]
        cost, place = np.square([gamma, np.sin(phi)]) @ information, np.searchsorted(times, edge)
        first = place - np.searchsorted(np.cumsum(cost[:place][::-1]), _EXCLUDED)
        stop = place + np.searchsorted(np.cumsum(cost[place:]), _EXCLUDED)
        if count := int(rows.sky[order[first:stop]].sum()):
            ends = np.r_[times[0] - 1, times, times[-1] + 1][[first, stop + 1]]
            ends = plan.run.epoch + ends / 24
            margin = np.ptp(ends) / (stop - first + 1) / 10  # so that rounding moves no end
            size = 2 * float(np.hypot(gamma, np.sin(phi)))
            details = {"start": ends[0] + margin, "stop": ends[1] - margin, "count": count}
            yield Pattern(state(Finding.UNPLACED_STEP, beyond=size, **details), 0)


def _signal(attempt: Attempt) -> np.ndarray:
    """The share of each observation's fitted pulse that is not noise."""
    fit, rows, good = attempt.fit, attempt.data.rows, attempt.channels.trusted
    tracked = rows.track >= 0
    squares = (fit.flux**2 * (fit.weight > 0) * tracked)[good]
    power = fit.power[good] @ (squares / or_one(squares.sum(1, keepdims=True)))
    noise = good.sum() + _BY_CHANCE * np.sqrt(2 * good.sum())
    return np.where(tracked, np.maximum(power - noise, 0) / or_one(power), 1)
