"""Levenberg–Marquardt for one channel, written so that `vmap` gives each its own damping."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpolcal.fitting.blocks import Normal
from jaxpolcal.fitting.curvature import Linearization, linearize
from jaxpolcal.fitting.linear import inverse
from jaxpolcal.fitting.problem import Fit, Problem
from jaxpolcal.model.responses import Response

_FIRST_DAMPING = 1e-4
_CORRECTION_DAMPING = 1e-2
# Done when an undamped step would lower χ² by less than this times χ²/ν: a step of 0.003σ.
_TOLERANCE = 1e-5
_ROUNDING = 1e-14


class _State(NamedTuple):
    values: Array  # the best so far
    best: Linearization
    trial_values: Array
    trial_fluxes: tuple[Array, ...]
    damping: Array
    correcting: Array  # the trial is the correction of one that failed
    iterations: Array
    converged: Array
    inverse_curvature: Array  # (p, p) undamped
    determined: Array


def fit(response: Response, problem: Problem) -> Fit:
    """Minimises χ² from `problem.start`."""
    problem = jax.tree.map(lambda x: x.astype(float) if x.dtype == "float32" else x, problem)
    evaluate = jax.jit(partial(linearize, response, problem))

    def iterate(denoise: Array, state: _State) -> _State:
        trial = evaluate(state.trial_values, state.trial_fluxes, denoise)
        rounding = _ROUNDING * trial.normal.power
        better = trial.normal.chi_squared <= state.best.normal.chi_squared + rounding
        values, best = jax.tree.map(
            partial(jnp.where, better), (state.trial_values, trial), (state.values, state.best)
        )
        # A step along a curved valley climbs its side. Before such a step is given up, a short
        # one from where it landed gets the chance to return to the floor.
        correcting = ~better & ~state.correcting & jnp.isfinite(trial.normal.chi_squared)
        origin, base = jax.tree.map(
            partial(jnp.where, correcting), (state.trial_values, trial), (values, best)
        )
        damping = state.damping * jnp.select([better, correcting], [0.1, 1], 10)
        applied = jnp.where(correcting, damping + _CORRECTION_DAMPING, damping)
        (damped, undamped), (_, determined) = jax.vmap(
            partial(_inverse_curvature, base.normal, problem.directions)
        )(jnp.stack([applied, 0.0]))
        descent = base.normal.descent
        step = damped @ descent
        fluxes = tuple(
            track.flux + flux.offset / (1 + damping) + step @ flux.slope
            for track, flux in zip(base.tracks, base.flux_steps)
        )
        decrement = descent @ undamped @ descent + best.normal.decrement
        reduced = best.normal.chi_squared / jnp.maximum(problem.degrees_of_freedom, 1)
        converged = (
            ~correcting & jnp.isfinite(reduced) & (decrement <= _TOLERANCE * reduced + rounding)
        )
        return _State(
            values,
            best,
            origin + step,
            fluxes,
            damping,
            correcting,
            state.iterations + 1,
            converged,
            undamped,
            determined,
        )

    def descend(point: tuple[Array, tuple], final: Array) -> tuple[tuple, _State]:
        limit = jnp.where(final, jnp.minimum(problem.steps, 1), problem.steps)
        state = jax.lax.while_loop(
            lambda s: ~s.converged & (s.iterations < limit),
            partial(iterate, final),
            _first_state(*point, jax.eval_shape(evaluate, *point, final)),
        )
        return (state.values, tuple(track.flux for track in state.best.tracks)), state

    # The second pass only evaluates the denoised curvature at the minimum. Sharing one loop with
    # the first halves the program to compile.
    start = problem.start, tuple(track.flux for track in problem.tracks)
    _, passes = jax.lax.scan(descend, start, jnp.array([False, True]))
    found, denoised = (jax.tree.map(lambda x, i=i: x[i], passes) for i in range(2))

    # The gradient's variance is the plain curvature, and its slope is the denoised one.
    slope = denoised.inverse_curvature
    return Fit(
        values=found.values,
        covariance=slope @ found.best.normal.curvature @ slope,
        chi_squared=found.best.normal.chi_squared,
        converged=found.converged,
        undetermined=jnp.any(problem.directions != 0, axis=0) & ~denoised.determined,
        iterations=found.iterations,
        mueller=found.best.mueller,
        mueller_jacobian=found.best.mueller_jacobian,
        levels=found.best.levels,
        tracks=found.best.tracks,
    )


def _first_state(values: Array, fluxes: tuple[Array, ...], shapes: Linearization) -> _State:
    nothing = jax.tree.map(jnp.zeros_like, shapes)
    worst = nothing._replace(normal=nothing.normal._replace(chi_squared=jnp.array(jnp.inf)))
    return _State(
        values=values,
        best=worst,
        trial_values=values,
        trial_fluxes=fluxes,
        damping=jnp.array(10 * _FIRST_DAMPING),
        correcting=jnp.array(False),
        iterations=jnp.array(0),
        converged=jnp.array(False),
        inverse_curvature=nothing.normal.curvature,
        determined=jnp.zeros(len(values), bool),
    )


def _inverse_curvature(normal: Normal, directions: Array, damping: Array) -> tuple[Array, Array]:
    curvature = directions.T @ normal.curvature @ directions
    damped = curvature * (1 + damping * jnp.eye(len(curvature)))
    reduced, determined = inverse(damped, normal.scale @ directions**2)
    return directions @ reduced @ directions.T, determined
