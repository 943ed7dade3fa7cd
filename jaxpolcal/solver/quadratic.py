"""Small normal equations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import or_one
from jaxpolcal.solver.linear import inverse

_RIDGE = 1e-13  # of a diagonal: rounding error, which keeps a singular matrix invertible
_ROUNDING = 1e-9  # the same, for a matrix that is a difference of sums


class Quadratic(NamedTuple):
    """χ² falls by 2 gradient · x − x · curvature · x."""

    gradient: Float[np.ndarray, " q"]
    curvature: Float[np.ndarray, "q q"]

    def on(self, columns: Float[np.ndarray, "q k"]) -> "Quadratic":
        """The same for the coefficients of some columns."""
        return Quadratic(self.gradient @ columns, columns.T @ self.curvature @ columns)

    def part(self, index: np.ndarray | slice) -> "Quadratic":
        """The same with the other variables held at zero."""
        return Quadratic(self.gradient[index], self.curvature[index][:, index])

    def without(self, free: Bool[np.ndarray, " q"]) -> "Quadratic":
        """The same with those variables marginalized, so that it says nothing of them."""
        if not free.any():
            return self
        slope = self.curvature[:, free] @ invert(self.part(free).curvature)
        gradient = self.gradient - slope @ self.gradient[free]
        curvature = self.curvature - slope @ self.curvature[free]
        return Quadratic(gradient * ~free, curvature * np.outer(~free, ~free))

    def blurred(self, precision: Float[np.ndarray, "q q"]) -> "Quadratic":
        """The same with Gaussian noise added to the variables that have any `precision`."""
        noisy = np.diagonal(precision) > 0
        total = (self.curvature + precision)[noisy][:, noisy]
        both = np.column_stack([self.gradient, self.curvature])[noisy]
        total += np.diag(_ROUNDING * np.diagonal(total))
        lost = both[:, 1:].T @ np.linalg.solve(total, both)  # an inverse would lose too many digits
        return Quadratic(self.gradient - lost[:, 0], self.curvature - lost[:, 1:])

    def with_prior(self, precision: Float[np.ndarray, " q"]) -> "Quadratic":
        return self._replace(curvature=self.curvature + np.diag(precision))

    @property
    def best(self) -> Float[np.ndarray, " q"]:
        return invert(self.curvature) @ self.gradient


def invert(
    matrices: Float[np.ndarray, "*n p p"], ridge: float = _RIDGE
) -> Float[np.ndarray, "*n p p"]:
    """Inverses of positive semi-definite matrices in any units. Empty rows stay empty."""
    if not isinstance(matrices, np.ndarray):
        each = jnp.vectorize(lambda x: inverse(x)[0], signature="(p,p)->(p,p)")
        return each(matrices) if matrices.size else matrices
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    scale = (diagonal > 0) / np.sqrt(or_one(diagonal))
    scales = scale[..., None] * scale[..., None, :]
    added = np.where(diagonal > 0, ridge, 1)[..., None] * np.eye(diagonal.shape[-1])
    return np.linalg.inv(matrices * scales + added) * scales
