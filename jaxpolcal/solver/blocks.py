"""What each kind of measurement says in each observation, given its paths and their Jacobian.

A track is bilinear: data[n, m] = flux[n] · path[n] · state[m]. Each flux is eliminated here, in its
own observation. The states are left as 16 more parameters, for `curvature` to eliminate.

Derivatives come in the order of `d_paths`: the response's parameters, then some links of the chain.
Every block adds a column for the lag, and then one that is the residual itself.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpolcal.model.measurements import Levels, Track
from jaxpolcal.model.paths import Paths, predict_levels, predict_matched, product, whiten
from jaxpolcal.solver.linear import inverse, positive_difference, reciprocal, square_root

LAG, RESIDUAL = -2, -1  # a block's last columns


class Block(NamedTuple):
    """Inner products of the whitened columns of each observation, at a weight of 1."""

    gram: Float[Array, "columns columns n"]
    coupling: Float[Array, "columns s n"]  # with the columns of the s states, or of the sources
    states_gram: Float[Array, "s s"]  # of those, summed with the observations' weights
    residual: Float[Array, "k n"]
    values: Float[Array, " n"]  # degrees of freedom in the residual; 0 where flagged
    rest: Float[Array, " n"]  # χ² of the data outside these values
    rest_values: Float[Array, " n"]
    shape_power: Float[Array, " n"]  # the whitened power of the model at unit flux
    # The best flux moves by flux_slope @ (a move in each column, then in each state), where the
    # residual's column counts as a move of −1.
    flux: Float[Array, " n"]
    flux_slope: Float[Array, "columns+s n"]
    states: Float[Array, "4 m"]  # for levels, their model
    noisiness: Float[Array, ""]  # the share of noise in the states' moments
    lag_rest: Float[Array, "2 n"] | None = None  # as in `Pulse`; `gram` includes it
    # The columns themselves, and those of the sources. Only levels keep them.
    columns: Float[Array, "columns k n"] | None = None
    source_columns: Float[Array, "s k n"] | None = None

    @property
    def brightness(self) -> Float[Array, " n"]:
        return self.flux**2 * self.shape_power

    @property
    def inner(self) -> Float[Array, " n"]:
        """χ² of the residual."""
        return jnp.sum(self.residual**2, axis=0)


class Pulse(NamedTuple):
    """A track reduced to four states that have the moments of all m, and so the same curvature."""

    states: Float[Array, "4 m"]
    noisiness: Float[Array, ""]
    unit: Paths  # the whitened paths
    columns: Float[Array, "columns 4 4 n"]
    shape: Float[Array, "4 4 n"]  # the whitened model at unit flux
    rest: Float[Array, " n"]
    lag_rest: Float[Array, "2 n"]  # the lag's products with itself and with the data, in the rest


def inner_products(
    left: Float[Array, "a k n"], right: Float[Array, "b k n"]
) -> Float[Array, "a b n"]:
    return jnp.sum(left[:, None] * right[None], axis=2)


def _flat(columns: Float[Array, "... 4 k n"]) -> Float[Array, "... 4k n"]:
    return columns.reshape(*columns.shape[:-3], -1, columns.shape[-1])


def usable(part: Levels | Track) -> Array:
    return jnp.any(part.whitening != 0, axis=(1, 2))


def _explicit(columns: Array, sources: Array, weight: Array, **fields: Array) -> Block:
    """A block from flat columns, out of which any flux is already projected."""
    count, zero = len(columns) + len(sources), jnp.zeros_like(weight)
    defaults = {"rest": zero, "rest_values": zero, "flux": zero + 1, "noisiness": jnp.zeros(())}
    return Block(
        gram=inner_products(columns, columns),
        coupling=inner_products(columns, sources),
        states_gram=jnp.einsum("akn,bkn->ab", sources * weight[None, None], sources),
        residual=columns[-1],
        flux_slope=jnp.zeros((count, len(weight))),
        **defaults | fields,
    )


def _columns(jacobian: Array, residual: Array) -> Array:
    """Flat columns for a part that has no lag."""
    return _flat(jnp.concatenate([jacobian, jnp.zeros_like(residual)[None], residual[None]]))


def levels_block(
    levels: Levels, weight: Array, paths: Paths, d_paths: Array, sources: Float[Array, " s"]
) -> Block:
    def whitened(paths: Paths, sources: Array) -> tuple[Array, Array]:
        model = predict_levels(levels, paths, sources.reshape(-1, 4))
        return whiten(levels.whitening, model), model

    white, tangent, model = jax.linearize(whitened, paths, sources, has_aux=True)
    count = len(d_paths)
    jacobian = jax.vmap(tangent)(
        jnp.pad(d_paths, [(0, len(sources)), (0, 0), (0, 0), (0, 0)]),
        jnp.eye(count + len(sources), len(sources), -count),
    )
    residual = whiten(levels.whitening, levels.data.T[:, None]) - white
    measured = jnp.any(levels.whitening != 0, axis=2).sum(1)
    columns, of_sources = _columns(jacobian[:count], residual), jacobian[count:, :, 0]
    block = _explicit(
        columns,
        of_sources,
        weight,
        values=jnp.maximum(measured - levels.fit_flux, 0.0),
        shape_power=jnp.sum(white**2, (0, 1)),
        states=model[:, 0],
    )
    return block._replace(columns=columns, source_columns=of_sources)


def matched_columns(track: Track, paths: Paths, d_paths: Array) -> tuple[Array, Array, Array]:
    """The flat columns of a track whose states are known, its model and its fluxes."""
    model, tangent, flux = jax.linearize(partial(predict_matched, track), paths, has_aux=True)
    residual = jnp.moveaxis(track.data, 0, -1) - model
    return _columns(jax.vmap(tangent)(d_paths), residual), model, flux


def matched_block(track: Track, weight: Array, paths: Paths, d_paths: Array) -> Block:
    assert track.outside is not None
    columns, model, flux = matched_columns(track, paths, d_paths)
    return _explicit(
        columns,
        columns[:0],
        weight,
        values=usable(track) * (columns.shape[1] - 1.0 - track.fit_flux),
        rest=track.outside.power,
        rest_values=usable(track) * 4.0 * track.outside.values,
        shape_power=jnp.sum(model**2, (0, 1)) * reciprocal(flux**2),
        flux=flux,
        states=track.template[0],
    )


def only_free(track: Track, paths: Array) -> Array:
    """`paths` without the columns of the Stokes parameters that are held at zero."""
    return paths * jnp.broadcast_to(jnp.asarray(track.free)[:, None], paths.shape)


def shifted_data(track: Track, lag: Float[Array, " n"]) -> Float[Array, "4 m n"]:
    """The data with each pulse moved earlier by its small lag."""
    data = jnp.moveaxis(track.data, 0, -1)
    if track.outside is None:
        return data
    return data + lag[None, None] * jnp.einsum("imn,mk->ikn", data, track.outside.slope)


def best_states(
    track: Track, data: Array, unit: Paths, flux: Array, weight: Array
) -> tuple[Float[Array, "4 m"], Float[Array, "4 4"]]:
    """The states that fit best, and the covariance of each."""
    weighted = unit * (weight * flux)[None, None]
    covariance, _ = inverse(jnp.einsum("ian,ibn->ab", weighted, unit * flux[None, None]))
    fitted = jnp.arange(data.shape[1]) < track.states
    return covariance @ jnp.einsum("ian,imn->am", weighted, data) * fitted[None], covariance


def reduced_pulse(
    track: Track,
    flux: Array,
    weight: Array,
    lag: Array,
    paths: Paths,
    d_paths: Array,
    denoise: Array,
) -> Pulse:
    """Noise in faint states inflates their moments, and so the curvature. `denoise` takes it out,
    and then only the curvature has a meaning."""
    data, unit = shifted_data(track, lag), whiten(track.whitening, only_free(track, paths))
    states, covariance = best_states(track, data, unit, flux, weight)
    moment, noise = states @ states.T, track.states * covariance
    signal = jax.lax.cond(denoise, positive_difference, lambda whole, _: whole, moment, noise)
    root, (per_moment, _) = square_root(signal), inverse(moment)
    profiles = root.T @ per_moment @ states  # orthonormal, and root @ profiles is the states

    slope = jnp.zeros_like(states) if track.outside is None else -states @ track.outside.slope
    slope_inside = slope @ profiles.T
    slope_outside = slope - slope_inside @ profiles
    along, along_slope = jnp.einsum("imn,skm->sikn", data, jnp.stack([profiles, slope_outside]))
    design, shape = unit * flux[None, None], product(unit, root[..., None])
    d_model = whiten(
        track.whitening * flux[:, None, None], product(only_free(track, d_paths), root[..., None])
    )
    of_lag, residual = product(design, slope_inside[..., None]), along - flux[None, None] * shape
    lag_power = product(design, (slope_outside @ slope_outside.T)[..., None])
    outside = 0 if track.outside is None else track.outside.power
    return Pulse(
        states=states,
        noisiness=jnp.sum(per_moment * noise),
        unit=unit,
        columns=jnp.concatenate([d_model, of_lag[None], residual[None]]),
        shape=shape,
        rest=jnp.sum(data**2, (0, 1)) - jnp.sum(along**2, (0, 1)) + outside,
        lag_rest=jnp.sum(design[None] * jnp.stack([lag_power, along_slope]), (1, 2)),
    )


def lag_products(lag_rest: Float[Array, "2 n"]) -> Float[Array, "2 2 n"]:
    """What the rest of a pulse adds to the inner products of the lag and the residual."""
    power, gradient = lag_rest
    return jnp.array([[power, gradient], [gradient, 0 * power]])


def track_block(track: Track, flux: Array, weight: Array, pulse: Pulse) -> Block:
    columns = jnp.concatenate([pulse.columns, pulse.shape[None]])
    design = pulse.unit * flux[None, None]
    gram = inner_products(_flat(columns), _flat(columns))
    coupling = _flat(product(design.swapaxes(0, 1), columns))
    gram = gram.at[LAG - 1 : -1, LAG - 1 : -1].add(lag_products(pulse.lag_rest))

    # The last column is the flux's own.
    power, with_flux, states_with_flux = gram[-1, -1], gram[:-1, -1], coupling[-1]
    variance = jnp.where(track.fit_flux, reciprocal(power), 0)[None]
    slope, states_slope = -with_flux * variance, -states_with_flux * variance
    information = jnp.einsum("ian,ibn->ab", design * weight[None, None], design)
    outside = (
        track.data.shape[-1]
        if track.outside is None
        else track.outside.values + track.data.shape[-1]
    )
    inside = 4.0 * jnp.minimum(track.states, jnp.count_nonzero(jnp.asarray(track.free)))
    return Block(
        gram=gram[:-1, :-1] + slope[:, None] * with_flux[None],
        coupling=coupling[:-1] + slope[:, None] * states_with_flux[None],
        states_gram=jnp.kron(information, jnp.eye(4))
        + (states_slope * weight[None]) @ states_with_flux.T,
        residual=_flat(pulse.columns[-1] + slope[-1][None, None] * pulse.shape),
        values=usable(track) * jnp.maximum(inside - track.fit_flux, 0),
        rest=pulse.rest,
        rest_values=usable(track) * (4 * outside - inside),
        shape_power=power,
        flux=flux,
        flux_slope=jnp.concatenate([slope, states_slope]),
        states=pulse.states,
        noisiness=pulse.noisiness,
        lag_rest=pulse.lag_rest,
    )
