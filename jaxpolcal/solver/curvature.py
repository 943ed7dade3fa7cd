"""One channel's χ², gradient and Gauss–Newton curvature (eqs. 5–8), assembled in blocks.

`jax.jacfwd` differentiates only the signal paths: with respect to the response's parameters, and
to the four changes of each observation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpolcal.model.measurements import Setting, Track
from jaxpolcal.model.paths import Changes, Paths, instrument, signal_paths
from jaxpolcal.model.responses import Response
from jaxpolcal.solver import blocks
from jaxpolcal.solver.blocks import AMPLIFIERS, LOCAL, Block
from jaxpolcal.solver.linear import inverse
from jaxpolcal.solver.normalized import Normalized, normalized_block
from jaxpolcal.solver.problem import Common, Effect, Guess, Problem


class Normal(NamedTuple):
    """Normal equations in a channel's values: curvature · move = descent."""

    chi_squared: Float[Array, ""]
    descent: Float[Array, " p"]  # −½ of the gradient of χ²
    curvature: Float[Array, "p p"]  # ½ of eq. 8
    scale: Float[Array, " p"]  # the curvature's diagonal before elimination
    decrement: Float[Array, ""]  # what χ² would lose by a move in fluxes and states alone
    power: Float[Array, ""]  # χ² of an empty model, which sets the rounding error of χ²


class FluxMove(NamedTuple):
    """The move in the fluxes that goes with a move in the values: offset + move @ slope."""

    offset: Float[Array, " rows"]
    slope: Float[Array, "p rows"]


class Term(NamedTuple):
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
    terms: tuple[Term | Normalized, ...]
    without_tracks: Float[Array, "p p"]  # the curvature of the prior and the levels


def all_settings(problem: Problem) -> Setting:
    return jax.tree.map(lambda *x: jnp.concatenate(x), *(term.setting for term in problem.terms))


def changes_of(
    problem: Problem, common: Common, coefficients: Float[Array, " variations"]
) -> Changes:
    effects = common.effects
    amplifiers = effects[: Effect.FLAT_ROTATION] + jnp.tensordot(coefficients, common.basis, 1)
    rotation = effects[Effect.FLAT_ROTATION] + problem.faraday * effects[Effect.FARADAY_ROTATION]
    return jnp.concatenate([amplifiers, rotation[None]])


def split_values(response: Response, common: Common, values: Array) -> list[Array]:
    """The response's values, the coefficients of the variations, and the sources'."""
    return jnp.split(values, [len(response.names), len(response.names) + len(common.basis)])


def differentiated_paths(
    response: Response, problem: Problem, common: Common, values: Array
) -> tuple[Paths, Float[Array, "response+4 4 4 rows"]]:
    own, coefficients, _ = split_values(response, common, values)
    setting, changes = all_settings(problem), changes_of(problem, common, coefficients)

    def of_response(own: Array) -> tuple[Paths, Paths]:
        responses = instrument(response, own, setting)
        return signal_paths(responses, changes, setting), responses

    # A path depends only on its own changes, so one move common to all gives every derivative.
    def of_changes(move: Float[Array, "4"]) -> tuple[Paths, Paths]:
        paths = signal_paths(responses, changes + move[:, None], setting)
        return paths, paths

    by_response, responses = jax.jacfwd(of_response, has_aux=True)(own)
    by_changes, paths = jax.jacfwd(of_changes, has_aux=True)(jnp.zeros(len(changes)))
    return paths, jnp.concatenate([jnp.moveaxis(x, -1, 0) for x in (by_response, by_changes)])


def to_values(columns: Float[Array, "columns k n"], basis: Float[Array, "variations 3 n"]) -> Array:
    """Anything linear in a block's columns, for the response's values and the variations."""
    varied = jnp.sum(basis[:, :, None] * columns[AMPLIFIERS][None], axis=1)
    return jnp.concatenate([columns[: -LOCAL - 1], varied])


def linearize(response: Response, problem: Problem, common: Common, guess: Guess) -> Linearization:
    """Everything about one channel at one guess, with each track's states at their best."""
    count = len(guess.values)
    *_, sources = split_values(response, common, guess.values)
    paths, d_paths = differentiated_paths(response, problem, common, guess.values)
    offset = guess.prior_mean - guess.values
    total = Normal(
        chi_squared=guess.prior_weight @ offset**2,
        descent=guess.prior_weight * offset,
        curvature=jnp.diag(guess.prior_weight),
        scale=guess.prior_weight,
        decrement=jnp.zeros(()),
        power=jnp.zeros(()),
    )
    terms, moves, curvatures = [], [], []
    for data, rows in zip(problem.terms, problem.slices):
        flux, weight, basis = guess.flux[rows], guess.weight[rows], common.basis[..., rows]
        own = paths[..., rows], d_paths[..., rows]
        move = FluxMove(jnp.zeros_like(flux), jnp.zeros((count, len(flux))))
        term: Term | Normalized
        if not isinstance(data, Track):
            normal, term = _with_sources(
                blocks.levels_block(data, weight, *own, sources), basis, weight
            )
        elif data.weights is not None:
            normal, term = _normalized(data, *own, basis)
        elif data.template is not None:
            normal, term = _with_sources(blocks.matched_block(data, weight, *own), basis, weight)
        else:
            lag = common.effects[Effect.LAG, rows]
            pulse = blocks.reduced_pulse(data, flux, weight, lag, *own, common.denoise)
            block = blocks.track_block(data, flux, weight, pulse)
            normal, term, move = _without_states(block, basis, weight, data.fit_flux.all())
        total = jax.tree.map(lambda sum, x: sum + widen(x, count, x.ndim), total, normal)
        terms.append(term)
        curvatures.append(total.curvature)
        moves.append(FluxMove(move.offset, widen(move.slope, count)))
    flux_move = jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), *moves)
    return Linearization(total, flux_move, paths, tuple(terms), curvatures[0])


def widen(block: Array, count: int, axes: int = 1) -> Array:
    """Adds zeros on the leading axes for the steady sources, on which no track depends."""
    widths = [(0, count - size if axis < axes else 0, 0) for axis, size in enumerate(block.shape)]
    return jax.lax.pad(block, jnp.zeros((), block.dtype), widths)


def _summed(block: Block, basis: Array, weight: Array) -> tuple[Normal, Array]:
    """Normal equations in the response, the variations and then the block's states or sources;
    and their curvature with each observation's own columns."""
    products = to_values(jnp.concatenate([block.gram, block.coupling], axis=1), basis)
    with_columns, with_states = jnp.split(products, [len(block.gram)], axis=1)
    with_states = with_states @ weight
    curvature = jnp.block(
        [
            [to_values(with_columns.swapaxes(0, 1), basis) @ weight, with_states],
            [with_states.T, block.states_gram],
        ]
    )
    with_columns = jnp.concatenate([with_columns, block.coupling.swapaxes(0, 1)])
    normal = Normal(
        chi_squared=(block.inner + block.rest) @ weight,
        descent=with_columns[:, -1] @ weight,
        curvature=curvature,
        scale=jnp.diagonal(curvature),
        decrement=jnp.zeros(()),
        power=(block.brightness + block.rest) @ weight,
    )
    return normal, with_columns[:, -LOCAL - 1 : -1]


def _with_sources(block: Block, basis: Array, weight: Array) -> tuple[Normal, Term]:
    normal, with_local = _summed(block, basis, weight)
    return normal, Term(block, with_local, jnp.zeros((0, 0)), jnp.zeros((len(with_local), 0)))


def _without_states(
    block: Block, basis: Array, weight: Array, all_fluxes_free: Array
) -> tuple[Normal, Term, FluxMove]:
    whole, with_local = _summed(block, basis, weight)
    values, states = slice(-len(block.states_gram)), slice(-len(block.states_gram), None)
    # The first state stays put when the fluxes can take up its scale.
    moving = ~(all_fluxes_free & (jnp.arange(len(block.states_gram)) == 0))
    eliminate, _ = inverse(block.states_gram * jnp.outer(moving, moving))
    offset = eliminate @ whole.descent[states]
    slope = -whole.curvature[values, states] @ eliminate
    normal = whole._replace(
        descent=whole.descent[values] + slope @ whole.descent[states],
        curvature=whole.curvature[values, values] + slope @ whole.curvature[states, values],
        scale=whole.scale[values],
        decrement=whole.descent[states] @ offset,
    )
    of_columns, of_states = jnp.split(block.flux_slope, [len(block.gram)])
    move = FluxMove(
        offset=offset @ of_states - of_columns[-1],
        slope=to_values(of_columns[:, None], basis)[:, 0] + slope @ of_states,
    )
    # χ² above is that of the best fluxes, so it has yet to be earned by the guess's own.
    gain = (of_columns[-1] ** 2 * block.shape_power) @ weight
    normal = normal._replace(
        chi_squared=normal.chi_squared + gain, decrement=normal.decrement + gain
    )
    return normal, Term(block, with_local[values], eliminate, slope), move


def _normalized(
    track: Track, paths: Paths, d_paths: Array, basis: Array
) -> tuple[Normal, Normalized]:
    columns = jnp.pad(d_paths.reshape(len(d_paths), 16, -1), [(0, 2), (0, 0), (0, 0)])
    found = normalized_block(track, paths, to_values(columns, basis).reshape(-1, *paths.shape))
    power = jnp.sum(track.data**2)
    normal = Normal(
        found.misfit.sum(), found.descent, found.curvature, found.scale, jnp.zeros(()), power
    )
    return normal, found
