"""Levenberg–Marquardt for a chunk of channels, each with its own damping."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpolcal.model.responses import Response
from jaxpolcal.solver.blocks import FluxStep, Normal
from jaxpolcal.solver.curvature import Linearization, linearize
from jaxpolcal.solver.linear import inverse
from jaxpolcal.solver.problem import Fit, Problem

_FIRST_DAMPING = 1e-4  # starts are good, so the first move is nearly Gauss–Newton
_DAMPING_FACTOR = 10  # Marquardt's own
_CORRECTION_DAMPING = 1e-2  # keeps a correction to the steep directions, across a valley
# Done when an undamped step would lower χ² by less than this times χ²/ν: a step of 0.003σ.
_TOLERANCE = 1e-5
_ROUNDING = 1e-14  # of χ², beside the data's power: some tens of float64's epsilon


class _Point(NamedTuple):
    values: Array
    fluxes: tuple[Array, ...]


class _Evaluated(NamedTuple):
    point: _Point
    normal: Normal
    flux_steps: tuple[FluxStep, ...]


class _Search(NamedTuple):
    """One channel's progress."""

    best: _Evaluated
    trial: _Point
    damping: Array
    correcting: Array  # the trial is the correction of one that failed
    iterations: Array
    converged: Array


class _Loop(NamedTuple):
    search: _Search
    last: Linearization
    inverse_curvature: Array  # of `last`, undamped
    determined: Array
    ended: Array


def fit(response: Response, problems: Problem) -> Fit:
    """Minimises each channel's χ² from its start. Every array has a leading channel axis.

    Once all have stopped, one more turn of the loop evaluates each at its best point, with the
    curvature denoised. Doing that in the same loop halves the program to compile.
    """
    problems = jax.tree.map(lambda x: x.astype(float) if x.dtype == "float32" else x, problems)
    evaluate = jax.jit(jax.vmap(partial(linearize, response), (0, 0, 0, None)))

    def turn(loop: _Loop) -> _Loop:
        search = loop.search
        running = ~search.converged & (search.iterations < problems.max_iterations)
        final = ~running.any()
        last = evaluate(problems, *_choose(running, search.trial, search.best.point), final)
        evaluated = _Evaluated(search.trial, last.normal, last.flux_steps)
        advanced, inverted, determined = jax.vmap(_advance)(problems, search, evaluated)
        return _Loop(_choose(running, advanced, search), last, inverted, determined, final)

    start = _Point(problems.start, tuple(track.flux for track in problems.tracks))
    last = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(evaluate, problems, *start, jnp.array(False))
    )
    no = jnp.zeros(len(problems.start), bool)
    worst = last.normal._replace(chi_squared=last.normal.chi_squared + jnp.inf)
    search = _Search(
        _Evaluated(start, worst, last.flux_steps),
        start,
        jnp.full(len(no), _DAMPING_FACTOR * _FIRST_DAMPING, float),
        no,
        no.astype(int),
        no,
    )
    first = _Loop(search, last, last.normal.curvature, problems.start > 0, jnp.array(False))
    end = jax.lax.while_loop(lambda loop: ~loop.ended, turn, first)
    search, last, slope = end.search, end.last, end.inverse_curvature
    return Fit(
        values=search.best.point.values,
        chi_squared=search.best.normal.chi_squared,
        curvature=search.best.normal.curvature,
        sensitivity=slope,
        covariance=slope @ search.best.normal.curvature @ slope,
        converged=search.converged,
        undetermined=jnp.any(problems.directions != 0, axis=1) & ~end.determined,
        iterations=search.iterations,
        mueller=last.mueller,
        mueller_jacobian=last.mueller_jacobian,
        levels=last.levels,
        tracks=last.tracks,
    )


def _advance(problem: Problem, search: _Search, trial: _Evaluated) -> tuple[_Search, Array, Array]:
    """Takes or refuses one channel's trial, and proposes the next. Also gives the trial's inverse
    curvature, and which directions that determines."""
    rounding = _ROUNDING * trial.normal.power
    better = trial.normal.chi_squared <= search.best.normal.chi_squared + rounding
    best = _choose(better, trial, search.best)
    # A step along a curved valley climbs its side. Before such a step is given up, a short one
    # from where it landed gets the chance to return to the floor.
    correcting = ~better & ~search.correcting & jnp.isfinite(trial.normal.chi_squared)
    base = _choose(correcting, trial, best)
    worse = jnp.where(correcting, 1, _DAMPING_FACTOR)
    damping = search.damping * jnp.where(better, 1 / _DAMPING_FACTOR, worse)
    (damped, undamped), (_, determined) = jax.vmap(partial(_inverse_curvature, problem.directions))(
        jnp.stack([base.normal.curvature, trial.normal.curvature]),
        jnp.stack([base.normal.scale, trial.normal.scale]),
        jnp.stack([damping + correcting * _CORRECTION_DAMPING, 0.0]),
    )
    step = damped @ base.normal.descent
    fluxes = tuple(
        flux + change.offset / (1 + damping) + step @ change.slope
        for flux, change in zip(base.point.fluxes, base.flux_steps)
    )
    decrement = trial.normal.descent @ undamped @ trial.normal.descent + trial.normal.decrement
    reduced = best.normal.chi_squared / jnp.maximum(problem.degrees_of_freedom, 1)
    converged = better & jnp.isfinite(reduced) & (decrement <= _TOLERANCE * reduced + rounding)
    proposed = _Point(base.point.values + step, fluxes)
    advanced = _Search(best, proposed, damping, correcting, search.iterations + 1, converged)
    return advanced, undamped, determined


def _inverse_curvature(
    directions: Array, curvature: Array, scale: Array, damping: Array
) -> tuple[Array, Array]:
    damped = directions.T @ curvature @ directions * (1 + damping * jnp.eye(len(curvature)))
    reduced, determined = inverse(damped, scale @ directions**2)
    return directions @ reduced @ directions.T, determined


def _choose(condition: Array, first: Any, second: Any) -> Any:
    """One of two pytrees, for one channel or along a leading channel axis."""

    def where(a: Array, b: Array) -> Array:
        return jnp.where(
            condition.reshape(condition.shape + (1,) * (a.ndim - condition.ndim)), a, b
        )

    return jax.tree.map(where, first, second)
