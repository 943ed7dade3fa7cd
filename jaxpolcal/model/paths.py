"""The signal paths of Table 1."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpolcal.model.algebra import mueller, product
from jaxpolcal.model.measurements import Coordinates, Levels, Setting, Track
from jaxpolcal.model.responses import Response, backend

Paths: TypeAlias = Float[Array, "n 4 4"]


class Parameters(NamedTuple):
    """The parameters that observations share. Pulsar states and fluxes are solved apart."""

    response: Any  # the response's own pytree
    variation: Float[Array, " variations"]  # coefficients of `Setting.basis`
    sources: Float[Array, "sources 4"]  # Stokes parameters of the steady sources


def unflatten(response: Response, values: Float[Array, " p"], variations: int) -> Parameters:
    """Flat `values` in the order of the fields of `Parameters`, as that pytree."""
    first = len(response.names)
    last = first + variations
    return Parameters(response.unflatten(values), values[first:last], values[last:].reshape(-1, 4))


def response_matrix(
    function: Callable[..., Array], parameters: Any, at: Coordinates
) -> Float[Array, "4 4"]:
    """The Mueller matrix of a response, whichever kind of matrix it returns."""
    matrix = function(parameters, at)
    return mueller(matrix) if matrix.shape == (2, 2) else matrix


def amplify(
    gain: Array, differential_gain: Array, differential_phase: Array, m: Float[Array, "4 4"]
) -> Float[Array, "4 4"]:
    """The Mueller matrix `m` followed by G B₁(γ) R₁(φ), without complex arithmetic."""
    cosh, sinh = jnp.cosh(2 * differential_gain), jnp.sinh(2 * differential_gain)
    cos, sin = jnp.cos(2 * differential_phase), jnp.sin(2 * differential_phase)
    return gain**2 * jnp.stack(
        [
            cosh * m[0] + sinh * m[1],
            sinh * m[0] + cosh * m[1],
            cos * m[2] + sin * m[3],
            cos * m[3] - sin * m[2],
        ]
    )


def signal_paths(function: Callable[..., Array], parameters: Parameters, setting: Setting) -> Paths:
    """Mueller matrices from each source to the recorded data.

    One expression gives all of Table 1. The pulsar's projection holds the parallactic rotation
    and the diode's does not. Drift, and the flux calibrator's own G, γ and φ, are a second pair
    of amplifiers after the response: these commute with the first pair of eq. 18, so γ and φ add
    and the gains multiply, and any other response can have them too.
    """

    def path(one: Setting) -> Array:
        response = response_matrix(function, parameters.response, one.coordinates)
        if one.bypass is not None:
            response = jnp.where(one.bypass, mueller(backend(parameters.response)), response)
        gain, differential_gain, differential_phase = one.basis @ parameters.variation
        varied = amplify(1 + gain, differential_gain, differential_phase, response)
        return product(varied, one.projection)

    return jax.vmap(path)(setting)


def unimodular(paths: Paths) -> Paths:
    """Mueller matrices divided by |det J|, so that they keep the invariant interval."""
    squared = paths[:, 0, 0] ** 2 - jnp.sum(paths[:, 1:, 0] ** 2, axis=-1)
    return paths * jax.lax.rsqrt(squared)[:, None, None]


def predict_levels(
    levels: Levels, paths: Paths, sources: Float[Array, "sources 4"]
) -> Float[Array, "n 4"]:
    """The model of `levels.data`, at the best flux where that is unknown."""
    model = (paths * (levels.mix @ sources)[:, None, :]).sum(-1)
    white_model = (levels.whitening * model[:, None, :]).sum(-1)
    white_data = (levels.whitening * levels.data[:, None, :]).sum(-1)
    power = (white_model**2).sum(-1)
    flux = (white_model * white_data).sum(-1) / jnp.where(power > 0, power, 1)
    flux = jnp.where(levels.fit_flux, flux, 1) / jnp.where(levels.fractional, model[:, 0], 1)
    return flux[:, None] * model


def predict_matched(track: Track, paths: Paths) -> tuple[Float[Array, "n 4 m"], Float[Array, " n"]]:
    """The model of `track.data` from its template, and its fluxes.

    Each observation is given its best flux and its best small lag, both of which are linear.
    """
    unit = product(track.whitening, paths)
    pulse, slope = (product(unit, states) for states in track.template)

    def along(direction: Array, target: Array) -> Array:
        """How much of `direction` there is in each observation of `target`."""
        power = jnp.sum(direction**2, (1, 2))
        return (jnp.sum(direction * target, (1, 2)) / jnp.where(power > 0, power, 1))[:, None, None]

    best = along(pulse - along(slope, pulse) * slope, track.data)
    flux = jnp.where(track.fit_flux[:, None, None], best, track.flux[:, None, None])
    return flux * pulse + along(slope, track.data - flux * pulse) * slope, flux[:, 0, 0]
