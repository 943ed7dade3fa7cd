"""The measurement equation backwards. Importing this does not import JAX, nor does NumPy input."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import AnyArray, namespace

_OTHERS = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])


def receptor_order(circular: bool) -> list[int]:
    """Which of I, Q, U, V each of AA+BB, AA−BB, 2CR and 2CI is."""
    return [0, 3, 1, 2] if circular else [0, 1, 2, 3]


def calibrate(
    stokes: Float[AnyArray, "*#n 4"],
    response: Float[AnyArray, "*#n 4 4"],
    covariance: Float[AnyArray, "*#n 4 4 4 4"] | None = None,
    *,
    angle: Float[AnyArray, "*#n"] = 0.0,
    circular: bool = False,
) -> Any:
    """Undoes a response, and then the feed's rotation on the sky. Leading axes broadcast.

    Args:
        stokes: I, Q, U, V as they were measured.
        response: Mueller matrices, as from `Solution.mueller` or `fit`.
        covariance: Between their elements, as from `Solution.mueller_covariance` or `fit`.
        angle: The parallactic angle plus the feed's, in radians.
        circular: Whether the feeds are circular.

    Returns:
        I, Q, U, V (*n, 4), which are not finite for a singular response. With `covariance`, a pair:
        those, and the covariance (*n, 4, 4) that the response's errors give them.
    """
    library, order = _library(stokes, response, covariance, angle), receptor_order(circular)
    inverse = _inverse(library.asarray(response))
    measured = library.asarray(stokes)[..., np.array(order)]
    at_feed = library.einsum("...ij,...j->...i", *_aligned((inverse, 2), (measured, 1)))
    unturn = _unturn(library, library.asarray(angle))[..., np.array(order)]
    source = library.einsum("...ij,...j->...i", *_aligned((unturn, 2), (at_feed, 1)))
    if covariance is None:
        return source
    # An error δM in the response leaves −M⁻¹ δM times what reached the feed.
    parts = (library.asarray(covariance), 4), (at_feed, 1), (at_feed, 1)
    spread = library.einsum("...aibj,...i,...j->...ab", *_aligned(*parts))
    back = library.einsum("...ij,...jk->...ik", *_aligned((unturn, 2), (inverse, 2)))
    parts = (back, 2), (spread, 2), (back, 2)
    return source, library.einsum("...ia,...ab,...jb->...ij", *_aligned(*parts))


def _library(*values: Any) -> Any:
    """JAX if any of them is its own."""
    plain = (np.ndarray, np.generic, int, float, list, tuple, type(None))
    return next((namespace(x) for x in values if not isinstance(x, plain)), np)


def _aligned(*arrays: tuple[AnyArray, int]) -> list[AnyArray]:
    """Arrays with as many leading axes each, given how many trailing ones each has."""
    rank = max(array.ndim - own for array, own in arrays)
    return [array[(None,) * (rank + own - array.ndim)] for array, own in arrays]


def _unturn(library: Any, angle: AnyArray) -> Float[AnyArray, "*n 4 4"]:
    cos, sin, one, zero = library.cos(2 * angle), library.sin(2 * angle), angle * 0 + 1, angle * 0
    rows = [
        one,
        zero,
        zero,
        zero,
        zero,
        cos,
        -sin,
        zero,
        zero,
        sin,
        cos,
        zero,
        zero,
        zero,
        zero,
        one,
    ]
    return library.stack(rows, axis=-1).reshape(*angle.shape, 4, 4)


def _inverse(matrices: Float[AnyArray, "*n 4 4"]) -> Float[AnyArray, "*n 4 4"]:
    """By cofactors, since JAX's batched LAPACK calls can deadlock and NumPy's raise if singular."""
    with np.errstate(all="ignore"):
        size = abs(matrices).max((-2, -1), keepdims=True)
        scaled = matrices / size
        a, b, c = (
            [scaled[..., rows[:, None], columns[None]] for columns in _OTHERS.T]
            for rows in _OTHERS.T
        )
        minors = sum(a[k] * (b[k - 2] * c[k - 1] - b[k - 1] * c[k - 2]) for k in range(3))
        signs, minors = _aligned(((-1) ** np.indices((4, 4)).sum(0), 2), (minors, 2))
        cofactors = minors * signs.astype(minors.dtype)
        determinant = (scaled * cofactors)[..., :1, :].sum(-1, keepdims=True)
        return cofactors.swapaxes(-2, -1) / determinant / size
