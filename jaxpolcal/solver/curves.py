"""Parameters as curves across the band: a constant if one is shared, or a smooth function."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpolcal.arrays import AnyArray, namespace


class Curves(NamedTuple):
    """Functions of frequency, whose coefficients the band shares."""

    columns: Float[AnyArray, "channels k"]
    owner: Int[np.ndarray, " k"]  # the parameter to which each adds
    precision: Float[np.ndarray, " k"]  # of each coefficient's prior; 0 for none
    centre: Float[np.ndarray, " p"]  # each curve when its coefficients are zero
    # The inverse variance of a channel's own part about the curve; 0 where that is free or absent.
    stiffness: Float[AnyArray, "channels p"]

    @property
    def owners(self) -> Float[np.ndarray, "k p"]:
        return np.eye(len(self.centre))[self.owner]

    def at(self, coefficients: Float[AnyArray, " k"]) -> Float[AnyArray, "channels p"]:
        return self.centre[None] + (self.columns * coefficients[None]) @ self.owners

    def sum_of(self, matrices: Float[AnyArray, "channels p p"]) -> Float[AnyArray, "k k"]:
        """The sum over channels of matrices in their values, as one in the coefficients."""
        return self._summed(lambda parameter: matrices[:, parameter, self.owner] * self.columns)

    def gather(self, values: Float[AnyArray, "channels p q"]) -> Float[AnyArray, "k q"]:
        """The sum over channels of vectors in their values, as vectors in the coefficients."""
        return self._summed(lambda parameter: values[:, parameter])

    def _summed(self, of_parameter: Callable[[int], AnyArray]) -> Float[AnyArray, "k q"]:
        """One parameter at a time, since all at once would take k times the memory."""
        parameters = sorted(set(self.owner)) or [0]
        parts = [self.columns[:, self.owner == x].T @ of_parameter(x) for x in parameters]
        order = np.argsort(np.argsort(self.owner, kind="stable"))
        return namespace(parts[0]).concatenate(parts)[order]

    def scatter(self, values: Float[AnyArray, "k q"]) -> Float[AnyArray, "channels p q"]:
        """Vectors in the coefficients, as vectors in each channel's values."""
        parts = [self.columns[:, own] @ values[own] for own in self.owners.T > 0]
        return namespace(values).stack(parts, axis=1)

    def spread(self, covariance: Float[AnyArray, "k k"]) -> Float[AnyArray, "channels p p"]:
        """The covariance of the curves in each channel, given that of their coefficients."""
        columns, owners = self.columns, self.owners
        parts = [(columns[:, own] @ covariance[own] * columns) @ owners for own in owners.T > 0]
        return namespace(covariance).stack(parts, axis=1)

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
