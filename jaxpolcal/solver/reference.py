"""The whole residual, written plainly: the reference that the block solver is held against."""

import jax.numpy as jnp
from jax import Array

from jaxpolcal.model.paths import (
    predict_levels,
    predict_matched,
    signal_paths,
    unflatten,
    unimodular,
)
from jaxpolcal.model.responses import Response
from jaxpolcal.solver.blocks import solve_states
from jaxpolcal.solver.problem import Problem


def residual(
    response: Response,
    problem: Problem,
    values: Array,
    fluxes: tuple[Array, ...],
    states: tuple[Array, ...],
) -> Array:
    """(data − model) / σ of one channel, flat. Its sum of squares is eq. 5."""
    levels = problem.levels
    parameters = unflatten(response, values, levels.setting.basis.shape[-1])
    paths = signal_paths(response.function, parameters, levels.setting)
    model = predict_levels(levels, paths, parameters.sources)
    parts = [jnp.einsum("nij,nj->ni", levels.whitening, levels.data - model)]
    for track, flux, state in zip(problem.tracks, fluxes, states):
        paths = signal_paths(response.function, parameters, track.setting)
        if track.template is not None:
            parts.append(track.data - predict_matched(track, paths)[0])
        elif track.weights is None:
            parts.append(track.data - flux[:, None, None] * (track.whitening @ paths @ state))
        else:
            parts.append(track.data - track.weights * (unimodular(paths) @ state))
    parts.append(jnp.sqrt(problem.prior_weight) * (problem.prior_mean - values))
    return jnp.concatenate([part.ravel() for part in parts])


def best_states(response: Response, problem: Problem, values: Array, fluxes: tuple) -> tuple:
    """The states of each track that minimise χ² for these parameters. Differentiable."""
    parameters = unflatten(response, values, problem.levels.setting.basis.shape[-1])
    return tuple(
        solve_states(track, flux, signal_paths(response.function, parameters, track.setting))[0]
        for track, flux in zip(problem.tracks, fluxes)
    )
