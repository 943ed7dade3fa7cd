"""Small normal equations, in NumPy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one

_RIDGE = 1e-13  # of a diagonal: rounding error, which keeps a singular matrix invertible


class Quadratic(NamedTuple):
    """χ² falls by 2 descent · x − x · curvature · x."""

    descent: Float[np.ndarray, " q"]
    curvature: Float[np.ndarray, "q q"]

    def on(self, columns: Float[np.ndarray, "q k"]) -> "Quadratic":
        """The same for the coefficients of some columns."""
        return Quadratic(self.descent @ columns, columns.T @ self.curvature @ columns)

    def part(self, index: np.ndarray | slice) -> "Quadratic":
        """The same with the other variables held at zero."""
        return Quadratic(self.descent[index], self.curvature[index][:, index])

    def with_prior(self, precision: Float[np.ndarray, " q"]) -> "Quadratic":
        return self._replace(curvature=self.curvature + np.diag(precision))

    @property
    def best(self) -> Float[np.ndarray, " q"]:
        return invert(self.curvature) @ self.descent


def invert(matrices: Float[np.ndarray, "*n p p"]) -> Float[np.ndarray, "*n p p"]:
    """Inverses of positive semi-definite matrices in any units. Empty rows stay empty."""
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    scale = (diagonal > 0) / np.sqrt(or_one(diagonal))
    scales = scale[..., None] * scale[..., None, :]
    ridge = np.where(diagonal > 0, _RIDGE, 1)[..., None] * np.eye(diagonal.shape[-1])
    return np.linalg.inv(matrices * scales + ridge) * scales
