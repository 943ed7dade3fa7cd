"""Parameters as curves across the band: a constant if one is shared, or a smooth function."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Curves(NamedTuple):
    """Functions of frequency, whose coefficients the band shares."""

    columns: Float[np.ndarray, "channels k"]
    owner: Int[np.ndarray, " k"]  # the parameter to which each adds
    precision: Float[np.ndarray, " k"]  # of each coefficient's prior; 0 for none
    centre: Float[np.ndarray, " p"]  # each curve when its coefficients are zero
    # The inverse variance of a channel's own part about the curve; 0 where that is free or absent.
    stiffness: Float[np.ndarray, "channels p"]

    @property
    def owners(self) -> Float[np.ndarray, "k p"]:
        return np.eye(len(self.centre))[self.owner]

    def at(self, coefficients: Float[np.ndarray, " k"]) -> Float[np.ndarray, "channels p"]:
        return self.centre + (self.columns * coefficients) @ self.owners

    def sum_of(self, matrices: Float[np.ndarray, "channels p p"]) -> Float[np.ndarray, "k k"]:
        """The sum over channels of matrices in their values, as one in the coefficients."""
        total = np.empty((len(self.owner),) * 2)
        for parameter in np.unique(self.owner):
            own = self.owner == parameter
            total[own] = self.columns[:, own].T @ (
                matrices[:, parameter, self.owner] * self.columns
            )
        return total

    def gather(self, values: Float[np.ndarray, "channels p q"]) -> Float[np.ndarray, "k q"]:
        """The sum over channels of vectors in their values, as vectors in the coefficients."""
        total = np.empty((len(self.owner), values.shape[-1]))
        for parameter in np.unique(self.owner):
            own = self.owner == parameter
            total[own] = self.columns[:, own].T @ values[:, parameter]
        return total

    def scatter(self, values: Float[np.ndarray, "k q"]) -> Float[np.ndarray, "channels p q"]:
        """Vectors in the coefficients, as vectors in each channel's values."""
        result = np.zeros((len(self.columns), len(self.centre), values.shape[-1]))
        for parameter in np.unique(self.owner):
            own = self.owner == parameter
            result[:, parameter] = self.columns[:, own] @ values[own]
        return result

    def spread(self, covariance: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "channels p p"]:
        """The covariance of the curves in each channel, given that of their coefficients."""
        result, owners = np.zeros((len(self.columns), *2 * self.centre.shape)), self.owners
        for parameter in np.unique(self.owner):
            own = self.owner == parameter
            result[:, parameter] = (self.columns[:, own] @ covariance[own] * self.columns) @ owners
        return result

    def with_constants(self, parameters: list[int]) -> "Curves":
        """These curves, and a constant for each of some parameters that have none."""
        return self._replace(
            columns=np.hstack([self.columns, np.ones((len(self.columns), len(parameters)))]),
            owner=np.concatenate([self.owner, np.array(parameters, int)]),
            precision=np.concatenate([self.precision, np.zeros(len(parameters))]),
        )


def no_curves(channels: int, count: int) -> Curves:
    return Curves(
        np.zeros((channels, 0)),
        np.zeros(0, int),
        np.zeros(0),
        np.zeros(count),
        np.zeros((channels, count)),
    )
