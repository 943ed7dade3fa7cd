"""The signal paths of Table 1."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpolcal.model.algebra import mueller
from jaxpolcal.model.chain import ROTATION, Amplitudes, Chain
from jaxpolcal.model.host import mueller_of
from jaxpolcal.model.measurements import Levels, Setting, Track
from jaxpolcal.model.parameterizations import backend
from jaxpolcal.model.responses import Response

Paths: TypeAlias = Float[Array, "4 4 n"]  # Mueller matrices, with the observations last
Factors: TypeAlias = Float[Array, "factors 4 4 n"]  # in the order in which they act

_RECEPTORS, _RESPONSE = "(receptors)", "(response)"


def product(
    left: Float[Array, "... i k n"], right: Float[Array, "... k j n"]
) -> Float[Array, "... i j n"]:
    """`left @ right` for each of n observations. With those on the last axis, tiny matrices are
    multiplied in vector registers."""
    rank = max(left.ndim, right.ndim)
    left, right = (jax.lax.broadcast_to_rank(x, rank) for x in (left, right))
    return jnp.sum(left[..., None, :] * right[..., None, :, :, :], axis=-3)


def instrument(response: Response, values: Float[Array, " p"], setting: Setting) -> Paths:
    """The response that each observation's signal passes through."""
    parameters = response.unflatten(values)
    each = jax.vmap(partial(mueller_of, response.function, parameters), out_axes=-1)
    if setting.bypass is None:
        return each(setting.coordinates)
    amplifiers = mueller(backend(parameters))[..., None]
    return jnp.where(setting.bypass[None, None], amplifiers, each(setting.coordinates))


def _factors(
    chain: Chain, responses: Paths | None, links: Amplitudes, setting: Setting
) -> dict[str, Paths]:
    """The matrices of the chain, in the order in which they act; as far as the response, if that is
    None. The pulsar's angle holds the parallactic rotation, and the diode's does not."""
    links = {**links, ROTATION: links.get(ROTATION, 0) + setting.angle}
    matrices = partial(chain.matrices, links, at=setting.coordinates)
    found = matrices("sky") | {_RECEPTORS: setting.receptors} | matrices("feed")
    if responses is not None:
        found |= {_RESPONSE: jnp.moveaxis(responses, -1, 0)} | matrices("backend")
    shape = len(setting.angle), 4, 4
    return {name: jnp.moveaxis(jnp.broadcast_to(x, shape), 0, -1) for name, x in found.items()}


def _running(factors: Factors) -> tuple[Paths, Factors]:
    """Their product, and that of those before each one. A loop compiles sooner than its steps."""
    identity = jnp.broadcast_to(jnp.eye(4)[..., None], factors.shape[1:])
    return jax.lax.scan(lambda before, x: (product(x, before), before), identity, factors)


def _stacked(factors: dict[str, Paths]) -> Factors:
    return jnp.stack(list(factors.values()))


def incident(chain: Chain, links: Amplitudes, setting: Setting) -> Paths:
    """Mueller matrices from each source to the response."""
    return _running(_stacked(_factors(chain, None, links, setting)))[0]


def signal_paths(chain: Chain, responses: Paths, links: Amplitudes, setting: Setting) -> Paths:
    """Mueller matrices from each source to the recorded data.

    One expression gives all of Table 1. Drift, and the flux calibrator's own G, γ and φ, are a
    second pair of amplifiers after the response: these commute with the first pair of eq. 18, so γ
    and φ add and the gains multiply, and any other response can have them too.
    """
    return _running(_stacked(_factors(chain, responses, links, setting)))[0]


def differentiated(
    chain: Chain,
    responses: Callable[[Array], Paths],
    values: Float[Array, " p"],
    links: Amplitudes,
    names: Sequence[str],
    setting: Setting,
) -> tuple[Paths, Float[Array, "p+names 4 4 n"]]:
    """The paths, and their derivatives in the response's values and in the named links.

    Each factor is differentiated by itself, and then multiplied by those before and after it. A
    path depends only on its own amplitudes, so one move common to all gives every derivative.
    """
    zero = jnp.zeros_like(setting.angle)
    by_values, response = jax.jacfwd(lambda x: 2 * (responses(x),), has_aux=True)(values)

    def moved(move: Array) -> tuple[Factors, Factors]:
        shifted = {name: links.get(name, zero) + move for name in names}
        found = _factors(chain, response, {**links, **shifted}, setting)
        order.extend(found)
        return 2 * (_stacked(found),)

    def back(after: Paths, step: tuple[Paths, Paths, Paths]) -> tuple[Paths, tuple[Paths, Paths]]:
        factor, slope, before = step
        return product(after, factor), (after, product(after, product(slope, before)))

    order: list[str] = []
    slopes, factors = jax.jacfwd(moved, has_aux=True)(jnp.zeros(()))
    paths, before = _running(factors)
    each: tuple[Factors, Factors]
    _, each = jax.lax.scan(back, before[0], (factors, slopes, before), reverse=True)
    after, by_links = each
    place = order.index(_RESPONSE)
    by_values = product(after[place], product(jnp.moveaxis(by_values, -1, 0), before[place]))
    return paths, jnp.concatenate([by_values, by_links[np.array([*map(order.index, names)])]])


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
