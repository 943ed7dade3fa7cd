"""The program on the device that fits every channel, for what the band shares."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpolcal.model.chain import BUILT_IN_CHAIN, LAG, RESPONSE_LINKS, link_amplitudes, stage_of
from jaxpolcal.model.host import mueller_of
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.paths import incident
from jaxpolcal.model.responses import Response
from jaxpolcal.solver import blocks
from jaxpolcal.solver.curvature import Part, all_settings
from jaxpolcal.solver.levenberg_marquardt import Minimum, minimize
from jaxpolcal.solver.normalized import Normalized
from jaxpolcal.solver.problem import Common, Fit, Guess, Problem

_ROTATION = blocks.LAG - 1  # the column of the last of `COMMON_LINKS`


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
) -> Fit:
    """Fits each channel from its guess."""
    later = {
        name: amplitude
        for name, amplitude in common.amplitudes.items()
        if name == LAG or stage_of(common.chain.terms[name]) == "backend"
    }

    def fit_group(_: None, problems: Problem, guesses: Guess) -> tuple[None, Fit]:
        problems = jax.vmap(partial(_behind_the_feed, common))(problems)
        minima = minimize(response, problems, common._replace(amplitudes=later), guesses)
        return None, jax.vmap(partial(_fit, response))(problems, minima)

    return in_groups(fit_group, group, None, problems, guesses)[1]


def _behind_the_feed(common: Common, problem: Problem) -> Problem:
    """The same problem with all that precedes the response multiplied out, since no iteration
    changes that."""
    setting = all_settings(problem)
    links = link_amplitudes(common.amplitudes, setting.coordinates, problem.origin)
    matrices = jnp.moveaxis(incident(common.chain, links, setting), -1, 0)

    def fixed(part: Any, rows: slice) -> Any:
        angle = jnp.zeros_like(part.setting.angle)
        return part._replace(setting=part.setting._replace(receptors=matrices[rows], angle=angle))

    levels, *tracks = map(fixed, problem.parts, problem.slices)
    return problem._replace(levels=levels, tracks=tuple(tracks))


def _report(part: Part | Normalized) -> _Report:
    if isinstance(part, Normalized):
        return _Report(
            jnp.ones_like(part.misfit),
            part.misfit,
            part.misfit,
            jnp.zeros_like(part.misfit),
            part.turning,
        )
    block = part.block
    best_flux = block.flux - block.flux_slope[len(block.gram) - 1]
    return _Report(
        best_flux,
        block.inner + block.rest,
        block.inner,
        block.values,
        block.gram[_ROTATION, _ROTATION],
    )


def reference_matrix(
    response: Response, problem: Problem, values: Float[Array, " p"]
) -> tuple[Float[Array, "4 4"], Float[Array, "p 4 4"]]:
    """The response at the epoch, and its derivatives."""

    def twice(values: Array) -> tuple[Array, Array]:
        matrix = mueller_of(response.function, response.unflatten(values), problem.reference)
        return matrix, matrix

    jacobian, mueller = jax.jacfwd(twice, has_aux=True)(values)
    return mueller, jnp.moveaxis(jacobian, -1, 0)


def _link_jacobian(mueller: Float[Array, "4 4"], at: Circumstances) -> Float[Array, "links 4 4"]:
    def moved(amplitudes: Array) -> Array:
        return BUILT_IN_CHAIN.around(mueller, dict(zip(RESPONSE_LINKS, amplitudes)), at)

    return jnp.moveaxis(jax.jacfwd(moved)(jnp.zeros(len(RESPONSE_LINKS))), -1, 0)


def _fit(response: Response, problem: Problem, minimum: Minimum) -> Fit:
    guess, found = minimum.guess, minimum.found
    mueller, jacobian = reference_matrix(response, problem, guess.values[: len(response.names)])
    report = jax.tree.map(lambda *x: jnp.concatenate(x), *map(_report, found.parts))
    found_blocks = [part if isinstance(part, Normalized) else part.block for part in found.parts]
    levels, *states = (block.states for block in found_blocks)
    paths = [
        part.paths if isinstance(part, Normalized) else found.paths[..., rows]
        for part, rows in zip(found.parts, problem.slices)
    ]
    return Fit(
        **report._asdict(),
        values=guess.values,
        weight=guess.weight,
        chi_squared=found.normal.chi_squared,
        gradient=found.normal.gradient,
        curvature=found.normal.curvature,
        of_tracks=found.normal.curvature - found.without_tracks,
        power=sum(
            part.block.brightness @ (guess.weight[rows] > 0)
            for part, rows in zip(found.parts[1:], problem.slices[1:])
            if isinstance(part, Part)
        )
        + jnp.zeros(()),
        covariance=minimum.covariance,
        converged=minimum.converged,
        determined=minimum.determined,
        paths=jnp.moveaxis(jnp.concatenate(paths, axis=-1), -1, 0).astype(jnp.float32),
        levels=levels.T,
        states=tuple(states),
        noisiness=sum(part.block.noisiness for part in found.parts if isinstance(part, Part)),
        mueller=mueller,
        mueller_jacobian=jacobian,
        link_jacobian=_link_jacobian(mueller, problem.reference),
    )
