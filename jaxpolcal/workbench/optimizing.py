"""Runs an optax optimizer on parameters that a band's curvature has decorrelated."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxpolcal.arrays import or_one
from jaxpolcal.solver.step import Step, diagonal, times


class Scales(NamedTuple):
    """The move in each channel's parameters for one σ in each of the optimizer's."""

    own: Float[np.ndarray, "channels size size"]
    shared: Float[np.ndarray, "channels size s"]
    unit: Float[np.ndarray, " channels"]  # a typical parameter's error, the optimizer's own σ


class _Progress(NamedTuple):
    point: dict[str, Array]
    state: Any  # the optimizer's
    best: dict[str, Array]
    lowest: Array | float


def whitened(step: Step, start: Float[np.ndarray, "channels size"], named: int) -> Scales:
    """What the data leave free is given an error of about its own size. The first parameters are
    `named`, and the rest are fluxes."""
    channels = step.channels
    vague = diagonal(np.maximum(np.abs(start), 1) ** -2)
    step = Step(channels._replace(curvature=channels.curvature + vague), step.curves)
    errors = np.sqrt(np.abs(np.diagonal(step.covariance(), axis1=1, axis2=2)))
    shared = step.follow[..., step.curves.owner] @ _root(step.shared_inverse)
    return Scales(_root(step.inverse), shared, np.median(errors[:, :named], axis=1))


def _root(covariance: Float[np.ndarray, "*n p p"]) -> Float[np.ndarray, "*n p p"]:
    size = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
    variance, axes = np.linalg.eigh(covariance / or_one(size[..., None] * size[..., None, :]))
    return size[..., None] * axes * np.sqrt(np.maximum(variance, 0))[..., None, :]


def descend(
    optimizer: Any,
    value: Callable[[Array, Any], Array],
    start: Float[np.ndarray, "channels size"],
    scales: Scales,
    data: Any,
    steps: int,
) -> Float[Array, "channels size"]:
    """The best point for the sum over channels of `value(parameters, data)`."""
    together = partial(_together, optax.with_extra_args_support(optimizer), value, steps)
    if scales.shared.size:
        return jax.jit(together)(start, scales, data)
    alone = jax.tree.map(lambda x: x[:, None], (start, scales, data))
    return jax.jit(jax.vmap(together))(*alone)[:, 0]


def _together(
    optimizer: Any, value: Callable, steps: int, start: Array, scales: Scales, data: Any
) -> Float[Array, "channels size"]:
    unit = jnp.median(scales.unit)

    def parameters(z: dict) -> Array:
        return start + (times(scales.own, z["own"]) + scales.shared @ z["shared"]) / unit

    def total(z: dict) -> Array:
        return jnp.sum(jax.vmap(value)(parameters(z), data)) * unit**2 / 2

    def advance(progress: _Progress, _: None) -> tuple[_Progress, None]:
        z = progress.point
        now, gradient = jax.value_and_grad(total)(z)
        keep: Any = partial(jnp.where, now < progress.lowest)
        update, state = optimizer.update(
            gradient, progress.state, z, value=now, grad=gradient, value_fn=total
        )
        best, lowest = jax.tree.map(keep, z, progress.best), keep(now, progress.lowest)
        return _Progress(optax.apply_updates(z, update), state, best, lowest), None

    z = {"own": jnp.zeros_like(start), "shared": jnp.zeros(scales.shared.shape[-1])}
    last, _ = jax.lax.scan(advance, _Progress(z, optimizer.init(z), z, jnp.inf), length=steps + 1)
    return parameters(last.best)
