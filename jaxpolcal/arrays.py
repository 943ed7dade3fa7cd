"""Array helpers that every package needs. Importing this does not import JAX."""

from typing import Any

import numpy as np

# For records that hold NumPy arrays on the way to the device, and JAX's while they are traced.
AnyArray = Any


def where_leading(condition: np.ndarray, chosen: np.ndarray, otherwise: Any) -> np.ndarray:
    """`np.where`, with a condition on the leading axes of `chosen`, such as its channels."""
    trailing = (1,) * (chosen.ndim - condition.ndim)
    return np.where(condition.reshape(condition.shape + trailing), chosen, otherwise)


def or_one(divisor: np.ndarray) -> np.ndarray:
    """A divisor with 1 wherever it is not positive, as it is in a flagged channel."""
    return np.where(divisor > 0, divisor, 1)


def wrap_phase(phase: np.ndarray) -> np.ndarray:
    """The equivalent within ±90° of a differential phase, whose period is 180°."""
    return (phase + np.pi / 2) % np.pi - np.pi / 2
