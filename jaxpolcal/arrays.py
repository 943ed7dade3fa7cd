"""Array helpers that every package needs. Importing this does not import JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

# For records that hold NumPy arrays on the way to the device, and JAX's while they are traced.
AnyArray = Any
LIGHT = 299.792458  # metres × MHz
_BRIGHT_RANK, _FADED = 5, 0.05  # the rank of a bright observation, and a share of its weight
_STEP = 1e-6  # of a central difference, which is then good to about nine digits


def namespace(array: Any) -> Any:
    """NumPy for one of its arrays that has axes, and otherwise JAX's, imported only then."""
    if isinstance(array, np.ndarray) and array.ndim:
        return np
    import jax.numpy

    return jax.numpy


def where_leading(condition: np.ndarray, chosen: np.ndarray, otherwise: Any) -> np.ndarray:
    """`np.where`, with a condition on the leading axes of `chosen`, such as its channels."""
    trailing = (1,) * (chosen.ndim - condition.ndim)
    return np.where(condition.reshape(condition.shape + trailing), chosen, otherwise)


def or_one(divisor: np.ndarray) -> np.ndarray:
    """A divisor with 1 wherever it is not positive, as it is in a flagged channel."""
    return np.where(divisor > 0, divisor, 1)


def evenly_spread(index: np.ndarray, most: int) -> np.ndarray:
    """At most that many of its elements, with the first and the last among them."""
    return index[np.linspace(0, len(index) - 1, min(most, len(index))).astype(int)]


def wrap_phase(phase: np.ndarray) -> np.ndarray:
    """The equivalent within ±90° of a differential phase, whose period is 180°."""
    return (phase + np.pi / 2) % np.pi - np.pi / 2


def differentiated(
    function: Callable[[np.ndarray], np.ndarray], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The result (…, q) of a NumPy function of values (…, p) near 1; its Jacobian (…, q, p)."""
    count = values.shape[-1]
    moves = _STEP * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    results = function(values + moves.reshape(-1, *(1,) * (values.ndim - 1), count))
    slopes = (results[1 : count + 1] - results[count + 1 :]) / (2 * _STEP)
    return results[0], np.moveaxis(slopes, 0, -1)


def informative(weight: np.ndarray) -> np.ndarray:
    """The observations that carry a fair part of the weight, unlike nulls and fades."""
    if not len(weight):
        return np.zeros(0, bool)
    rank = min(max(_BRIGHT_RANK, len(weight) // 10), len(weight))
    return weight > _FADED * np.sort(weight)[-rank]
