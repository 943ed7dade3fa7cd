"""The fit of a band as a pure function, whose derivative is that of its minimum.

χ² is stationary there, so a change in anything that it depends on moves the minimum by one Newton
step of the exact curvature. The iterations that found it are never differentiated.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpolcal.model.responses import Response
from jaxpolcal.solver.curvature import Normal, linearize
from jaxpolcal.solver.levenberg_marquardt import choose, inverse_curvature, minimize
from jaxpolcal.solver.problem import Common, Guess, Problem
from jaxpolcal.solver.reference import chi_squared
from jaxpolcal.solver.step import Step, step_from_here, times

_MAX_ROUNDS = 30  # of moving what the band shares; a model that is nearly linear in it takes three
_LAST_STEPS = 3  # each of which gains about two digits
_COLUMNS_AT_ONCE = 8  # of the exact curvature, which bounds its memory
_ROUNDING = 1e-14  # of χ², beside the data's power


class Minimized(NamedTuple):
    guess: Guess  # at the minimum
    covariance: Float[Array, "channels p p"]
    chi_squared: Float[Array, " channels"]
    converged: Bool[Array, " channels"]


class _Move(NamedTuple):
    """From the guess."""

    own: Float[Array, "channels p+rows"]  # in each channel's own directions, and in its fluxes
    shared: Float[Array, " s"]


class _Progress(NamedTuple):
    guess: Guess
    together: Float[Array, " s"]  # the move so far in what is shared
    converged: Bool[Array, " channels"]
    settled: Array | int  # for how many rounds that has hardly moved
    rounds: Array | int


def fit_band(
    response: Response, shared: list[int], problems: Problem, common: Common, guesses: Guess
) -> Minimized:
    """`shared` are the directions in which the channels move together."""
    count, across = guesses.values.shape[1], common.directions[:, np.array(shared, int)]
    free = jnp.hstack([guesses.own, jax.vmap(_free_fluxes)(problems, guesses)])
    free &= (guesses.max_iterations > 0)[:, None]

    def moved(move: _Move) -> Guess:
        values = move.own[:, :count] @ common.directions.T + (across @ move.shared)[None]
        return guesses._replace(
            values=guesses.values + values, flux=guesses.flux + move.own[:, count:]
        )

    def gradient(move: _Move) -> _Move:
        of_values, of_fluxes = jax.vmap(partial(_gradient, response, common))(problems, moved(move))
        own = jnp.where(free, jnp.hstack([of_values @ common.directions, of_fluxes]), 0)
        return _Move(own, _over_band(guesses.trusted, of_values @ across))

    def solve(*unused: object) -> tuple[_Move, Array]:
        found, together, converged, settled, _ = _descend(
            response, shared, problems, common, guesses
        )
        change = (found.values - guesses.values - (across @ together)[None]) * guesses.own
        own = jnp.hstack([change, found.flux - guesses.flux])
        return _Move(jnp.where(jnp.isfinite(own), own, 0), together), 1.0 * converged * (
            settled > 0
        )

    nothing = _Move(jnp.zeros(free.shape), jnp.zeros(len(shared)))
    newton = partial(_newton, free, guesses.trusted)
    move, converged = jax.lax.custom_root(gradient, nothing, solve, newton, has_aux=True)

    best = moved(move)
    normal = jax.vmap(partial(linearize, response), (0, None, 0))(problems, common, best).normal
    own, _ = jax.vmap(inverse_curvature, (0, 0, 0, None))(
        common.directions[None] * best.own[:, None], normal.curvature, normal.scale, jnp.zeros(())
    )
    step = _step(shared, common, best, normal, own)
    covariance = common.directions[None] @ step.covariance() @ common.directions.T[None]
    return Minimized(best, covariance, normal.chi_squared, converged > 0)


def _gradient(
    response: Response, common: Common, problem: Problem, guess: Guess
) -> tuple[Array, Array]:
    def at(values: Array, flux: Array) -> Array:
        return chi_squared(response, problem, common, guess._replace(values=values, flux=flux))

    return jax.grad(at, (0, 1))(guess.values, guess.flux)


def _free_fluxes(problem: Problem, guess: Guess) -> Bool[Array, " rows"]:
    """Those that are not solved within χ². One is left out where the states take up their scale."""
    parts = [jnp.zeros_like(problem.levels.fit_flux)]
    for track, rows in zip(problem.tracks, problem.slices[1:]):
        power = guess.weight[rows] * jnp.sum(track.data**2, (1, 2))
        scale = track.fit_flux.all() & (jnp.arange(len(power)) == power.argmax())
        parts.append(track.fit_flux & ~scale & (track.template is None))
    return jnp.concatenate(parts)


def _over_band(trusted: Array, terms: Array) -> Array:
    finite = jnp.isfinite(terms).reshape(len(terms), -1).all(1) if terms.size else trusted
    return choose(trusted & finite, terms, jnp.zeros_like(terms)).sum(0)


def _step(shared: list[int], common: Common, guess: Guess, normal: Normal, own: Array) -> Step:
    """`own` is the inverse of each channel's curvature, in its own directions."""
    finite = jnp.isfinite(normal.curvature).all((1, 2)) & jnp.isfinite(normal.gradient).all(1)
    parts = normal.gradient, normal.curvature, own * guess.own[:, None] * guess.own[..., None]
    gradient, curvature, own = choose(finite, parts, jax.tree.map(jnp.zeros_like, parts))
    directions = common.directions[None]
    curvature = directions.mT @ curvature @ directions
    trusted = guess.trusted & finite
    return step_from_here(gradient @ directions[0], curvature, guess.own, trusted, shared, own)


def _descend(
    response: Response, shared: list[int], problems: Problem, common: Common, guesses: Guess
) -> _Progress:
    """Fits the channels and takes the band's step, in turn. The last few steps are too small for χ²
    to tell, but without them a fit that starts at its minimum would miss a small change."""

    def advance(last: _Progress) -> _Progress:
        minima = minimize(response, problems, common, last.guess)
        (normal, flux_move, *_), found = minima.found, minima.guess
        step = _step(shared, common, found, normal, minima.covariance)
        curve, good = step.curves.at(step.best), minima.converged & minima.determined
        gain = jnp.sum(normal.gradient * times(minima.covariance, normal.gradient), axis=1)
        reduced = normal.chi_squared / jnp.maximum(found.degrees_of_freedom, 1)
        near = good & (gain <= common.tolerance * reduced + _ROUNDING * normal.power)
        move = choose(near, step.move_to(curve), times(step.follow, curve)) @ common.directions.T
        flux = found.flux + flux_move.offset + times(flux_move.slope.mT, move)
        allowed = common.tolerance + _ROUNDING * _over_band(found.trusted, normal.power)
        return _Progress(
            found._replace(values=found.values + move, flux=choose(near, flux, found.flux)),
            last.together + step.best,
            good,
            (last.settled + 1) * (step.best @ step.shared.gradient <= allowed),
            last.rounds + 1,
        )

    def going(last: _Progress) -> Array | bool:
        return (last.settled < _LAST_STEPS) & (last.rounds < _MAX_ROUNDS)

    first = _Progress(guesses, jnp.zeros(len(shared)), jnp.zeros_like(guesses.trusted), 0, 0)
    return jax.lax.while_loop(going, advance, first)


def _newton(free: Array, trusted: Array, times_curvature: Callable, right: _Move) -> _Move:
    """Solves `times_curvature(x) = right`. Channels meet only in what they share, so one product
    gives the same column of each channel's block."""
    (channels, size), count = free.shape, len(right.shared)

    def joined(move: _Move) -> Array:
        """With the band's sum divided among the channels, to be summed again."""
        share = move.shared / jnp.maximum(trusted.sum(), 1)
        return jnp.hstack([move.own, jnp.tile(share, (channels, 1))])

    def column(unit: Array) -> Array:
        return joined(times_curvature(_Move(jnp.tile(unit[:size], (channels, 1)), unit[size:])))

    columns = jax.lax.map(column, jnp.eye(size + count), batch_size=_COLUMNS_AT_ONCE)
    blocks = jnp.nan_to_num(columns).transpose(1, 2, 0)
    blocks = blocks.at[:, size:, :size].set(blocks[:, :size, size:].mT)
    own, shared = jnp.pad(free, [(0, 0), (0, count)]), list(range(size, size + count))
    step = step_from_here(joined(right), blocks, own, trusted, shared)
    return _Move(step.move_to(step.curves.at(step.best))[:, :size], step.best)
