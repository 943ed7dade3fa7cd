"""Small normal equations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import solve_triangular

from jaxpolcal.arrays import or_one
from jaxpolcal.solver.linear import inverse

_RIDGE = 1e-13  # of a diagonal: rounding error, which keeps a singular matrix invertible
_ROUNDING = 1e-9  # the same, for a matrix that is a difference of sums
_BLOCK = 64  # rows; SciPy holds Python's lock while it solves, and NumPy's products do not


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
        noisy = np.flatnonzero(np.diagonal(precision) > 0)
        total = (self.curvature + precision).take(noisy, 0).take(noisy, 1)
        np.fill_diagonal(total, (1 + _ROUNDING) * np.diagonal(total))
        root = cholesky(total)
        return self.less(*(substituted(root, x[noisy]) for x in self))

    def less(
        self, gradient: Float[np.ndarray, " k"], coupling: Float[np.ndarray, "k q"]
    ) -> "Quadratic":
        """What is left once some other variables, whose curvature is 1, are marginalized."""
        return Quadratic(
            self.gradient - gradient @ coupling, self.curvature - coupling.T @ coupling
        )

    def with_prior(self, precision: Float[np.ndarray, " q"]) -> "Quadratic":
        return self._replace(curvature=self.curvature + np.diag(precision))

    @property
    def best(self) -> Float[np.ndarray, " q"]:
        return invert(self.curvature) @ self.gradient


def cholesky(matrix: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    """The lower factor. If rounding has left a direction negative, the diagonal is raised."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        scale = np.sqrt(or_one(np.abs(np.diagonal(matrix))))
        least = np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0]
        return np.linalg.cholesky(matrix + np.diag((2 * abs(least) + _RIDGE) * scale**2))


def substituted(
    root: Float[np.ndarray, "k k"], columns: Float[np.ndarray, "k ..."]
) -> Float[np.ndarray, "k ..."]:
    """root⁻¹ columns, for a lower triangular root."""
    found = np.empty(columns.shape)
    for first in range(0, len(root), _BLOCK):
        rows = slice(first, first + _BLOCK)
        left = columns[rows] - root[rows, :first] @ found[:first]
        found[rows] = solve_triangular(root[rows, rows], left, lower=True, check_finite=False)
    return found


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
