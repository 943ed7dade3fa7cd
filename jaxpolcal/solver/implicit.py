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
from jaxpolcal.solver.linear import inverse
from jaxpolcal.solver.problem import Common, Guess, Problem
from jaxpolcal.solver.reference import chi_squared

_MAX_ROUNDS = 30  # of moving what the band shares; a model that is nearly linear in it takes three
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


class _Band(NamedTuple):
    """The normal equations in what is shared, with each channel's own values eliminated."""

    follow: Float[Array, "channels p s"]  # how its values move with that
    covariance: Float[Array, "s s"]
    gradient: Float[Array, " s"]


def fit_band(
    response: Response, shared: tuple[int, ...], problems: Problem, common: Common, guesses: Guess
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

    def solve(*_: object) -> tuple[_Move, Array]:
        found, together, converged = _descend(response, across, problems, common, guesses)
        change = (found.values - guesses.values - (across @ together)[None]) * guesses.own
        own = jnp.hstack([change, found.flux - guesses.flux])
        return _Move(jnp.where(jnp.isfinite(own), own, 0), together), 1.0 * converged

    nothing = _Move(jnp.zeros(free.shape), jnp.zeros(len(shared)))
    newton = partial(_newton, free, guesses.trusted)
    move, converged = jax.lax.custom_root(gradient, nothing, solve, newton, has_aux=True)

    best = moved(move)
    normal = jax.vmap(partial(linearize, response), (0, None, 0))(problems, common, best).normal
    own, _ = jax.vmap(inverse_curvature, (0, 0, 0, None))(
        common.directions[None] * best.own[:, None], normal.curvature, normal.scale, jnp.zeros(())
    )
    follow, of_shared, _ = _band(across, normal, own, guesses.trusted)
    covariance = own + jnp.einsum("cps,st,cqt->cpq", follow, of_shared, follow)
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


def _invert(matrix: Array) -> Array:
    return inverse(matrix)[0] if matrix.size else matrix


def _band(across: Array, normal: Normal, own: Array, trusted: Array) -> _Band:
    """`own` is the inverse of each channel's curvature, in its own directions."""
    follow = across[None] - own @ normal.curvature @ across
    curvature = _over_band(trusted, follow.swapaxes(1, 2) @ normal.curvature @ across)
    gradient = _over_band(trusted, jnp.einsum("cps,cp->cs", follow, normal.gradient))
    return _Band(follow, _invert(curvature), gradient)


def _descend(
    response: Response, across: Array, problems: Problem, common: Common, guesses: Guess
) -> tuple[Guess, Float[Array, " s"], Bool[Array, " channels"]]:
    """Fits the channels and moves what they share, in turn. Gives that move too."""

    def advance(state: tuple) -> tuple:
        start, together, *_, rounds = state
        minima = minimize(response, problems, common, start)
        normal, found = minima.found.normal, minima.guess
        band = _band(across, normal, minima.covariance, start.trusted)
        step = band.covariance @ band.gradient
        allowed = common.tolerance + _ROUNDING * _over_band(start.trusted, normal.power)
        settled = step @ band.gradient <= allowed
        found = found._replace(values=found.values + band.follow @ step)
        return found, together + step, minima.converged & minima.determined, settled, rounds + 1

    state = guesses, jnp.zeros(across.shape[1]), jnp.zeros_like(guesses.trusted), False, 0
    if across.size:
        state = jax.lax.while_loop(lambda x: ~x[3] & (x[4] < _MAX_ROUNDS), advance, state)
    else:
        state = advance(state)
    found, together, converged, settled, _ = state
    return found, together, converged & settled


def _newton(free: Array, trusted: Array, times_curvature: Callable, right: _Move) -> _Move:
    """Solves `times_curvature(x) = right`. Channels meet only in what they share, so one product
    gives the same column of each channel's block."""
    channels, size = free.shape

    def column(unit: Array) -> Array:
        found = times_curvature(_Move(jnp.tile(unit[:size], (channels, 1)), unit[size:]))
        return jnp.hstack([found.own, jnp.tile(found.shared, (channels, 1))])

    columns = jax.lax.map(column, jnp.eye(size + len(right.shared)), batch_size=_COLUMNS_AT_ONCE)
    blocks = jnp.nan_to_num(columns).transpose(1, 2, 0)
    own, coupling = jnp.split(blocks[:, :size], [size], axis=2)
    own = jax.vmap(_invert)(own * free[:, None])
    taken = own @ coupling * trusted[:, None, None]
    of_shared = _invert(blocks[0, size:, size:] - jnp.einsum("cis,cit->st", coupling, taken))
    shared = of_shared @ (right.shared - jnp.einsum("cis,ci->s", taken, right.own))
    return _Move(jnp.einsum("cij,cj->ci", own, right.own - coupling @ shared), shared)
