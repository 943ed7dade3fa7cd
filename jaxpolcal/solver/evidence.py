"""The program on the device that pools what the channels say of the terms' amplitudes.

A term's amplitude against time has coordinates: usually its value in each observation. χ² is a
quadratic in them, from which each channel's fluxes, states and own values are eliminated.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpolcal.arrays import AnyArray
from jaxpolcal.model.chain import LAG, factor, link_of
from jaxpolcal.model.names import BACKEND
from jaxpolcal.model.responses import Response
from jaxpolcal.model.terms import across_band
from jaxpolcal.solver import blocks
from jaxpolcal.solver.channels import in_groups
from jaxpolcal.solver.curvature import Part, all_settings, linearize, widen
from jaxpolcal.solver.levenberg_marquardt import choose, inverse_curvature
from jaxpolcal.solver.linear import reciprocal, square_root
from jaxpolcal.solver.normalized import Normalized
from jaxpolcal.solver.problem import Common, Guess, Problem

_STRIPS = 5  # of the symmetric sum, which then needs only 60% of the products


class Request(NamedTuple):
    common: Common
    coordinates: tuple[Float[AnyArray, "rows _"], ...]  # orthonormal columns, for each term


class Moments(NamedTuple):
    """How the channels differ in a link's gradient g and information w, with x = ν/ν₀ − 1."""

    count: AnyArray
    chi_squared: AnyArray  # g² / w
    xg: AnyArray
    xw: AnyArray
    xxw: AnyArray


class Pooled(NamedTuple):
    """Sums over the trusted channels."""

    gradient: Float[AnyArray, "terms rows"]  # with each channel's own values at their best
    information: Float[AnyArray, "terms terms rows"]  # the curvature with those and its states held
    moments: Float[AnyArray, "5 terms rows"]  # those of `Moments`
    # What the channels' own values and states take out of that curvature.
    eliminated: Float[AnyArray, "coordinates coordinates"]


class _Rows(NamedTuple):
    """What a part says of the columns of each of its observations, with their weights."""

    information: Float[Array, "local local n"]
    gradient: Float[Array, "local n"]
    with_values: Float[Array, "p local n"]  # with the states eliminated
    with_states: Float[Array, "s local n"]  # in units in which the states' curvature is 1


def pool_evidence(
    response: Response, group: int, request: Request, problems: Problem, guesses: Guess
) -> tuple[Pooled, Float[Array, "channels p coordinates"]]:
    """Also gives each channel's coupling, as `Band` takes it. The sums have a leading axis of
    length 1."""
    each = jax.vmap(partial(_of_channel, response, request))

    count = sum(x.shape[1] for x in request.coordinates)
    edges = np.linspace(0, count, _STRIPS + 1).astype(int)

    def add(total: tuple, problems: Problem, guesses: Guess) -> tuple[tuple, Array]:
        *sums, coupling, taken = each(problems, guesses)
        finite = jnp.isfinite(taken).all((1, 2))
        trusted = guesses.trusted & (guesses.max_iterations > 0) & finite
        *sums, taken = (choose(trusted, x, jnp.zeros_like(x)) for x in (*sums, taken))
        taken = taken.reshape(-1, taken.shape[-1])
        strips = [taken[:, a:b].T @ taken[:, :b] for a, b in pairwise(edges)]
        return jax.tree.map(jnp.add, total, ([x.sum(0) for x in sums], strips)), coupling

    shape = len(request.coordinates), len(request.common.leeway)
    shapes = shape, (shape[0], *shape), (len(Moments._fields), *shape)
    zeros = [jnp.zeros(x) for x in shapes], [jnp.zeros((b - a, b)) for a, b in pairwise(edges)]
    (sums, strips), coupling = in_groups(add, group, zeros, problems, guesses)
    lower = jnp.vstack([jnp.pad(x, [(0, 0), (0, count - x.shape[1])]) for x in strips])
    pooled = Pooled._make([*sums, jnp.where(jnp.tri(count, dtype=bool), lower, lower.T)])
    return jax.tree.map(lambda x: x[None], pooled), coupling


def _of_channel(
    response: Response, request: Request, problem: Problem, guess: Guess
) -> tuple[Array, ...]:
    common, at = request.common, all_settings(problem).coordinates
    links = (*BACKEND, *(name for name in common.chain.links if name not in BACKEND))
    column_of = np.array([(*links, LAG).index(link_of(name)) for name in common.chain.terms])
    found = linearize(response, problem, common, guess, links)
    rows = _all_rows(problem, found.parts, guess, len(links) + 1)
    factors = jnp.stack([factor(name, at, problem.origin) for name in common.chain.terms])
    both = jnp.concatenate([rows.with_values, rows.with_states])
    both = jnp.hstack(
        [
            (both[:, column] * scale[None]) @ coordinates
            for column, scale, coordinates in zip(column_of, factors, request.coordinates)
        ]
    )
    coupling, with_states = jnp.split(both, [len(guess.values)])
    covariance, _ = inverse_curvature(
        common.directions * guess.own[None],
        found.normal.curvature,
        found.normal.scale,
        jnp.zeros(()),
    )
    curvature, slope = found.normal.curvature, covariance @ coupling
    gradient = rows.gradient - jnp.tensordot(
        covariance @ found.normal.gradient, rows.with_values, 1
    )
    alone, x = (
        jnp.diagonal(rows.information).T,
        jnp.nan_to_num(across_band(at, problem.origin))[None],
    )
    moments = Moments(
        alone > 0, gradient**2 * reciprocal(alone), x * gradient, x * alone, x**2 * alone
    )
    return (
        gradient[column_of] * factors,
        rows.information[column_of][:, column_of] * factors[:, None] * factors[None],
        jnp.stack(moments)[:, column_of],
        jnp.where(
            guess.own[:, None], slope, common.directions.T @ (coupling - curvature @ slope)
        ).astype("f4"),
        jnp.concatenate([square_root(covariance).T @ coupling, with_states]),
    )


def _all_rows(
    problem: Problem, parts: tuple[Part | Normalized, ...], guess: Guess, size: int
) -> _Rows:
    """Each observation has `size` columns of its own."""
    count, weight = len(guess.values), guess.weight
    found = [_rows(part, weight[rows], count, size) for part, rows in zip(parts, problem.slices)]
    stateless = [part._replace(with_states=part.with_states[:0]) for part in found]
    joined = jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), *stateless)
    # Each track's states are its own.
    with_states = [
        jnp.pad(part.with_states, [(0, 0), (0, 0), (rows.start, len(weight) - rows.stop)])
        for part, rows in zip(found, problem.slices)
    ]
    return joined._replace(with_states=jnp.concatenate(with_states))


def _rows(part: Part | Normalized, weight: Array, count: int, size: int) -> _Rows:
    if isinstance(part, Normalized):  # the paper's data have no say in what the band shares
        shapes = (size, size), (size,), (count, size), (0, size)
        return _Rows(*(jnp.zeros((*shape, len(weight))) for shape in shapes))
    block, local = part.block, slice(blocks.RESIDUAL - size, blocks.RESIDUAL)
    states = len(part.states_inverse)
    coupling = block.coupling[local, :states].swapaxes(0, 1) * weight[None, None]
    states_move = part.states_inverse @ (block.coupling[blocks.RESIDUAL, :states] @ weight)
    with_values = part.with_local * weight[None, None]
    with_values += jnp.tensordot(part.states_slope, coupling, 1)
    root = square_root(part.states_inverse) if states else part.states_inverse
    gradient = block.gram[local, blocks.RESIDUAL] * weight[None]
    return _Rows(
        information=block.gram[local, local] * weight[None, None],
        gradient=gradient - jnp.tensordot(states_move, coupling, 1),
        with_values=widen(with_values, count),
        with_states=jnp.tensordot(root.T, coupling, 1),
    )
