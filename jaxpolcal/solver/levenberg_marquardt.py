"""Levenberg–Marquardt for a group of channels, each with its own damping and its own weights."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpolcal.model.responses import Response
from jaxpolcal.solver.curvature import FluxMove, Linearization, Normal, linearize
from jaxpolcal.solver.linear import inverse, reciprocal
from jaxpolcal.solver.problem import Common, Guess, Problem
from jaxpolcal.solver.weights import new_weights

# Starts are good, so the first move is nearly Gauss–Newton. Between these limits its damping is the
# square of the start's relative distance from the minimum.
_FIRST_DAMPING = 1e-8, 1e-4
_DAMPING_FACTOR = 10  # Marquardt's own
_CORRECTION_DAMPING = 1e-2  # keeps a correction to the steep directions, across a valley
_ROUNDING = 1e-14  # of χ², beside the data's power: some tens of float64's epsilon
_MAX_ROUNDS = 7  # of weights; bursts are gone in two or three
_HOPELESS_ROUNDS = 3  # after which a channel that has not converged gets no more
_LATER_ITERATIONS = 15  # in each round after the first, which starts near its minimum
# Where the model bends, as a network does, Gauss and Newton overstate what is left to gain. A
# channel has then converged if its last iterations gain next to nothing, and that is under 0.5σ.
_LAST_ITERATIONS, _NOTHING, _NEAR = 12, 0.02, 0.25  # the last two are χ², over χ²/ν
_SETTLED = 1.3  # the factor within which weights are as good as the same


class _Point(NamedTuple):
    values: Float[Array, " p"]
    flux: Float[Array, " rows"]


class _Evaluated(NamedTuple):
    point: _Point
    normal: Normal
    flux_move: FluxMove


class _Search(NamedTuple):
    """One channel's progress."""

    best: _Evaluated
    trial: _Point
    damping: Float[Array, ""]  # 0 before the first move
    correcting: Bool[Array, ""]  # the trial is the correction of one that failed
    iterations: Int[Array, ""]
    earlier: Float[Array, ""]  # the best χ² before the last iterations
    converged: Bool[Array, ""]


class Minimum(NamedTuple):
    guess: Guess  # with the best values and fluxes, and the weights that they are best for
    found: Linearization  # there
    covariance: Float[Array, "p p"]  # the inverse of its curvature, in the channel's own directions
    determined: Bool[Array, ""]
    converged: Bool[Array, ""]


def minimize(response: Response, problems: Problem, common: Common, guesses: Guess) -> Minimum:
    """Minimizes each channel's χ², and again for as long as its residuals call for new weights.

    All but `common` has a leading channel axis. The model is evaluated in only one place, since
    that is most of what has to be compiled.
    """
    evaluate = jax.jit(jax.vmap(partial(linearize, response), (0, None, 0)))

    def iterate(state: tuple[_Search, Minimum]) -> tuple[_Search, Minimum]:
        search, last = state
        running = _running(search, last.guess)
        trying = running & (search.iterations + 1 < last.guess.max_iterations)
        point = choose(trying, search.trial, search.best.point)  # so that it ends at its best
        guess = last.guess._replace(values=point.values, flux=point.flux)
        found = evaluate(problems, common, guess)
        trial = _Evaluated(point, found.normal, found.flux_move)
        advanced, covariance, determined = jax.vmap(partial(_advance, common))(guess, search, trial)
        search = choose(running, advanced, search)
        return search, Minimum(guess, found, covariance, determined, search.converged)

    def descend(state: tuple[Minimum, Array, Array, Array]) -> tuple[Minimum, Array, Array, Array]:
        last, weight, wanted, rounds = state
        last = last._replace(guess=last.guess._replace(weight=weight))
        search, last = jax.lax.while_loop(
            lambda state: _running(state[0], state[1].guess).any(),
            iterate,
            (_begin(last, wanted, rounds), last),
        )
        best = last.guess._replace(values=search.best.point.values, flux=search.best.point.flux)
        if best.reweigh is None:  # which saves compiling the weights
            return last._replace(guess=best), weight, no, rounds + 1
        new = jax.vmap(new_weights, (0, None, 0, 0, 0))(
            problems, common, last.found, weight, last.covariance
        )
        changed = jnp.any((new > _SETTLED * weight) | (weight > _SETTLED * new), axis=1)
        changed &= (
            best.reweigh & (best.max_iterations > 0) & jnp.isfinite(last.found.normal.chi_squared)
        )
        changed &= last.converged | (rounds + 1 < _HOPELESS_ROUNDS)
        return last._replace(guess=best), choose(changed, new, weight), changed, rounds + 1

    found = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, problems, common, guesses))
    no = jnp.zeros(len(guesses.values), bool)
    first = (
        Minimum(guesses, found, found.normal.curvature, no, no),
        guesses.weight,
        ~no,
        jnp.array(0),
    )
    minimum, *_ = jax.lax.while_loop(lambda s: s[2].any() & (s[3] < _MAX_ROUNDS), descend, first)
    return minimum


def _begin(last: Minimum, wanted: Bool[Array, " channels"], rounds: Array) -> _Search:
    """A search from the last minimum, which is already over in the channels that are not wanted."""
    guess, normal = last.guess, last.found.normal
    start = _Point(guess.values, guess.flux)
    spent = (rounds > 0) * jnp.maximum(guess.max_iterations - _LATER_ITERATIONS, 0)
    worst = normal._replace(chi_squared=jnp.full_like(normal.chi_squared, jnp.inf))
    return _Search(
        best=_Evaluated(start, worst, last.found.flux_move),
        trial=start,
        damping=jnp.zeros_like(normal.chi_squared),
        correcting=jnp.zeros_like(wanted),
        iterations=jnp.where(wanted, spent, guess.max_iterations),
        earlier=worst.chi_squared,
        converged=last.converged & ~wanted,
    )


def _running(search: _Search, guess: Guess) -> Bool[Array, " channels"]:
    return ~search.converged & (search.iterations < guess.max_iterations)


def _advance(
    common: Common, guess: Guess, search: _Search, trial: _Evaluated
) -> tuple[_Search, Array, Array]:
    """Takes or refuses one channel's trial, and proposes the next. Also gives the trial's inverse
    curvature, and whether that is regular."""
    rounding = _ROUNDING * trial.normal.power
    better = trial.normal.chi_squared <= search.best.normal.chi_squared + rounding
    best = choose(better, trial, search.best)
    # A move along a curved valley climbs its side. Before such a move is given up, a short one
    # from where it landed gets the chance to return to the floor.
    correcting = ~better & ~search.correcting & jnp.isfinite(trial.normal.chi_squared)
    base = choose(correcting, trial, best)
    worse = jnp.where(correcting, 1, _DAMPING_FACTOR)
    damping = search.damping * jnp.where(better, 1 / _DAMPING_FACTOR, worse)
    distance = trial.normal.gradient**2 @ reciprocal(trial.normal.scale * trial.normal.power)
    damping = jnp.where(search.damping > 0, damping, jnp.clip(distance, *_FIRST_DAMPING))
    directions = common.directions * guess.own[None]
    (damped, undamped), (_, determined) = jax.vmap(partial(inverse_curvature, directions))(
        jnp.stack([base.normal.curvature, trial.normal.curvature]),
        jnp.stack([base.normal.scale, trial.normal.scale]),
        jnp.stack([damping + correcting * _CORRECTION_DAMPING, 0.0]),
    )
    move = damped @ base.normal.gradient
    flux = base.point.flux + base.flux_move.offset / (1 + damping) + move @ base.flux_move.slope
    decrement = trial.normal.gradient @ undamped @ trial.normal.gradient + trial.normal.decrement
    reduced = best.normal.chi_squared / jnp.maximum(guess.degrees_of_freedom, 1)
    left = guess.max_iterations - search.iterations - 1
    earlier = jnp.where(left >= _LAST_ITERATIONS, best.normal.chi_squared, search.earlier)
    stalled = (left == 0) & (earlier - best.normal.chi_squared < _NOTHING * reduced)
    tolerance = jnp.where(stalled, _NEAR, common.tolerance)
    converged = better & jnp.isfinite(reduced) & (decrement <= tolerance * reduced + rounding)
    proposed = _Point(base.point.values + move, flux)
    advanced = _Search(
        best, proposed, damping, correcting, search.iterations + 1, earlier, converged
    )
    return advanced, undamped, jnp.all(determined | ~guess.own)


def inverse_curvature(
    directions: Array, curvature: Array, scale: Array, damping: Array
) -> tuple[Array, Array]:
    damped = directions.T @ curvature @ directions * (1 + damping * jnp.eye(len(curvature)))
    reduced, determined = inverse(damped, scale @ directions**2)
    return directions @ reduced @ directions.T, determined


def choose(condition: Array, first: Any, second: Any) -> Any:
    """One of two pytrees, for one channel or along a leading channel axis."""

    def where(a: Array, b: Array) -> Array:
        trailing = (1,) * (a.ndim - condition.ndim)
        return jnp.where(condition.reshape(condition.shape + trailing), a, b)

    return jax.tree.map(where, first, second)
