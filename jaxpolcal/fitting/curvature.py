"""χ² with its gradient and Gauss–Newton curvature (eqs. 5–8), assembled in blocks.

A track is bilinear: data[n, m] = flux[n] · path[n](η) · state[m]. Only the paths are
differentiated, with respect to the few shared parameters η. States and fluxes are then
eliminated from the curvature, which leaves a system the size of η.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpolcal.fitting.linear import inverse, square_root
from jaxpolcal.fitting.problem import Problem, TrackFit
from jaxpolcal.measurements import Levels, Track
from jaxpolcal.model.algebra import product
from jaxpolcal.model.paths import predict_levels, signal_paths, unflatten
from jaxpolcal.model.responses import Response


class Normal(NamedTuple):
    """Normal equations in η: curvature · step = descent."""

    chi_squared: Array
    descent: Array  # (p,) −½ of the gradient of χ²
    curvature: Array  # (p, p) ½ of eq. 8
    scale: Array  # (p,) the curvature's diagonal before elimination
    decrement: Array  # what χ² would lose by a step in the eliminated parameters alone
    power: Array  # χ² of an empty model, which sets the rounding error of χ²


class FluxStep(NamedTuple):
    """The step in a track's fluxes that goes with a step in η: offset + step @ slope."""

    offset: Array  # (n,)
    slope: Array  # (p, n)


class Linearization(NamedTuple):
    normal: Normal
    flux_steps: tuple[FluxStep, ...]
    tracks: tuple[TrackFit, ...]
    levels: Array
    mueller: Array
    mueller_jacobian: Array


def linearize(
    response: Response, problem: Problem, values: Array, fluxes: tuple[Array, ...], denoise: Array
) -> Linearization:
    """Everything about the problem at one point, with each track's states at their best.

    Noise in faint states inflates Σ state stateᵀ and so the curvature; `denoise` takes it out.
    """
    settings = [problem.reference, problem.levels.setting, *(t.setting for t in problem.tracks)]
    setting = jax.tree.map(lambda *parts: jnp.concatenate(parts), *settings)
    variations = setting.basis.shape[-1]
    instrument, sources = jnp.split(values, [len(response.names) + variations])

    def paths_of(instrument: Array) -> tuple[Array, Array]:
        paths = signal_paths(
            response.function, unflatten(response, instrument, variations), setting
        )
        return paths, paths

    jacobian, paths = jax.jacfwd(paths_of, has_aux=True)(instrument)
    edges = np.cumsum([len(s.projection) for s in settings])[:-1]
    reference, level_paths, *track_paths = jnp.split(paths, edges)
    d_reference, d_level_paths, *d_track_paths = jnp.split(jnp.moveaxis(jacobian, -1, 0), edges, 1)

    def widen(block: Array, axes: int = 1) -> Array:
        """Adds zeros for the steady sources, on which no path depends."""
        widths = [(0, len(sources) * (axis < axes), 0) for axis in range(block.ndim)]
        return jax.lax.pad(block, jnp.zeros((), block.dtype), widths)

    normal, levels = _levels_block(problem.levels, level_paths, d_level_paths, sources)
    steps, fits = [], []
    for arguments in zip(problem.tracks, fluxes, track_paths, d_track_paths):
        block, step, fit = _track_block(*arguments, denoise)
        normal = jax.tree.map(lambda total, x: total + widen(x, x.ndim), normal, block)
        steps.append(FluxStep(step.offset, widen(step.slope)))
        fits.append(fit)
    return Linearization(
        normal, tuple(steps), tuple(fits), levels, reference[0], widen(d_reference[:, 0])
    )


def _levels_block(
    levels: Levels, paths: Array, d_paths: Array, sources: Array
) -> tuple[Normal, Array]:
    def whiten(stokes: Array) -> Array:
        return (levels.whitening * stokes[..., None, :]).sum(-1).reshape(*stokes.shape[:-2], -1)

    model, tangent = jax.linearize(
        lambda p, s: predict_levels(levels, p, s.reshape(-1, 4)), paths, sources
    )
    jacobian = whiten(
        jax.vmap(tangent)(
            jnp.pad(d_paths, [(0, len(sources)), (0, 0), (0, 0), (0, 0)]),
            jnp.eye(len(d_paths) + len(sources), len(sources), -len(d_paths)),
        )
    )
    residual = whiten(levels.data - model)
    curvature = jacobian @ jacobian.T
    normal = Normal(
        chi_squared=residual @ residual,
        descent=jacobian @ residual,
        curvature=curvature,
        scale=jnp.diagonal(curvature),
        decrement=jnp.zeros(()),
        power=jnp.sum(whiten(levels.data) ** 2),
    )
    return normal, model


def _track_block(
    track: Track, flux: Array, paths: Array, d_paths: Array, denoise: Array
) -> tuple[Normal, FluxStep, TrackFit]:
    """With one weight matrix for all states, they enter only through two 4×4 moments."""
    count, epochs = d_paths.shape[:2]
    data = track.data.reshape(4 * epochs, -1)
    unit = product(track.whitening, paths * track.free)
    design = flux[:, None, None] * unit
    d_design = product(flux[:, None, None] * track.whitening, d_paths * track.free)

    stacked = design.reshape(-1, 4)
    information = stacked.T @ stacked
    state_covariance, _ = inverse(information)
    states = state_covariance @ (stacked.T @ data)
    moment = states @ states.T
    cross_moment = (data @ states.T).reshape(epochs, 4, 4)
    residual_moment = cross_moment - product(design, moment)
    power = jnp.sum(track.data**2, (1, 2))
    chi_squared = power - jnp.sum(design * (cross_moment + residual_moment), (1, 2))

    # Four states with the same moment give the same curvature as all m, so the states count as
    # sixteen more parameters. The first stays put when the fluxes take up their common scale.
    root = square_root(moment - denoise * track.states * state_covariance)
    d_model = product(d_design, root)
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
            jnp.sum(d_model * d_flux, (2, 3)),
            product(design.swapaxes(1, 2), d_flux).reshape(epochs, 16).T,
        ]
    )
    flux_curvature = jnp.sum(d_flux**2, (1, 2))
    fitted = track.fit_flux & (flux_curvature > 0)
    flux_variance = jnp.where(fitted, 1 / jnp.where(fitted, flux_curvature, 1), 0)
    flux_descent = jnp.sum(unit * residual_moment, (1, 2))
    flux_slope = -with_flux * flux_variance
    curvature = direct + flux_slope @ with_flux.T
    descent += flux_slope @ flux_descent

    moving = ~(track.fit_flux & (jnp.arange(16) == 0))
    eliminate, _ = inverse(curvature[count:, count:] * moving * moving[:, None])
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
