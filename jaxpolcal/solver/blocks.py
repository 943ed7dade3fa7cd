"""What each kind of measurement adds to the normal equations, given its paths and their Jacobian.

A track is bilinear: data[n, m] = flux[n] · path[n](η) · state[m]. Its states and fluxes are
eliminated from the curvature, which leaves a system the size of the shared parameters η.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpolcal.model.algebra import product
from jaxpolcal.model.measurements import Levels, Track
from jaxpolcal.model.paths import predict_levels, predict_matched, unimodular
from jaxpolcal.solver.linear import inverse, square_root
from jaxpolcal.solver.problem import LevelsFit, TrackFit


class Normal(NamedTuple):
    """Normal equations in η: curvature · step = descent."""

    chi_squared: Array
    descent: Float[Array, " p"]  # −½ of the gradient of χ²
    curvature: Float[Array, "p p"]  # ½ of eq. 8
    scale: Float[Array, " p"]  # the curvature's diagonal before elimination
    decrement: Array  # what χ² would lose by a step in the eliminated parameters alone
    power: Array  # χ² of an empty model, which sets the rounding error of χ²


class FluxStep(NamedTuple):
    """The step in a track's fluxes that goes with a step in η: offset + step @ slope."""

    offset: Float[Array, " n"]
    slope: Float[Array, "p n"]


def plain_normal(residual: Array, jacobian: Array, data: Array) -> Normal:
    """From whitened residuals (k,), the whitened model's Jacobian (p, k) and the whitened data."""
    curvature = jacobian @ jacobian.T
    return Normal(
        chi_squared=residual @ residual,
        descent=jacobian @ residual,
        curvature=curvature,
        scale=jnp.diagonal(curvature),
        decrement=jnp.zeros(()),
        power=jnp.sum(data**2),
    )


def levels_block(
    levels: Levels, paths: Array, d_paths: Array, sources: Array
) -> tuple[Normal, LevelsFit]:
    def whiten(stokes: Array) -> Array:
        return (levels.whitening * stokes[:, None, :]).sum(-1).ravel()

    model, tangent = jax.linearize(
        lambda p, s: predict_levels(levels, p, s.reshape(-1, 4)), paths, sources
    )
    jacobian = jax.vmap(whiten)(
        jax.vmap(tangent)(
            jnp.pad(d_paths, [(0, len(sources)), (0, 0), (0, 0), (0, 0)]),
            jnp.eye(len(d_paths) + len(sources), len(sources), -len(d_paths)),
        )
    )
    normal = plain_normal(whiten(levels.data - model), jacobian, whiten(levels.data))
    return normal, LevelsFit(model, jacobian.reshape(len(jacobian), -1, 4))


def _free(track: Track, paths: Array) -> Array:
    """`paths` without the columns of the Stokes parameters that are held at zero."""
    return paths * jnp.broadcast_to(track.free, paths.shape)


def solve_states(track: Track, flux: Array, paths: Array) -> tuple[Array, Array]:
    """The best states (4, m), and their covariance: (4, 4), or (m, 4, 4) if it differs by state."""
    data = track.data.reshape(4 * len(flux), -1)
    if track.weights is None:
        design = product(flux[:, None, None] * track.whitening, _free(track, paths)).reshape(-1, 4)
        covariance, _ = inverse(design.T @ design)
        return (covariance @ design.T) @ data, covariance
    design, weights = (
        _free(track, unimodular(paths)).reshape(-1, 4),
        track.weights.reshape(data.shape),
    )
    information = (weights**2).T @ (design[:, :, None] * design[:, None, :]).reshape(-1, 16)
    covariance, _ = jax.vmap(inverse)(information.reshape(-1, 4, 4))
    return jnp.einsum("mab,bm->am", covariance, design.T @ (weights * data)), covariance


def track_block(
    track: Track, flux: Array, paths: Array, d_paths: Array, *, denoise: Array
) -> tuple[Normal, FluxStep, TrackFit]:
    if track.template is not None:
        return _known_states(track, paths, d_paths)
    if track.weights is None:
        return _shared_weights(track, flux, paths, d_paths, denoise)
    return _own_weights(track, flux, paths, d_paths)


def _known_states(track: Track, paths: Array, d_paths: Array) -> tuple[Normal, FluxStep, TrackFit]:
    """A template. The model lies among its eight profiles, so the data are projected on those."""
    count, epochs = d_paths.shape[:2]
    profiles = track.template.reshape(8, -1)
    moment = profiles @ profiles.T
    root = square_root(moment)
    data = track.data @ (profiles.T @ (inverse(moment)[0] @ root))
    projected = track._replace(data=data, template=root.reshape(2, 4, 8))
    model, tangent, flux = jax.linearize(partial(predict_matched, projected), paths, has_aux=True)
    power = jnp.sum(track.data**2, (1, 2))
    chi_squared = power + jnp.sum((data - model) ** 2 - data**2, (1, 2))
    normal = plain_normal(
        (data - model).ravel(), jax.vmap(tangent)(d_paths).reshape(count, -1), data
    )
    return (
        normal._replace(chi_squared=chi_squared.sum(), power=power.sum()),
        FluxStep(jnp.zeros(epochs), jnp.zeros((count, epochs))),
        TrackFit(flux, track.template[0], paths, chi_squared),
    )


def _own_weights(
    track: Track, flux: Array, paths: Array, d_paths: Array
) -> tuple[Normal, FluxStep, TrackFit]:
    """The paper's normalized data. Each state has a 4×4 block of its own to eliminate."""
    count, epochs = d_paths.shape[:2]
    states, covariance = solve_states(track, flux, paths)
    paths, tangent = jax.linearize(unimodular, paths)
    d_paths = jax.vmap(tangent)(d_paths).reshape(count, 4 * epochs, 4)
    residual = track.data - track.weights * (paths @ states)
    weights = track.weights.reshape(4 * epochs, -1)

    # Sums over states come first, so that the Jacobian of every value is never formed.
    moments = weights**2 @ (states[:, None] * states[None]).reshape(16, -1).T
    d_moments = product(d_paths[:, :, None], moments.reshape(-1, 4, 4))
    flat = d_paths.reshape(count, -1)
    direct = flat @ d_moments.reshape(count, -1).T
    pairs = (_free(track, paths)).reshape(-1, 1, 4, 1) * d_paths.swapaxes(0, 1)[:, :, None]
    with_states = ((weights**2).T @ pairs.reshape(4 * epochs, -1)).reshape(-1, count, 4, 4)
    with_states = jnp.sum(with_states * states.T[:, None, None], axis=-1)
    eliminated = jnp.einsum("mpa,mqa->pq", product(with_states, covariance), with_states)
    normal = Normal(
        chi_squared=jnp.sum(residual**2),
        descent=flat @ (weights * residual.reshape(weights.shape) @ states.T).ravel(),
        curvature=direct - eliminated,
        scale=jnp.diagonal(direct),
        decrement=jnp.zeros(()),
        power=jnp.sum(track.data**2),
    )
    return (
        normal,
        FluxStep(jnp.zeros(epochs), jnp.zeros((count, epochs))),
        TrackFit(flux, states, paths, jnp.sum(residual**2, (1, 2))),
    )


def _shared_weights(
    track: Track, flux: Array, paths: Array, d_paths: Array, denoise: Array
) -> tuple[Normal, FluxStep, TrackFit]:
    """With one weight matrix for all states, they enter only through two 4×4 moments."""
    count, epochs = d_paths.shape[:2]
    data = track.data.reshape(4 * epochs, -1)
    unit = product(track.whitening, _free(track, paths))
    design = flux[:, None, None] * unit
    d_design = product(flux[:, None, None] * track.whitening, _free(track, d_paths))

    stacked = design.reshape(-1, 4)
    information = stacked.T @ stacked
    states, state_covariance = solve_states(track, flux, paths)
    moment = states @ states.T
    cross_moment = (data @ states.T).reshape(epochs, 4, 4)
    residual_moment = cross_moment - product(design, moment)
    power = jnp.sum(track.data**2, (1, 2))
    chi_squared = power - jnp.sum(design * (cross_moment + residual_moment), (1, 2))

    # Four states with the same moment give the same curvature as all m, so the states count as
    # sixteen more parameters. The first stays put when the fluxes take up their common scale.
    root = square_root(moment - denoise * track.states * state_covariance)
    d_model = (d_design.reshape(-1, 4) @ root).reshape(d_design.shape)
    d_flux = product(unit, root)
    flat = d_model.reshape(count, -1)
    with_states = jnp.einsum("ka,pkb->pab", stacked, d_model.reshape(count, -1, 4))
    with_states = with_states.reshape(count, 16)
    direct = jnp.block(
        [[flat @ flat.T, with_states], [with_states.T, jnp.kron(information, np.eye(4))]]
    )
    descent = jnp.pad(d_design.reshape(count, -1) @ residual_moment.ravel(), (0, 16))

    # The fluxes' own block is diagonal, so eliminating them is linear in the number of epochs.
    with_flux = jnp.concatenate(
        [
            jnp.sum(d_model * d_flux[None], (2, 3)),
            product(design.swapaxes(1, 2), d_flux).reshape(epochs, 16).T,
        ]
    )
    flux_curvature = jnp.sum(d_flux**2, (1, 2))
    fitted = track.fit_flux & (flux_curvature > 0)
    flux_variance = jnp.where(fitted, 1 / jnp.where(fitted, flux_curvature, 1), 0)
    flux_descent = jnp.sum(unit * residual_moment, (1, 2))
    flux_slope = -with_flux * flux_variance[None]
    curvature = direct + flux_slope @ with_flux.T
    descent += flux_slope @ flux_descent

    moving = ~(track.fit_flux.all() & (jnp.arange(16) == 0))
    eliminate, _ = inverse(curvature[count:, count:] * jnp.outer(moving, moving))
    state_offset = eliminate @ descent[count:]
    state_slope = -curvature[:count, count:] @ eliminate
    normal = Normal(
        chi_squared=chi_squared.sum(),
        descent=descent[:count] + state_slope @ descent[count:],
        curvature=curvature[:count, :count] + state_slope @ curvature[count:, :count],
        scale=jnp.diagonal(direct)[:count],
        decrement=flux_descent**2 @ flux_variance + descent[count:] @ state_offset,
        power=power.sum(),
    )
    step = FluxStep(
        flux_descent * flux_variance + state_offset @ flux_slope[count:],
        flux_slope[:count] + state_slope @ flux_slope[count:],
    )
    return normal, step, TrackFit(flux, states, paths, chi_squared)
