"""The signal paths of Table 1."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpolcal.model.algebra import mueller
from jaxpolcal.model.measurements import Circumstances, Coordinates, Levels, Setting, Track
from jaxpolcal.model.parameterizations import backend
from jaxpolcal.model.responses import Response

Paths: TypeAlias = Float[Array, "4 4 n"]  # Mueller matrices, with the observations last
# What differs from one observation to the next: G/G₀ − 1, γ, φ, and the sky's rotation.
Changes: TypeAlias = Float[Array, "4 n"]


def product(
    left: Float[Array, "... i k n"], right: Float[Array, "... k j n"]
) -> Float[Array, "... i j n"]:
    """`left @ right` for each of n observations. With those on the last axis, tiny matrices are
    multiplied in vector registers."""
    rank = max(left.ndim, right.ndim)
    left, right = (jax.lax.broadcast_to_rank(x, rank) for x in (left, right))
    terms = [left[..., :, k, None, :] * right[..., None, k, :, :] for k in range(left.shape[-2])]
    return sum(terms[1:], terms[0])


def response_matrix(
    function: Callable[..., Array], parameters: Any, at: Circumstances
) -> Float[Array, "4 4"]:
    """The Mueller matrix of a response, whichever kind of matrix it returns."""
    matrix = function(parameters, Coordinates(*at))
    return mueller(matrix) if matrix.shape == (2, 2) else matrix


def instrument(response: Response, values: Float[Array, " p"], setting: Setting) -> Paths:
    """The response that each observation's signal passes through."""
    parameters = response.unflatten(values)
    matrices = jax.vmap(partial(response_matrix, response.function, parameters), out_axes=-1)
    if setting.bypass is None:
        return matrices(setting.coordinates)
    amplifiers = mueller(backend(parameters))[..., None]
    return jnp.where(setting.bypass[None, None], amplifiers, matrices(setting.coordinates))


def amplify(gain: Array, differential_gain: Array, differential_phase: Array, m: Paths) -> Paths:
    """The Mueller matrices `m` followed by G B₁(γ) R₁(φ), without complex arithmetic."""
    power, boost, turn = gain[None] ** 2, 2 * differential_gain[None], 2 * differential_phase[None]
    cosh, sinh, cos, sin = (
        power * x for x in (jnp.cosh(boost), jnp.sinh(boost), jnp.cos(turn), jnp.sin(turn))
    )
    return jnp.stack(
        [
            cosh * m[0] + sinh * m[1],
            sinh * m[0] + cosh * m[1],
            cos * m[2] + sin * m[3],
            cos * m[3] - sin * m[2],
        ]
    )


def turn(m: Paths, angle: Float[Array, " n"]) -> Paths:
    """The Mueller matrices `m`, after a rotation by `angle` about the line of sight."""
    cos, sin = jnp.cos(2 * angle)[None], jnp.sin(2 * angle)[None]
    i, q, u, v = m.swapaxes(0, 1)
    return jnp.stack([i, cos * q - sin * u, sin * q + cos * u, v], axis=1)


def signal_paths(responses: Paths, changes: Changes, setting: Setting) -> Paths:
    """Mueller matrices from each source to the recorded data.

    One expression gives all of Table 1. The pulsar's angle holds the parallactic rotation and the
    diode's does not. Drift, and the flux calibrator's own G, γ and φ, are a second pair of
    amplifiers after the response: these commute with the first pair of eq. 18, so γ and φ add
    and the gains multiply, and any other response can have them too.
    """
    gain, differential_gain, differential_phase, sky_rotation = changes
    feed = product(responses, jnp.moveaxis(setting.receptors, 0, -1))
    turned = turn(feed, setting.angle + sky_rotation)
    return amplify(1 + gain, differential_gain, differential_phase, turned)


def unimodular(paths: Paths) -> Paths:
    """Mueller matrices divided by |det J|, so that they keep the invariant interval."""
    squared = paths[0, 0] ** 2 - jnp.sum(paths[1:, 0] ** 2, axis=0)
    return paths * jax.lax.rsqrt(squared)[None, None]


def whiten(
    whitening: Float[Array, "n 4 4"], values: Float[Array, "4 k n"]
) -> Float[Array, "4 k n"]:
    return product(jnp.moveaxis(whitening, 0, -1), values)


def _along(
    direction: Float[Array, "4 k n"], target: Float[Array, "4 k n"]
) -> Float[Array, "1 1 n"]:
    """How much of `direction` there is in each observation of `target`."""
    power = jnp.sum(direction**2, (0, 1), keepdims=True)
    return jnp.sum(direction * target, (0, 1), keepdims=True) / jnp.where(power > 0, power, 1)


def predict_levels(
    levels: Levels, paths: Paths, sources: Float[Array, "sources 4"]
) -> Float[Array, "4 1 n"]:
    """The model of `levels.data`, at the best flux where that is unknown."""
    model = product(paths, (levels.mix @ sources).T[:, None])
    best = _along(whiten(levels.whitening, model), whiten(levels.whitening, levels.data.T[:, None]))
    flux = jnp.where(levels.fit_flux[None, None], best, 1)
    return flux / jnp.where(levels.fractional, model[:1], 1) * model


def predict_matched(track: Track, paths: Paths) -> tuple[Float[Array, "4 m n"], Float[Array, " n"]]:
    """The model of `track.data` from its template, and its fluxes.

    Each observation is given its best flux and its best small lag, both of which are linear.
    """
    unit, data = whiten(track.whitening, paths), jnp.moveaxis(track.data, 0, -1)
    pulse, slope = (product(unit, states[..., None]) for states in track.template)
    best = _along(pulse - _along(slope, pulse) * slope, data)
    flux = jnp.where(track.fit_flux[None, None], best, track.flux[None, None])
    return flux * pulse + _along(slope, data - flux * pulse) * slope, flux[0, 0]
