"""Steps whose time is in doubt, because the observations beside them are nulls or rejected."""

from collections.abc import Iterator

import numpy as np

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.diode import outer_steps
from jaxpolcal.fitting.changes.selection import resets
from jaxpolcal.fitting.checks.patterns import Pattern
from jaxpolcal.fitting.minima import DECISIVE, misfit
from jaxpolcal.solution.drift import variation_basis
from jaxpolcal.solution.statements import Finding, state
from jaxpolcal.solver.problem import Effect

_EXCLUDED = 25  # χ², which noise would undo for one step in 160
_BY_CHANCE = 4  # σ of the pulse that a null's noise gives
_INSTANT = 1e-6  # hours
_TURNING = [Effect.DIFFERENTIAL_GAIN, Effect.DIFFERENTIAL_PHASE]  # G is not in the response's error


def with_lost_rows_moved(attempt: Attempt) -> Attempt | None:
    """An observation on the wrong side of a large step is rejected, and then cannot move the step.
    So it is tried with each neighbour's effects, and this is the fit if that is better."""
    rows, good, effects = attempt.data.rows, attempt.channels.trusted, attempt.effects
    order = np.flatnonzero(rows.sky)[np.argsort(rows.times[rows.sky], kind="stable")]
    lost = np.sum(attempt.fit.weight[good][:, order] == 0, axis=0) > good.sum() / 2
    if not attempt.plan.changes.steps or not lost.any() or lost.all():
        return None
    weight, trials = attempt.guess.weight.copy(), []
    weight[:, order[lost]] = 1
    following = np.searchsorted(np.flatnonzero(~lost), np.flatnonzero(lost))
    for side in (-1, 0):
        change, neighbours = (
            np.zeros(effects.shape),
            order[~lost].take(following + side, mode="clip"),
        )
        change[: Effect.LAG, order[lost]] = (effects[:, neighbours] - effects[:, order[lost]])[:-1]
        trials.append(
            attempt.changed(effects=attempt.common.effects + change, weight=weight).fitted()
        )
    best = min(trials, key=lambda trial: misfit(trial)[good].sum())
    return best if np.median((misfit(attempt) - misfit(best))[good]) > DECISIVE else None


def unplaced_steps(attempt: Attempt) -> Iterator[Pattern]:
    plan, rows = attempt.plan, attempt.data.rows
    if not attempt.channels.trusted.any():
        return
    order = np.flatnonzero(rows.drifting)[np.argsort(rows.times[rows.drifting], kind="stable")]
    times = rows.times[order]
    for edge, change in [*_free_steps(attempt), *outer_steps(attempt)]:
        information = (attempt.information[_TURNING] * _signal(attempt))[:, order]
        gamma, phi = change[_TURNING]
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


def _free_steps(attempt: Attempt) -> Iterator[tuple[float, np.ndarray]]:
    """The time of each step in γ or φ that is no reset, and its change in G, γ and φ."""
    plan, values = attempt.plan, attempt.fit.values[attempt.channels.trusted]
    edges = {
        at for name, at in plan.changes.steps if name != "gain" and at not in resets(plan, name)
    }
    coefficients = np.median(values[:, plan.index([x.name for x in plan.variations])], 0)
    for edge in sorted(edges):
        basis = variation_basis(plan.variations, edge + np.array([-1, 1]) * _INSTANT)
        yield edge, (basis[1] - basis[0]) @ coefficients


def _signal(attempt: Attempt) -> np.ndarray:
    """The share of each observation's fitted pulse that is not noise."""
    fit, rows, good = attempt.fit, attempt.data.rows, attempt.channels.trusted
    tracked = rows.track >= 0
    squares = (fit.flux**2 * (fit.weight > 0) * tracked)[good]
    power = fit.power[good] @ (squares / or_one(squares.sum(1, keepdims=True)))
    noise = good.sum() + _BY_CHANCE * np.sqrt(2 * good.sum())
    return np.where(tracked, np.maximum(power - noise, 0) / or_one(power), 1)
