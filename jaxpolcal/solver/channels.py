"""The program on the device: it fits every channel, and pools what they say of the band."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpolcal.model.paths import response_matrix
from jaxpolcal.model.responses import Response
from jaxpolcal.solver.blocks import LOCAL, ROTATION
from jaxpolcal.solver.curvature import Term, widen
from jaxpolcal.solver.levenberg_marquardt import Minimum, choose, minimize
from jaxpolcal.solver.linear import square_root
from jaxpolcal.solver.normalized import Normalized
from jaxpolcal.solver.problem import Common, Effect, Evidence, Fit, Guess, Problem

_COLUMN_OF = np.array([0, 1, 2, 3, 3, 4])  # each `Effect`: the two rotations have one between them


class _Rows(NamedTuple):
    """What a term says of the columns of each of its observations, with their weights."""

    own: Float[Array, "local local n"]
    descent: Float[Array, "local n"]
    with_values: Float[Array, "p local n"]  # with the states eliminated, as above
    with_states: Float[Array, "s local n"]  # in units in which the states' curvature is 1


class _Report(NamedTuple):
    """The fields of `Fit` that have a value for each observation."""

    flux: Float[Array, " n"]
    misfit: Float[Array, " n"]
    inner: Float[Array, " n"]
    inner_values: Float[Array, " n"]
    turning: Float[Array, " n"]


def in_groups(function: Callable, group: int, total: Any, *arguments: Any) -> tuple[Any, Any]:
    """`function(total, problems, guesses, …)` of a few channels at a time. It returns a new total,
    and results for each channel.

    Channels then wait only for the slowest of their own group, their arrays stay in the cache, and
    a group with nothing to do is skipped.
    """

    def one(total: Any, first: Array) -> tuple[Any, Any]:
        def part(x: Array) -> Array:
            if len(x) == 1:
                x = jnp.broadcast_to(x, (group, *x.shape[1:]))
            else:
                x = jax.lax.dynamic_slice_in_dim(x, first, group)
            return x.astype(float) if x.dtype == jnp.float32 else x

        def skip(total: Any, *parts: Any) -> tuple[Any, Any]:
            _, shapes = jax.eval_shape(traced, total, *parts)
            return total, jax.tree.map(jnp.zeros_like, shapes)

        problems, guesses, *others = jax.tree.map(part, arguments)
        return jax.lax.cond(
            guesses.max_iterations.any(), traced, skip, total, problems, guesses, *others
        )

    traced, channels = jax.jit(function), len(arguments[1].values)
    total, results = jax.lax.scan(one, total, jnp.arange(0, channels, group))
    return total, jax.tree.map(lambda x: x.reshape(channels, *x.shape[2:]), results)


def fit_channels(
    response: Response, group: int, common: Common, problems: Problem, guesses: Guess
) -> tuple[Fit, Evidence]:
    """Fits each channel from its guess. The evidence has a leading axis of length 1."""

    def fit_group(total: Evidence, problems: Problem, guesses: Guess) -> tuple[Evidence, Fit]:
        return _examine(
            response, problems, common, minimize(response, problems, common, guesses), total
        )

    effects, rows = common.effects.shape
    size = sum(course.shape[1] for course in common.courses)
    nothing = Evidence(*map(jnp.zeros, [(effects, rows), (effects, effects, rows), (size, size)]))
    evidence, fit = in_groups(fit_group, group, nothing, problems, guesses)
    return fit, jax.tree.map(lambda x: x[None], evidence)


def _examine(
    response: Response, problems: Problem, common: Common, minima: Minimum, total: Evidence
) -> tuple[Evidence, Fit]:
    rows = jax.vmap(_all_rows)(problems, minima)
    scale = (
        jnp.ones((len(minima.converged), len(Effect)))
        .at[:, Effect.FARADAY_ROTATION]
        .set(problems.faraday)
    )

    def on_courses(columns: Float[Array, "channels k local rows"]) -> Float[Array, "channels k q"]:
        parts = [
            columns[:, :, _COLUMN_OF[effect]] @ course * scale[:, effect, None, None]
            for effect, course in zip(Effect, common.courses)
        ]
        return jnp.concatenate(parts, axis=-1)

    coupling = on_courses(rows.with_values)
    fit = jax.vmap(partial(_fit, response))(problems, minima, coupling)
    trusted = (
        minima.guess.trusted
        & (minima.guess.max_iterations > 0)
        & jnp.isfinite(fit.curvature).all((1, 2))
    )
    trusted &= jnp.isfinite(fit.chi_squared)
    rows, coupling, covariance = (
        choose(trusted, x, jax.tree.map(jnp.zeros_like, x))
        for x in (rows, coupling, minima.covariance)
    )
    own = jnp.sum(
        rows.own[:, _COLUMN_OF][:, :, _COLUMN_OF] * (scale[:, :, None] * scale[:, None])[..., None],
        axis=0,
    )
    size = coupling.shape[-1]

    def eliminated() -> Float[Array, "q q"]:
        with_values = jax.vmap(square_root)(covariance).swapaxes(1, 2) @ coupling
        taken = jnp.concatenate([with_values, on_courses(rows.with_states)], axis=1)
        taken = taken.reshape(taken.shape[0] * taken.shape[1], size)
        return total.eliminated + taken.T @ taken

    evidence = Evidence(
        descent=total.descent + jnp.sum(rows.descent[:, _COLUMN_OF] * scale[..., None], axis=0),
        information=total.information + own,
        eliminated=jax.lax.cond(common.pool, eliminated, lambda: total.eliminated),
    )
    return evidence, fit


def _all_rows(problem: Problem, minimum: Minimum) -> _Rows:
    count, weight = len(minimum.guess.values), minimum.guess.weight
    parts = [
        _rows(term, weight[rows], count) for term, rows in zip(minimum.found.terms, problem.slices)
    ]
    stateless = [part._replace(with_states=part.with_states[:0]) for part in parts]
    joined = jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), *stateless)
    # Each track's states are its own.
    with_states = [
        jnp.pad(part.with_states, [(0, 0), (0, 0), (rows.start, len(weight) - rows.stop)])
        for part, rows in zip(parts, problem.slices)
    ]
    return joined._replace(with_states=jnp.concatenate(with_states))


def _rows(term: Term | Normalized, weight: Array, count: int) -> _Rows:
    zeros = partial(jnp.zeros, dtype=weight.dtype)
    if isinstance(term, Normalized):  # the paper's data have no say in what the band shares
        shapes = (LOCAL, LOCAL), (LOCAL,), (count, LOCAL), (0, LOCAL)
        return _Rows(*(zeros((*shape, len(weight))) for shape in shapes))
    block, local = term.block, slice(-LOCAL - 1, -1)
    states = len(term.states_inverse)
    coupling = block.coupling[local, :states].swapaxes(0, 1) * weight[None, None]
    states_move = term.states_inverse @ (block.coupling[-1, :states] @ weight)
    with_values = term.with_local * weight[None, None] + jnp.tensordot(
        term.states_slope, coupling, 1
    )
    root = square_root(term.states_inverse) if states else term.states_inverse
    return _Rows(
        own=block.gram[local, local] * weight[None, None],
        descent=block.gram[local, -1] * weight[None] - jnp.tensordot(states_move, coupling, 1),
        with_values=widen(with_values, count),
        with_states=jnp.tensordot(root.T, coupling, 1),
    )


def _report(term: Term | Normalized) -> _Report:
    if isinstance(term, Normalized):
        return _Report(
            jnp.ones_like(term.misfit),
            term.misfit,
            term.misfit,
            jnp.zeros_like(term.misfit),
            term.turning,
        )
    block = term.block
    best_flux = block.flux - block.flux_slope[len(block.gram) - 1]
    return _Report(
        best_flux,
        block.inner + block.rest,
        block.inner,
        block.values,
        block.gram[ROTATION, ROTATION],
    )


def reference_matrix(
    response: Response, problem: Problem, values: Float[Array, " p"]
) -> tuple[Float[Array, "4 4"], Float[Array, "p 4 4"]]:
    """The response at the epoch, and its derivatives."""

    def twice(values: Array) -> tuple[Array, Array]:
        matrix = response_matrix(response.function, response.unflatten(values), problem.reference)
        return matrix, matrix

    jacobian, mueller = jax.jacfwd(twice, has_aux=True)(values)
    return mueller, jnp.moveaxis(jacobian, -1, 0)


def _fit(response: Response, problem: Problem, minimum: Minimum, coupling: Array) -> Fit:
    guess, found = minimum.guess, minimum.found
    mueller, jacobian = reference_matrix(response, problem, guess.values[: len(response.names)])
    report = jax.tree.map(lambda *x: jnp.concatenate(x), *map(_report, found.terms))
    blocks = [term if isinstance(term, Normalized) else term.block for term in found.terms]
    levels, *states = (block.states for block in blocks)
    paths = [
        term.paths if isinstance(term, Normalized) else found.paths[..., rows]
        for term, rows in zip(found.terms, problem.slices)
    ]
    return Fit(
        **report._asdict(),
        values=guess.values,
        weight=guess.weight,
        chi_squared=found.normal.chi_squared,
        descent=found.normal.descent,
        curvature=found.normal.curvature,
        of_tracks=found.normal.curvature - found.without_tracks,
        power=sum(
            term.block.brightness @ (guess.weight[rows] > 0)
            for term, rows in zip(found.terms[1:], problem.slices[1:])
            if isinstance(term, Term)
        )
        + jnp.zeros(()),
        coupling=coupling.astype(jnp.float32),
        covariance=minimum.covariance,
        converged=minimum.converged,
        determined=minimum.determined,
        paths=jnp.moveaxis(jnp.concatenate(paths, axis=-1), -1, 0).astype(jnp.float32),
        levels=levels.T,
        states=tuple(states),
        noisiness=sum(term.block.noisiness for term in found.terms if isinstance(term, Term)),
        mueller=mueller,
        mueller_jacobian=jacobian,
    )
