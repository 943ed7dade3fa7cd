"""What a pulsar's own noise and jitter add to the variance of a channel's gradient.

They have the same pattern in every observation, when seen in the frame of the source. So the
covariance of the residuals is pooled over the track, and its excess over the radiometer's is
believed as far as it stands out from chance. This is a program of its own, which only a run that
shows such an excess has to compile.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpolcal.model.measurements import Track
from jaxpolcal.model.paths import Paths, product, whiten
from jaxpolcal.model.responses import Response
from jaxpolcal.solver import blocks
from jaxpolcal.solver.channels import in_groups
from jaxpolcal.solver.curvature import Variations, differentiated_paths, lags_of, widen
from jaxpolcal.solver.linear import inverse, reciprocal, square_root
from jaxpolcal.solver.problem import Common, Guess, Problem
from jaxpolcal.solver.weights import FEWEST

_DIMENSIONS = 6  # in which an observation typically informs the response
_DOUBTFUL = 1.2  # σ below which an excess is not believed; it is in full from 1σ above this
_SERIES = (1, 1 / 2, 3 / 8, 5 / 16, 35 / 128)  # of (1 − x)^−½, which stays finite as x nears 1


def extra_variance(
    response: Response,
    group: int,
    common: Common,
    problems: Problem,
    guesses: Guess,
    covariance: Array,
) -> Float[Array, "channels p p"]:
    """`covariance` is each channel's, for radiometer noise."""
    each = jax.vmap(partial(_channel, response, common))
    _, extra = in_groups(
        lambda _, *parts: (None, each(*parts)), group, None, problems, guesses, covariance
    )
    return extra


def _channel(
    response: Response, common: Common, problem: Problem, guess: Guess, covariance: Array
) -> Array:
    paths, d_paths = differentiated_paths(response, problem, common, guess.values)
    count, total = len(guess.values), jnp.zeros_like(covariance)
    for track, rows in zip(problem.tracks, problem.slices[1:]):
        weight = guess.weight[rows] * blocks.usable(track)
        lag, flux = lags_of(common)[rows], guess.flux[rows]
        columns, states = _columns(track, flux, weight, lag, paths[..., rows], d_paths[..., rows])
        columns, states = (x * jnp.sqrt(weight)[None, None] for x in (columns, states))
        jacobian = Variations(common.basis[..., rows]).to_values(columns)
        own = slice(len(jacobian))
        extra = _excess(jacobian, states, columns[-1], weight, covariance[own, own])
        total += widen(extra, count, axes=2)
    return total


def _columns(
    track: Track, flux: Array, weight: Array, lag: Array, paths: Paths, d_paths: Array
) -> tuple[Float[Array, "columns k n"], Float[Array, "s k n"]]:
    """A track's columns and its states', in the source's frame, and with the flux projected out."""
    unit = whiten(track.whitening, paths)
    gram = jnp.einsum("ian,ibn->nab", unit, unit)
    to_frame = jax.vmap(lambda x: square_root(x).T @ inverse(x)[0])(gram)
    frame = product(jnp.moveaxis(to_frame, 0, -1), unit.swapaxes(0, 1))
    if track.template is not None:
        flat, _, _ = blocks.matched_columns(track, paths, d_paths)
        columns = product(frame, flat.reshape(len(flat), 4, -1, len(flux))).reshape(flat.shape)
        return columns, columns[:0]
    pulse = blocks.reduced_pulse(track, flux, weight, lag, paths, d_paths, jnp.array(False))
    states = product(pulse.unit * flux[None, None], jnp.eye(16).reshape(16, 4, 4, 1))
    everything = jnp.concatenate([pulse.shape[None], pulse.columns, states])
    everything = product(frame, everything).reshape(len(everything), 16, -1)
    shape, others = everything[:1], everything[1:]
    share = (
        blocks.inner_products(others, shape)
        * (track.fit_flux * reciprocal(jnp.sum(shape**2, (0, 1))))[None, None]
    )
    others -= share * shape
    return others[:-16], others[-16:]


def _excess(
    jacobian: Array, states: Array, residual: Array, weight: Array, covariance: Array
) -> Array:
    size = len(residual)
    leverage = jnp.zeros_like(weight)
    if len(states):
        states_inverse, _ = inverse(jnp.einsum("akn,bkn->ab", states, states))
        dual = jnp.tensordot(states_inverse, states, 1)
        jacobian -= jnp.tensordot(jnp.einsum("pkn,skn->ps", jacobian, states), dual, 1)
        leverage = jnp.sum(states * dual, (0, 1)) / (size - 1)
    response = jnp.tensordot(covariance, jacobian, 1)
    influence = jnp.maximum(jnp.sum(response * jacobian, (0, 1)), 0)
    share = influence * reciprocal(influence.sum())

    # The fit has absorbed part of the noise, and most in the directions that matter.
    absorbed = (share @ leverage) * jnp.eye(size) + jnp.einsum(
        "pkn,pln->kl", response * share[None, None], jacobian
    )
    restore = jnp.zeros_like(absorbed)
    for coefficient in reversed(_SERIES):
        restore = restore @ absorbed + coefficient * jnp.eye(size)
    residual = restore @ residual * jnp.sqrt(share)[None]
    # An error bar from few observations is itself uncertain, as with Student's t.
    scarcity = share @ share
    pooled = residual @ residual.T * (1 + scarcity) - jnp.eye(size)
    extra = jnp.einsum("pkn,kl,qln->pq", jacobian, pooled, jacobian)

    excess = jnp.sum(extra * covariance) * reciprocal(influence.sum())
    sigmas = excess * reciprocal(jnp.sqrt(2 * scarcity / _DIMENSIONS))
    weighed_down = jnp.any((weight > 0) & (weight < 1))
    belief = jnp.where(weighed_down, 1, jnp.clip(sigmas - _DOUBTFUL, 0, 1))
    return belief * (jnp.count_nonzero(weight) >= FEWEST) * extra
