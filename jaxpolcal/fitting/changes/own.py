"""Gives each channel the changes of its own that the band shows, in the spares of its plan."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import Legendre

from jaxpolcal.fitting.attempt import AnyStart, Attempt, Start
from jaxpolcal.fitting.drift import MAX_ORDER, SCAN
from jaxpolcal.fitting.marginal.channels import Column, OwnParts, fit_spreads
from jaxpolcal.fitting.marginal.families import Component
from jaxpolcal.model.chain import link_of
from jaxpolcal.model.names import BACKEND
from jaxpolcal.model.priors import Polynomial, Steps
from jaxpolcal.observing.run import split_at_gaps
from jaxpolcal.solver.quadratic import invert

_FEWEST = 4  # channels: the band's own terms take up a mean and a slope
_MOST_CHANNELS = 64  # that are asked, which gives a variance to a sixth
_SLOTS = 32, 64  # that are tried for, in one night and in several, so that runs share compiled code
_STEP_RANK = 2.5  # among the orders, when there is room to try only a few columns
_SAME = 2.0  # the factor within which a prior's variance is as good as unchanged


def is_named(component: Component) -> bool:
    """Whether a solution has it among its `variations`."""
    return (
        isinstance(component.family.prior, Polynomial | Steps)
        and link_of(component.name) in BACKEND
    )


def _irregular(attempt: Start, parameter: str) -> Float[np.ndarray, " rows"]:
    parts = [x.amplitude for x in attempt.model.of(parameter) if not is_named(x)]
    return sum(parts, np.zeros(len(attempt.data.rows.times)))


def _candidates(attempt: Start) -> Iterator[Column]:
    rows, model = attempt.data.rows, attempt.model
    nights = np.unique(rows.night[rows.drifting]).tolist()
    highest = min(MAX_ORDER, max(2 * MAX_ORDER // len(nights), 1))
    for parameter in (x for x in BACKEND if x in model.space):
        if _irregular(attempt, parameter).any():
            yield Column(parameter, "amount", order=1)
        steps = [x for x in model.components if x.family.of_steps]
        for edge in sorted({x.label for x in steps if link_of(x.name) == parameter}):
            yield Column(parameter, "step", edge)
        seen = np.any(model.space[parameter].coordinates, axis=1)
        for night in nights:
            tonight = seen & (rows.night == night)
            scans = split_at_gaps(rows.times[tonight & rows.diode], SCAN)
            points = np.sum(tonight & rows.sky) + sum(map(bool, map(len, scans)))
            for order in range(1, min(highest, points - 1) + 1):
                yield Column(parameter, "drift", night=night, order=order)


def _basis(attempt: Start, column: Column) -> Float[np.ndarray, "3 rows"]:
    """It is zero at the epoch, or in the middle of another night."""
    rows = attempt.data.rows
    if column.kind == "amount":
        change = _irregular(attempt, column.parameter)
    elif column.kind == "step":
        change = (1.0 * (rows.times >= column.edge) - (column.edge <= 0)) * rows.drifting
    else:
        tonight = rows.drifting & (rows.night == column.night)
        start, stop = rows.times[tonight].min(), rows.times[tonight].max()
        polynomial = Legendre.basis(column.order, [start, stop]) * np.sqrt(2 * column.order + 1)
        origin = 0 if start <= 0 <= stop else (start + stop) / 2
        change = (polynomial(rows.times) - polynomial(origin)) * tonight
    return np.outer(np.equal(BACKEND, column.parameter), change)


def measured_spreads(attempt: Attempt, scatter: float) -> OwnParts:
    """From the channels' evidence on the columns that their fit had, whether free or only tried.
    `scatter` is the factor on the variance of what the tracks say."""
    plan, fit, parts = attempt.plan, attempt.fit, attempt.own_parts
    good = np.flatnonzero(attempt.channels.trusted)
    good = good[:: 1 + len(good) // _MOST_CHANNELS]
    if len(good) < _FEWEST or not parts.columns:
        return parts
    slots = np.flatnonzero(plan.spare)[: len(parts.columns)]
    others = plan.directions * (attempt.guess.own[good] & ~plan.spare)[:, None]
    whole, prior = fit.curvature[good], attempt.guess.prior_weight[good][:, slots]
    coupling = whole[:, slots] @ others
    slope = coupling @ invert(others.swapaxes(1, 2) @ whole @ others)
    curvature = whole[:, slots][..., slots] - slope @ coupling.swapaxes(1, 2)
    gradient = fit.gradient[good][:, slots, None] + curvature @ fit.values[good][:, slots, None]
    gradient -= slope @ (fit.gradient[good, None] @ others).swapaxes(1, 2)
    curvature -= prior[..., None] * np.eye(len(slots))
    reduction = np.eye(len(plan.names))[slots] - slope @ others.swapaxes(1, 2)
    extra = (scatter - 1) * reduction @ fit.of_tracks[good] @ reduction.swapaxes(1, 2)
    trust = curvature @ invert(curvature + extra)
    gradient, curvature = trust @ gradient, trust @ curvature

    # What is alike in all channels, or in proportion to frequency, is left to the band's terms.
    frequency = plan.run.frequency[good]
    line = np.kron(np.vander(frequency - frequency.mean(), 2)[:, None], np.eye(len(slots)))
    across = line.swapaxes(1, 2)
    common = invert(np.sum(across @ curvature @ line, axis=0)) @ np.sum(across @ gradient, axis=0)
    return fit_spreads(parts, (gradient - curvature @ line @ common)[..., 0], curvature)


def are_alike(first: OwnParts, second: OwnParts) -> bool:
    if first.found != second.found or not set(second.columns) <= set(first.columns):
        return False
    before, after = (x.precision[x.precision > 0] for x in (first, second))
    return bool(np.all((before < _SAME * after) & (after < _SAME * before)))


def with_own_parts(attempt: AnyStart, parts: OwnParts) -> AnyStart:
    """The start that has columns for the band's present model, with those priors. Until the
    channels show any change of their own, only a few are tried, in the spares that are there."""
    plan, old = attempt.plan, attempt.own_parts.columns
    if len(plan.run.frequency) < _FEWEST or not plan.automatic or not plan.spare.any():
        return attempt
    before = dict(zip(old, attempt.guess.values[:, plan.spare].T))
    columns = sorted(
        _candidates(attempt), key=lambda x: _STEP_RANK if x.kind == "step" else x.order
    )
    if parts.spreads and not plan.own_parts:
        plan = plan.with_own_parts(_SLOTS[len(plan.run.spans) > 1] - len(plan.variations))
        attempt = attempt.for_plan(plan)
    slots = np.flatnonzero(plan.spare)
    parts = replace(parts, columns=tuple(columns[: len(slots)]))
    precision = np.r_[parts.precision, np.zeros(len(slots) - len(parts.columns))]

    guess, basis = attempt.guess, attempt.common.basis.copy()
    values, own, weight = guess.values.copy(), guess.own.copy(), guess.prior_weight.copy()
    values[:, slots], own[:, slots], weight[:, slots] = 0, precision > 0, precision
    basis[slots - len(plan.response.names)] = 0
    for slot, column, free in zip(slots, parts.columns, precision > 0):
        values[:, slot] = free * before.get(column, 0)
        basis[slot - len(plan.response.names)] = _basis(attempt, column)
    attempt = attempt.with_guess(values=values, own=own, prior_weight=weight)
    return replace(attempt.with_common(basis=basis), own_parts=parts)
