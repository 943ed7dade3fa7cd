"""The observations that each term acts on, and the coordinates of its amplitude in them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import or_one
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.rows import Rows
from jaxpolcal.model.chain import LAG, link_of
from jaxpolcal.model.priors import Predicted, hats
from jaxpolcal.model.term import Term, is_constant, is_jitter, priors_of
from jaxpolcal.observing.states import Harmonics, pulsar_of
from jaxpolcal.solver.weights import FEWEST

# Each observation has a coordinate of its own, up to this many. The cost goes as their square, so a
# longer track gets straight lines between knots, and steps where it seems to have them.
_MOST = 160
_KNOTS, _STEPS = 80, 30
_NEIGHBOURS = 4  # observations on each side that show a step
_ROUNDING = 1e-8


class Extent(NamedTuple):
    """Where one term acts."""

    term: Term
    shape: Float[np.ndarray, " rows"]  # 1 there and 0 elsewhere, unless the geometry predicts one
    coordinates: Float[np.ndarray, "rows q"]  # orthonormal columns, in the rows that can show it
    expected: Float[np.ndarray, " rows"]  # the amplitude where none of its priors is present


Space = Mapping[str, Extent]  # of the terms that are fitted, in the solver's order


def find_space(plan: Plan, rows: Rows) -> Space:
    space = {}
    for term in plan.chain.terms.values():
        acts = _own_acts_on if term in plan.chain.own else _acts_on
        shape, prior = 1.0 * acts(term, plan, rows), priors_of(term)[0]
        if isinstance(prior, Predicted):
            shape *= prior.prediction(_turning(plan, rows))
        seen = np.abs(shape) > _ROUNDING
        if link_of(term.name) == "gain" and plan.options.flux != "constant":
            seen &= ~rows.sky  # the source's own flux is free
        if not seen.any():
            continue
        if is_constant(term):
            coordinates = shape[:, None] / np.linalg.norm(shape)
        else:
            coordinates = _coordinates(rows, seen, np.zeros(len(seen)), np.ones(len(seen)))
        space[term.name] = Extent(term, shape, coordinates, shape * isinstance(prior, Predicted))
    return space


def _own_acts_on(term: Term, plan: Plan, rows: Rows) -> Bool[np.ndarray, " rows"]:
    """A user's term is fitted whatever the options."""
    everywhere, bypassing = np.ones_like(rows.sky), rows.diode | rows.candle
    acts = {
        "sky": ~bypassing,
        "diode": rows.diode,
        "feed": ~bypassing if plan.run.after_feed else everywhere,
        "backend": everywhere,
    }[term.where]
    if not acts.any():
        raise CalibrationError(
            f"the term {term.name!r} is at the {term.where}, which none of the input has passed"
        )
    if not (is_constant(term) or np.isfinite(rows.times).all()):
        raise CalibrationError(f"the term {term.name!r} changes with time, and the input has none")
    return acts


def _acts_on(term: Term, plan: Plan, rows: Rows) -> Bool[np.ndarray, " rows"]:
    """Nowhere, if the options or the input leave the term out."""
    run = plan.run
    if term.name == LAG:
        return np.isin(rows.track, [k for k, x in enumerate(run.tracks) if type(x) is Harmonics])
    known = run.errors_known and np.isfinite(rows.times).all()
    robust = bool(known and plan.options.reject)
    tracked = robust and rows.sky.sum() >= FEWEST
    if isinstance(priors_of(term)[0], Predicted):
        return rows.sky & robust
    if is_constant(term):
        # A fault could pass for whatever drift or rotation the user has left out.
        passing = rows.sky if run.after_feed and term.where == "feed" else np.ones_like(rows.sky)
        return passing & (tracked and plan.automatic and plan.rotating)
    if is_jitter(term):
        return rows.sky & tracked
    return {
        "sky": rows.sky & plan.rotating,
        "diode": rows.diode & plan.automatic & tracked,
        "backend": rows.drifting & plan.automatic,
        "candle": rows.candle & robust,
    }[term.where]


def _turning(plan: Plan, rows: Rows) -> np.ndarray:
    turning = np.ones(len(rows.times), complex)
    for k, pulsar in enumerate(map(pulsar_of, plan.run.tracks)):
        if pulsar:
            turning[rows.track == k] = pulsar.turning
    return turning


def is_coarse(extent: Extent) -> bool:
    """Whether a term that changes with time has fewer coordinates than observations."""
    return 1 < extent.coordinates.shape[1] < np.any(extent.coordinates, axis=1).sum()


def with_likely_steps(
    extent: Extent, rows: Rows, estimate: np.ndarray, weight: np.ndarray
) -> Extent:
    """Coarse coordinates, with steps where an estimate of the amplitude seems to have them."""
    seen = np.any(extent.coordinates, axis=1)
    return extent._replace(coordinates=_coordinates(rows, seen, estimate, weight))


def _coordinates(
    rows: Rows, seen: np.ndarray, estimate: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    if seen.sum() <= _MOST:
        return 1.0 * (np.arange(len(seen))[:, None] == np.flatnonzero(seen))
    order = rows.in_order(seen)
    times = rows.times[order]
    after_gaps = np.argsort(np.diff(times))[-_NEIGHBOURS:] + 1
    steps = np.r_[after_gaps, _likely_steps(estimate[order], weight[order])][:_STEPS]
    lines = hats(times, np.quantile(times, np.linspace(0, 1, _KNOTS)))
    columns = np.hstack([lines, np.arange(len(order))[:, None] >= steps])
    axes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    coordinates = np.zeros((len(seen), np.count_nonzero(sizes > _ROUNDING)))
    coordinates[order] = axes[:, sizes > _ROUNDING]
    return coordinates


def _likely_steps(estimate: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The places at which an estimate changes the most for its errors, in that order."""
    window = np.ones(_NEIGHBOURS)
    weights, sums = (np.convolve(x, window) for x in (weight, weight * estimate))
    means = sums / or_one(weights)
    before, after = slice(len(estimate) - 1), slice(_NEIGHBOURS, None)
    change = means[after] - means[before]
    both = weights[after] * weights[before] / or_one(weights[after] + weights[before])
    return np.argsort(-((change - np.median(change)) ** 2) * both) + 1
