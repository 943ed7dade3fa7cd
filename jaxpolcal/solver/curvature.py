"""χ² with its gradient and Gauss–Newton curvature (eqs. 5–8), assembled in blocks.

Only the signal paths are differentiated, and only with respect to the instrument's few parameters.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpolcal.model.paths import signal_paths, unflatten
from jaxpolcal.model.responses import Response
from jaxpolcal.solver.blocks import FluxStep, Normal, levels_block, plain_normal, track_block
from jaxpolcal.solver.problem import LevelsFit, Problem, TrackFit


class Linearization(NamedTuple):
    normal: Normal
    flux_steps: tuple[FluxStep, ...]
    tracks: tuple[TrackFit, ...]
    levels: LevelsFit
    mueller: Float[Array, "4 4"]
    mueller_jacobian: Float[Array, "p 4 4"]


def linearize(
    response: Response, problem: Problem, values: Array, fluxes: tuple[Array, ...], denoise: Any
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
        widths = [(0, len(sources) if axis < axes else 0, 0) for axis in range(block.ndim)]
        return jax.lax.pad(block, jnp.zeros((), block.dtype), widths)

    normal, levels = levels_block(problem.levels, level_paths, d_level_paths, sources)
    root = jnp.sqrt(problem.prior_weight)
    prior = plain_normal(root * (problem.prior_mean - values), jnp.diag(root), 0 * root)
    normal = jax.tree.map(jnp.add, normal, prior)
    steps, fits = [], []
    for track, flux, own, d_own in zip(problem.tracks, fluxes, track_paths, d_track_paths):
        block, step, fit = track_block(track, flux, own, d_own, denoise=denoise)
        normal = jax.tree.map(lambda total, x: total + widen(x, x.ndim), normal, block)
        steps.append(FluxStep(step.offset, widen(step.slope)))
        fits.append(fit._replace(d_paths=d_own))
    return Linearization(
        normal, tuple(steps), tuple(fits), levels, reference[0], widen(d_reference[:, 0])
    )
