"""The paper's normalized data, where each value has a weight and each state is solved alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpolcal.model.measurements import Track
from jaxpolcal.model.paths import Paths, unimodular
from jaxpolcal.solver.blocks import only_free
from jaxpolcal.solver.linear import inverse


class Normalized(NamedTuple):
    misfit: Float[Array, " n"]  # each observation's χ²
    gradient: Float[Array, " p"]
    curvature: Float[Array, "p p"]
    scale: Float[Array, " p"]
    states: Float[Array, "4 m"]
    paths: Paths
    turning: Float[Array, " n"]  # what a radian of rotation would add to each χ²


def _by_value(paths: Float[Array, "*p 4 4 n"]) -> Float[Array, "*p 4n 4"]:
    """A row for each measured Stokes parameter, in the order of the data."""
    return jnp.moveaxis(paths, -1, -3).reshape(*paths.shape[:-3], -1, 4)


def normalized_states(
    track: Track, paths: Paths
) -> tuple[Float[Array, "4 m"], Float[Array, "m 4 4"]]:
    """The states that fit best, and the covariance of each."""
    design = _by_value(only_free(track, unimodular(paths)))
    data, weights = (x.reshape(len(design), -1) for x in (track.data, track.weights))
    information = (weights**2).T @ (design[:, :, None] * design[:, None, :]).reshape(-1, 16)
    covariance, _ = jax.vmap(inverse)(information.reshape(-1, 4, 4))
    return jnp.einsum("mab,bm->am", covariance, design.T @ (weights * data)), covariance


def normalized_block(track: Track, paths: Paths, d_paths: Float[Array, "p 4 4 n"]) -> Normalized:
    count = len(d_paths)
    states, covariance = normalized_states(track, paths)
    paths, tangent = jax.linearize(unimodular, paths)
    d_design = _by_value(jax.vmap(tangent)(d_paths))
    data, weights = (x.reshape(d_design.shape[1], -1) for x in (track.data, track.weights))
    residual = data - weights * (_by_value(paths) @ states)

    # Sums over states come first, so that the Jacobian of every value is never formed.
    moments = weights**2 @ (states[:, None] * states[None]).reshape(16, -1).T
    d_moments = jnp.sum(d_design[..., None] * moments.reshape(1, -1, 4, 4), axis=2)
    flat = d_design.reshape(count, -1)
    direct = flat @ d_moments.reshape(count, -1).T
    pairs = (
        _by_value(only_free(track, paths))[:, None, :, None] * d_design.swapaxes(0, 1)[:, :, None]
    )
    with_states = ((weights**2).T @ pairs.reshape(len(weights), -1)).reshape(-1, count, 4, 4)
    with_states = jnp.sum(with_states * states.T[:, None, None], axis=-1)
    eliminated = jnp.einsum("mpa,mqa->pq", with_states @ covariance, with_states)
    turned = _by_value(paths)[:, 1:3] @ jnp.stack([states[2], -states[1]])
    return Normalized(
        misfit=jnp.sum(residual.reshape(track.data.shape) ** 2, (1, 2)),
        gradient=flat @ (weights * residual @ states.T).ravel(),
        curvature=direct - eliminated,
        scale=jnp.diagonal(direct),
        states=states,
        paths=paths,
        turning=4 * jnp.sum((weights * turned).reshape(track.data.shape) ** 2, (1, 2)),
    )
