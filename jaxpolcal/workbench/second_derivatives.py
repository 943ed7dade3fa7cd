"""Holds the second derivatives of a user's code to finite differences of its first.

The solver needs only first derivatives, so a `custom_jvp` can give the right fit and still give the
wrong gradient of that fit.
"""

import logging
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpolcal.model.host import mueller_of
from jaxpolcal.model.loading import cause_of
from jaxpolcal.model.measurements import TYPICAL, Circumstances
from jaxpolcal.model.responses import Response

log = logging.getLogger(__name__)

_DIFFERENCE = 1e-3  # of a parameter's spread


def second_errors(
    response: Response,
    at: Circumstances,
    values: Float[np.ndarray, " p"],
    spread: Float[np.ndarray, " p"],
) -> Float[np.ndarray, " p"]:
    """The largest in each parameter, for moves of their spreads, beside the matrix's own change."""
    slopes, curvature = _derivatives(response)
    step = _DIFFERENCE * spread
    far_left, left, centre, right, far_right = (
        np.asarray(slopes(values + k * np.diag(step), at)) for k in range(-2, 3)
    )
    expected = (8 * (right - left) - (far_right - far_left)) / (12 * step[:, None])
    spreads = np.outer(spread, spread)
    size = max(np.abs(centre * spread).max(), np.abs(expected * spreads).max())
    return np.max(np.abs(np.asarray(curvature(values, at)) - expected.T) * spreads, axis=1) / size


def _merit(response: Response, values: Array, at: Circumstances) -> Array:
    """A sum of all the elements in all the observations, with weights that follow no pattern."""
    matrices = jax.vmap(partial(mueller_of, response.function, response.unflatten(values)))(at)
    return matrices.ravel() @ jnp.sin(jnp.arange(1.0, matrices.size + 1) ** 2)


@cache
def _derivatives(response: Response) -> tuple[Callable, Callable]:
    """The first in forward mode, and the second as `fit` takes it: forward over reverse."""
    merit = partial(_merit, response)
    gradient = jax.grad(merit)
    try:
        jax.eval_shape(gradient, response.ideal_values, Circumstances(*np.c_[list(TYPICAL)]))
    except Exception as error:
        log.warning(
            f"{response.name} has no reverse derivative, which fit needs: {cause_of(error)}"
        )
        gradient = jax.jacfwd(merit)
    return jax.jit(jax.vmap(jax.jacfwd(merit), (0, None))), jax.jit(jax.jacfwd(gradient))
