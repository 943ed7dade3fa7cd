"""The band's Gauss–Newton step and covariance, in NumPy for `solve` and in JAX for `fit`.

Each channel's fit leaves a quadratic in its values, which are counted here in its free directions.
Each is the sum of a part that is the channel's own, and of a curve across the band: a constant for
a shared parameter, or a smooth function of frequency. The own parts are eliminated, and the
channels' Schur complements add.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import AnyArray, namespace
from jaxpolcal.solver.curves import Curves, no_curves
from jaxpolcal.solver.quadratic import Quadratic, invert

Vectors = Float[AnyArray, "channels p"]
Matrices = Float[AnyArray, "channels p p"]


class Channels(NamedTuple):
    """Each channel's quadratic, without the pull of its curves."""

    values: Vectors
    gradient: Vectors
    curvature: Matrices
    own: Bool[AnyArray, "channels p"]
    trusted: Bool[AnyArray, " channels"]

    def inverse(self, curves: Curves) -> Matrices:
        """Of the curvature in each channel's own directions, with the curves' stiffness."""
        stiff = self.curvature + diagonal(curves.stiffness)
        return invert(stiff * (self.own[:, None] & self.own[..., None]))


class Step:
    """To the least χ² of the whole band.

    Attributes:
        inverse: Of each channel's curvature, in its own directions.
        follow: How a channel's values follow a move of the curves, once its own part has adjusted.
        shared: The quadratic in the curves' coefficients, and `shared_inverse` its covariance.
    """

    def __init__(self, channels: Channels, curves: Curves, inverse: Matrices | None = None):
        self.channels, self.curves = channels, curves
        self.inverse = channels.inverse(curves) if inverse is None else inverse
        self.follow = np.eye(len(curves.centre))[None] - self.inverse @ channels.curvature
        self.to_curves = curves.owners.max(0, initial=0)[None] * (
            curves.centre[None] - channels.values
        )
        self._own_move = times(self.inverse, channels.gradient) + times(self.follow, self.to_curves)

        left = self._trusted(channels.gradient - times(channels.curvature, self._own_move))
        curvature = curves.sum_of(self._trusted(channels.curvature @ self.follow))
        shared = Quadratic(curves.gather(left[..., None])[:, 0], curvature)
        self.shared = shared.with_prior(curves.precision)
        self.shared_inverse = invert(self.shared.curvature)

    def _trusted(self, terms: AnyArray) -> AnyArray:
        trusted = self.channels.trusted.reshape(-1, *(1,) * (terms.ndim - 1))
        return namespace(terms).where(trusted, terms, 0)

    @property
    def best(self) -> Float[AnyArray, " k"]:
        """The curves' coefficients."""
        return self.shared_inverse @ self.shared.gradient

    def move_to(self, curve: Vectors) -> Vectors:
        """Each channel's move, for those values of the curves."""
        return self._own_move + times(self.follow, curve - self.curves.centre[None])

    def covariance(self, variance: Matrices | None = None) -> Matrices:
        """Of each channel's values, the curves' included.

        `variance` is that of each channel's gradient, where it is not simply the curvature.
        """
        curves, inverse, follow = self.curves, self.inverse, self.follow
        if variance is None:
            return inverse + follow @ curves.spread(self.shared_inverse) @ follow.mT
        stiffness, taken = diagonal(curves.stiffness), inverse @ self.channels.curvature
        own = inverse @ (variance + stiffness) @ inverse
        if not len(curves.owner):
            return own
        # What a channel passes on to the band is the part of its gradient that it cannot use.
        passed = self._trusted(follow.mT @ variance @ follow + taken.mT @ stiffness @ taken)
        with_own = self._trusted(inverse @ (variance @ follow - stiffness @ taken))
        shared, middle = self.shared_inverse, curves.sum_of(passed) + np.diag(curves.precision)
        cross = with_own @ curves.spread(shared) @ follow.mT
        return own + cross + cross.mT + follow @ curves.spread(shared @ middle @ shared) @ follow.mT


def diagonal(vectors: Vectors) -> Matrices:
    return vectors[..., None] * np.eye(vectors.shape[-1])[None]


def times(matrices: Matrices, vectors: Vectors) -> Vectors:
    return (matrices @ vectors[..., None])[..., 0]


def step_from_here(
    gradient: Vectors,
    curvature: Matrices,
    own: Bool[AnyArray, "channels p"],
    trusted: Bool[AnyArray, " channels"],
    shared: list[int],
    inverse: Matrices | None = None,
) -> Step:
    """For channels that agree in the values that they share, so that only the move matters."""
    channels = Channels(np.zeros(gradient.shape), gradient, curvature, own, trusted)
    return Step(channels, no_curves(*gradient.shape).with_constants(shared), inverse)
