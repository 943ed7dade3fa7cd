"""One channel's χ², gradient and Gauss–Newton curvature (eqs. 5–8), assembled in blocks.

`jax.jacfwd` differentiates only the signal paths: with respect to the response's parameters, and
to some links of the chain in each observation.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpolcal.model.chain import LAG, ROTATION, link_amplitudes
from jaxpolcal.model.measurements import Setting, Track
from jaxpolcal.model.names import BACKEND
from jaxpolcal.model.paths import Paths, differentiated, instrument
from jaxpolcal.model.responses import Response
from jaxpolcal.solver import blocks
from jaxpolcal.solver.blocks import Block
from jaxpolcal.solver.linear import inverse
from jaxpolcal.solver.normalized import Normalized, normalized_block
from jaxpolcal.solver.problem import Common, Guess, Problem

# The links that a channel's own fit differentiates: for its variations, and to tell interference
# from the commonest changes.
COMMON_LINKS = (*BACKEND, ROTATION)


class Normal(NamedTuple):
    """Normal equations in a channel's values: curvature · move = gradient."""

    chi_squared: Float[Array, ""]
    gradient: Float[Array, " p"]
    curvature: Float[Array, "p p"]
    scale: Float[Array, " p"]  # the curvature's diagonal before elimination
    decrement: Float[Array, ""]  # what χ² would lose by a move in fluxes and states alone
    power: Float[Array, ""]  # χ² of an empty model, which sets the rounding error of χ²


class FluxMove(NamedTuple):
    """The move in the fluxes that goes with a move in the values: offset + move @ slope."""

    offset: Float[Array, " rows"]
    slope: Float[Array, "p rows"]


class Part(NamedTuple):
    """A block in terms of a channel's values, at a weight of 1."""

    block: Block
    with_local: Float[Array, "p local n"]  # the curvature with each observation's own columns
    # For a track's states: their inverse curvature, and their move for one in each value.
    states_inverse: Float[Array, "s s"]
    states_slope: Float[Array, "p s"]


class Linearization(NamedTuple):
    normal: Normal
    flux_move: FluxMove
    paths: Paths
    parts: tuple[Part | Normalized, ...]
    without_tracks: Float[Array, "p p"]  # the curvature of the prior and the levels


def all_settings(problem: Problem) -> Setting:
    return jax.tree.map(lambda *x: jnp.concatenate(x), *(part.setting for part in problem.parts))


def varied_links(common: Common) -> tuple[str, ...]:
    return (*BACKEND, *(term.name for term in common.chain.own))[: common.basis.shape[1]]


def amplitudes_of(
    problem: Problem, common: Common, coefficients: Float[Array, " variations"]
) -> dict[str, Array]:
    """Of each link, with the channel's own variations."""
    links = link_amplitudes(common.amplitudes, all_settings(problem).coordinates, problem.origin)
    own = jnp.tensordot(coefficients, common.basis, 1)
    return links | {name: links.get(name, 0) + x for name, x in zip(varied_links(common), own)}


def lags_of(common: Common) -> Float[Array, " rows"]:
    return common.amplitudes.get(LAG, jnp.zeros(common.basis.shape[-1]))


def split_values(response: Response, common: Common, values: Array) -> list[Array]:
    """The response's values, the coefficients of the variations, and the sources'."""
    return jnp.split(values, [len(response.names), len(response.names) + len(common.basis)])


def differentiated_paths(
    response: Response,
    problem: Problem,
    common: Common,
    values: Array,
    links: tuple[str, ...] = COMMON_LINKS,
) -> tuple[Paths, Float[Array, "response+links 4 4 rows"]]:
    own, coefficients, _ = split_values(response, common, values)
    setting, amplitudes = all_settings(problem), amplitudes_of(problem, common, coefficients)

    responses = partial(instrument, response, setting=setting)
    return differentiated(common.chain, responses, own, amplitudes, links, setting)


class Variations(NamedTuple):
    """From a block's columns to a channel's values."""

    basis: Float[Array, "variations varied n"]
    links: int = len(COMMON_LINKS)  # how many have columns, of which the first are those varied

    def local(self, columns: int) -> slice:
        """The columns that are each observation's own: the links, and the lag."""
        return slice(columns + blocks.LAG - self.links, blocks.RESIDUAL)

    def to_values(self, columns: Float[Array, "columns k n"]) -> Array:
        """Anything linear in the columns, for the response's values and the variations."""
        first = self.local(len(columns)).start
        varied = columns[first : first + self.basis.shape[1]]
        return jnp.concatenate([columns[:first], jnp.sum(self.basis[:, :, None] * varied[None], 1)])


def linearize(
    response: Response,
    problem: Problem,
    common: Common,
    guess: Guess,
    links: tuple[str, ...] = (),
) -> Linearization:
    """Everything about one channel at one guess, with each track's states at their best."""
    count, links = len(guess.values), links or (*varied_links(common), ROTATION)
    *_, sources = split_values(response, common, guess.values)
    paths, d_paths = differentiated_paths(response, problem, common, guess.values, links)
    offset = guess.prior_mean - guess.values
    total = Normal(
        chi_squared=guess.prior_weight @ offset**2,
        gradient=guess.prior_weight * offset,
        curvature=jnp.diag(guess.prior_weight),
        scale=guess.prior_weight,
        decrement=jnp.zeros(()),
        power=jnp.zeros(()),
    )
    parts, moves, curvatures = [], [], []
    for data, rows in zip(problem.parts, problem.slices):
        flux, weight = guess.flux[rows], guess.weight[rows]
        basis = Variations(common.basis[..., rows], len(links))
        own = paths[..., rows], d_paths[..., rows]
        move = FluxMove(jnp.zeros_like(flux), jnp.zeros((count, len(flux))))
        part: Part | Normalized
        if not isinstance(data, Track):
            normal, part = _with_sources(
                blocks.levels_block(data, weight, *own, sources), basis, weight
            )
        elif data.weights is not None:
            normal, part = _normalized(data, *own, basis)
        elif data.template is not None:
            normal, part = _with_sources(blocks.matched_block(data, weight, *own), basis, weight)
        else:
            lag = lags_of(common)[rows]
            pulse = blocks.reduced_pulse(data, flux, weight, lag, *own, common.denoise)
            block = blocks.track_block(data, flux, weight, pulse)
            normal, part, move = _without_states(block, basis, weight, data.fit_flux.all())
        total = jax.tree.map(lambda sum, x: sum + widen(x, count, x.ndim), total, normal)
        parts.append(part)
        curvatures.append(total.curvature)
        moves.append(FluxMove(move.offset, widen(move.slope, count)))
    flux_move = jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), *moves)
    return Linearization(total, flux_move, paths, tuple(parts), curvatures[0])


def widen(block: Array, count: int, axes: int = 1) -> Array:
    """Adds zeros on the leading axes for the steady sources, on which no track depends."""
    widths = [(0, count - size if axis < axes else 0, 0) for axis, size in enumerate(block.shape)]
    return jax.lax.pad(block, jnp.zeros((), block.dtype), widths)


def _summed(block: Block, basis: Variations, weight: Array) -> tuple[Normal, Array]:
    """Normal equations in the response, the variations and then the block's states or sources;
    and their curvature with each observation's own columns."""
    products = basis.to_values(jnp.concatenate([block.gram, block.coupling], axis=1))
    with_columns, with_states = jnp.split(products, [len(block.gram)], axis=1)
    with_states = with_states @ weight
    curvature = jnp.block(
        [
            [basis.to_values(with_columns.swapaxes(0, 1)) @ weight, with_states],
            [with_states.T, block.states_gram],
        ]
    )
    with_columns = jnp.concatenate([with_columns, block.coupling.swapaxes(0, 1)])
    normal = Normal(
        chi_squared=(block.inner + block.rest) @ weight,
        gradient=with_columns[:, -1] @ weight,
        curvature=curvature,
        scale=jnp.diagonal(curvature),
        decrement=jnp.zeros(()),
        power=(block.brightness + block.rest) @ weight,
    )
    return normal, with_columns[:, basis.local(len(block.gram))]


def _with_sources(block: Block, basis: Variations, weight: Array) -> tuple[Normal, Part]:
    normal, with_local = _summed(block, basis, weight)
    return normal, Part(block, with_local, jnp.zeros((0, 0)), jnp.zeros((len(with_local), 0)))


def _without_states(
    block: Block, basis: Variations, weight: Array, all_fluxes_free: Array
) -> tuple[Normal, Part, FluxMove]:
    whole, with_local = _summed(block, basis, weight)
    values, states = slice(-len(block.states_gram)), slice(-len(block.states_gram), None)
    # The first state stays put when the fluxes can take up its scale.
    moving = ~(all_fluxes_free & (jnp.arange(len(block.states_gram)) == 0))
    eliminate, _ = inverse(block.states_gram * jnp.outer(moving, moving))
    offset = eliminate @ whole.gradient[states]
    slope = -whole.curvature[values, states] @ eliminate
    normal = whole._replace(
        gradient=whole.gradient[values] + slope @ whole.gradient[states],
        curvature=whole.curvature[values, values] + slope @ whole.curvature[states, values],
        scale=whole.scale[values],
        decrement=whole.gradient[states] @ offset,
    )
    of_columns, of_states = jnp.split(block.flux_slope, [len(block.gram)])
    move = FluxMove(
        offset=offset @ of_states - of_columns[-1],
        slope=basis.to_values(of_columns[:, None])[:, 0] + slope @ of_states,
    )
    # χ² above is that of the best fluxes, so it has yet to be earned by the guess's own.
    gain = (of_columns[-1] ** 2 * block.shape_power) @ weight
    normal = normal._replace(
        chi_squared=normal.chi_squared + gain, decrement=normal.decrement + gain
    )
    return normal, Part(block, with_local[values], eliminate, slope), move


def _normalized(
    track: Track, paths: Paths, d_paths: Array, basis: Variations
) -> tuple[Normal, Normalized]:
    columns = jnp.pad(d_paths.reshape(len(d_paths), 16, -1), [(0, 2), (0, 0), (0, 0)])
    found = normalized_block(track, paths, basis.to_values(columns).reshape(-1, *paths.shape))
    power = jnp.sum(track.data**2)
    normal = Normal(
        found.misfit.sum(), found.gradient, found.curvature, found.scale, jnp.zeros(()), power
    )
    return normal, found
