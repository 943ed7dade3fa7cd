"""Runs a user's JAX code on small NumPy arrays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpolcal.arrays import AnyArray
from jaxpolcal.model.algebra import mueller
from jaxpolcal.model.measurements import TYPICAL, Circumstances, Coordinates


@contextmanager
def on_the_host() -> Iterator[None]:
    """In 64 bits, and on the CPU if JAX has it: these arrays are small, and a GPU may be taken."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        device = None
    with jax.enable_x64(True), jax.default_device(device):
        yield


def mueller_of(function: Callable, parameters: object, at: Circumstances) -> Float[Array, "4 4"]:
    """That of a response or a term, whichever kind of matrix it returns."""
    matrix = function(parameters, Coordinates(*at))
    return mueller(matrix) if matrix.shape == (2, 2) else matrix


def term_matrices(
    function: Callable, amplitudes: Float[AnyArray, "*n"], at: Circumstances
) -> Float[AnyArray, "*n 4 4"]:
    """A function of one observation, in each of many. NumPy arrays give a NumPy array."""
    if any(isinstance(x, jax.Array) for x in (amplitudes, *at)):
        return _each(function, amplitudes, at)
    with on_the_host(), jax.ensure_compile_time_eval():
        return np.asarray(_each(function, amplitudes, at))


@partial(jax.jit, static_argnums=0)
def _each(function: Callable, amplitudes: Array, at: Circumstances) -> Array:
    def one(x: Array, *known: Array) -> Array:
        # Where a term does not act, the coordinates that it needs may be missing.
        filled = (jnp.where(jnp.isnan(a) & (x == 0), b, a) for a, b in zip(known, TYPICAL))
        return mueller_of(function, x, Circumstances(*filled))

    arrays = jnp.broadcast_arrays(amplitudes, *at)
    return jax.vmap(one)(*map(jnp.ravel, arrays)).reshape(*arrays[0].shape, 4, 4)
