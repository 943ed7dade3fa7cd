"""The whole residual, written plainly: the reference that the block solver is held against, and
what implicit derivatives are taken of."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpolcal.model.paths import (
    Paths,
    instrument,
    predict_levels,
    predict_matched,
    signal_paths,
    unimodular,
    whiten,
)
from jaxpolcal.model.responses import Response
from jaxpolcal.solver import blocks
from jaxpolcal.solver.curvature import all_settings, amplitudes_of, lags_of, split_values
from jaxpolcal.solver.normalized import normalized_states
from jaxpolcal.solver.problem import Common, Guess, Problem


def paths_of(response: Response, problem: Problem, common: Common, values: Array) -> Paths:
    own, coefficients, _ = split_values(response, common, values)
    setting, links = all_settings(problem), amplitudes_of(problem, common, coefficients)
    return signal_paths(common.chain, instrument(response, own, setting), links, setting)


def _differences(
    response: Response, problem: Problem, common: Common, guess: Guess, states: tuple[Array, ...]
) -> list[Float[Array, "k n"]]:
    """(data − model) / σ of each part, at a weight of 1."""
    levels, paths = problem.levels, paths_of(response, problem, common, guess.values)
    *_, sources = split_values(response, common, guess.values)
    model = predict_levels(levels, paths[..., problem.slices[0]], sources.reshape(-1, 4))
    parts = [whiten(levels.whitening, levels.data.T[:, None] - model)[:, 0]]
    for track, rows, state in zip(problem.tracks, problem.slices[1:], states):
        data, path = blocks.shifted_data(track, lags_of(common)[rows]), paths[..., rows]
        if track.template is not None:
            model, _ = predict_matched(track, path)
        elif track.weights is not None:
            model = jnp.einsum("nim,ian,am->imn", track.weights, unimodular(path), state)
        else:
            model = jnp.einsum("n,nij,jan,am->imn", guess.flux[rows], track.whitening, path, state)
        parts.append((data - model).reshape(-1, data.shape[-1]))
    return parts


def residual(
    response: Response, problem: Problem, common: Common, guess: Guess, states: tuple[Array, ...]
) -> Float[Array, " values"]:
    """(data − model) / σ of one channel, flat. Its sum of squares is eq. 5."""
    weighted, parts = [], _differences(response, problem, common, guess, states)
    for part, data, rows in zip(parts, problem.parts, problem.slices):
        if outside := getattr(data, "outside", None):
            part = jnp.concatenate([part, jnp.sqrt(outside.power)[None]])
        weighted.append((part * jnp.sqrt(guess.weight[rows])[None]).T.ravel())
    prior = jnp.sqrt(guess.prior_weight) * (guess.prior_mean - guess.values)
    return jnp.concatenate([*weighted, prior])


def chi_squared(response: Response, problem: Problem, common: Common, guess: Guess) -> Array:
    """The part of eq. 5 that the fit can change, at the best states. Having no square roots, it is
    differentiable at a weight of zero."""
    states = best_states(response, problem, common, guess)
    parts = _differences(response, problem, common, guess, states)
    misfit = jnp.concatenate([jnp.sum(part**2, axis=0) for part in parts])
    return misfit @ guess.weight + guess.prior_weight @ (guess.prior_mean - guess.values) ** 2


def best_states(
    response: Response, problem: Problem, common: Common, guess: Guess
) -> tuple[Float[Array, "4 m"], ...]:
    """The states of each track that minimize χ² at this guess. Differentiable."""
    paths, found = paths_of(response, problem, common, guess.values), []
    for track, rows in zip(problem.tracks, problem.slices[1:]):
        if track.weights is None:
            data = blocks.shifted_data(track, lags_of(common)[rows])
            unit = whiten(track.whitening, blocks.only_free(track, paths[..., rows]))
            states, _ = blocks.best_states(track, data, unit, guess.flux[rows], guess.weight[rows])
        else:
            states, _ = normalized_states(track, paths[..., rows])
        found.append(states)
    return tuple(found)
