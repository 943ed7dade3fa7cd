"""The level above the channel: normal equations for what the band shares, and the joint covariance.

Each channel's fit leaves a quadratic in its own values and in the coordinates of the terms. The
channels' own values are eliminated, and their Schur complements add. What remains is small, and its
size changes with the model, so it is solved in NumPy.

A channel's values are counted here in its free directions. Each is the sum of a part that is the
channel's own, and of a curve across the band: a constant for a shared parameter, or a smooth
function of frequency.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import where_leading
from jaxpolcal.solver.curves import Curves
from jaxpolcal.solver.problem import Common, Fit, Guess
from jaxpolcal.solver.quadratic import Quadratic, invert

_BLOCK = 256  # channels whose coupling is copied at a time, which keeps that to tens of MB


class Channels(NamedTuple):
    """Each channel's quadratic, without the pull of its curves."""

    values: Float[np.ndarray, "channels p"]
    gradient: Float[np.ndarray, "channels p"]
    curvature: Float[np.ndarray, "channels p p"]
    pull: Float[np.ndarray, "channels p"]  # what the curves added to that gradient
    directions: Float[np.ndarray, "p p"]
    own: Bool[np.ndarray, "channels p"]
    fitted: Bool[np.ndarray, " channels"]
    trusted: Bool[np.ndarray, " channels"]

    def inverse(self, curves: Curves) -> Float[np.ndarray, "channels p p"]:
        """Of the curvature in each channel's own directions, with the curves' stiffness."""
        stiff = self.curvature + curves.stiffness[..., None] * np.eye(len(self.directions))
        return invert(stiff * (self.own[:, None] & self.own[..., None]))


def channel_quadratics(
    fit: Fit, guess: Guess, common: Common, curves: Curves, curve: np.ndarray
) -> Channels:
    """`curve` (channels, p) is the value towards which the fit was pulled by `curves.stiffness`."""
    fitted = (
        (guess.max_iterations > 0)
        & np.isfinite(fit.curvature).all((1, 2))
        & np.isfinite(fit.chi_squared)
    )
    pull = where_leading(fitted, curves.stiffness * (curve - fit.values), 0)
    curvature = fit.curvature - curves.stiffness[..., None] * np.eye(len(common.directions))
    return Channels(
        values=np.nan_to_num(fit.values),
        gradient=where_leading(fitted, fit.gradient - pull, 0) @ common.directions,
        pull=pull @ common.directions,
        curvature=common.directions.T @ where_leading(fitted, curvature, 0) @ common.directions,
        directions=common.directions,
        own=guess.own,
        fitted=fitted,
        trusted=fitted & guess.trusted,
    )


class Band:
    """The joint quadratic in the coordinates and in the curves' coefficients.

    Attributes:
        of_terms: For a move in the coordinates, with everything else at its best.
    """

    def __init__(
        self,
        channels: Channels,
        curves: Curves,
        coordinates: Quadratic,
        coupling: Float[np.ndarray, "channels p coordinates"],
    ):
        """`coordinates` has the channels' own values eliminated, for the curves as they are.

        In each channel's own directions, `coupling` is how far its values move against each
        coordinate. In the others it is the curvature between the two that is then left. That form
        has no large numbers that cancel, and so needs only 32 bits.
        """
        self._channels, self._curves, self._coupling = channels, curves, coupling
        self._inverse = channels.inverse(curves)
        # How a channel's values follow a move of the curves, once its own part has adjusted.
        self._follow = np.eye(len(curves.centre)) - self._inverse @ channels.curvature
        self._to_curves = np.where(curves.owners.any(0), curves.centre - channels.values, 0)
        self._own_move = _times(self._inverse, channels.gradient) + _times(
            self._follow, self._to_curves
        )

        trusted = channels.trusted
        left = where_leading(
            trusted, channels.gradient - _times(channels.curvature, self._own_move), 0
        )
        reduced = where_leading(trusted, channels.curvature @ self._follow, 0)
        self._shared = Quadratic(curves.gather(left[..., None])[:, 0], curves.sum_of(reduced))
        self._shared = self._shared.with_prior(curves.precision)
        self._shared_inverse = invert(self._shared.curvature)

        gradient, cross = (
            coordinates.gradient,
            np.zeros((len(curves.owner), len(coordinates.gradient))),
        )
        for part in (
            np.array_split(np.flatnonzero(trusted), 1 + trusted.sum() // _BLOCK)
            if len(cross)
            else ()
        ):
            followed = coupling[part] * np.where(channels.own, curves.stiffness, 1)[part, :, None]
            gradient = gradient - np.tensordot(self._to_curves[part], followed, 2)
            gradient = gradient + np.tensordot(
                (channels.pull * channels.own)[part], coupling[part], 2
            )
            cross += curves._replace(columns=curves.columns[part]).gather(followed)
        self._slope = self._shared_inverse @ cross
        self.of_terms = Quadratic(
            gradient - self._shared.gradient @ self._slope,
            coordinates.curvature - cross.T @ self._slope,
        )

    def moves(
        self, coordinates: Float[np.ndarray, " coordinates"]
    ) -> tuple[Float[np.ndarray, "channels p"], Float[np.ndarray, "channels p"]]:
        """For a move in the coordinates: each channel's, in its free directions, and the curves."""
        curve = self._curves.at(
            self._shared_inverse @ self._shared.gradient - self._slope @ coordinates
        )
        pushed = self._pushed(coordinates[:, None])[..., 0]
        return self._own_move + _times(self._follow, curve - self._curves.centre) - pushed, curve

    def gain_of_curves(self, present: Float[np.ndarray, "channels p"]) -> float:
        """The χ² between the curves' present values and their best."""
        curves, channels = self._curves, self._channels
        change = curves.at(self._shared_inverse @ self._shared.gradient)
        change = np.where(
            curves.owners.any(0),
            change - np.where(curves.stiffness > 0, present, channels.values),
            0,
        )
        return float(
            np.sum((change * _times(channels.curvature @ self._follow, change))[channels.trusted])
        )

    def _pushed(
        self,
        coordinates: Float[np.ndarray, "coordinates k"],
        chosen: np.ndarray | slice = slice(None),
    ) -> Float[np.ndarray, "channels p k"]:
        """How far each channel's own values move against some sums of coordinates."""
        with np.errstate(invalid="ignore"):  # in channels that failed
            found = np.tensordot(self._coupling[chosen], coordinates.astype(np.float32), 1)
        return where_leading(
            (self._channels.own & self._channels.fitted[:, None])[chosen], found, 0
        ).astype(float)

    def response_to(
        self,
        coordinates: Float[np.ndarray, "coordinates k"],
        chosen: np.ndarray | slice = slice(None),
    ) -> Float[np.ndarray, "channels p k"]:
        """How the values of the chosen channels move with some sums of coordinates."""
        curves = self._curves._replace(columns=self._curves.columns[chosen])
        move = self._pushed(coordinates, chosen)
        if len(curves.owner):
            move += self._follow[chosen] @ curves.scatter(self._slope @ coordinates)
        return -self._channels.directions @ move


def covariance(
    channels: Channels, curves: Curves, variance: Float[np.ndarray, "channels p p"]
) -> Float[np.ndarray, "channels p p"]:
    """The covariance of each channel's values for fixed coordinates, the curves' included.

    `variance` is that of each channel's gradient. For plain noise it is the curvature, and this is
    then the inverse of the joint curvature.
    """
    inverse, stiffness = (
        channels.inverse(curves),
        curves.stiffness[..., None] * np.eye(len(curves.centre)),
    )
    taken = inverse @ channels.curvature
    follow = np.eye(len(curves.centre)) - taken
    own = inverse @ (variance + stiffness) @ inverse
    if not len(curves.owner):
        return own
    # What a channel passes on to the band is the part of its gradient that it cannot use itself.
    passed = follow.swapaxes(1, 2) @ variance @ follow + taken.swapaxes(1, 2) @ stiffness @ taken
    with_own = where_leading(channels.trusted, inverse @ (variance @ follow - stiffness @ taken), 0)
    prior = np.diag(curves.precision)
    shared = invert(
        curves.sum_of(where_leading(channels.trusted, channels.curvature @ follow, 0)) + prior
    )
    middle = curves.sum_of(where_leading(channels.trusted, passed, 0)) + prior
    cross = with_own @ curves.spread(shared) @ follow.swapaxes(1, 2)
    return (
        own
        + cross
        + cross.swapaxes(1, 2)
        + follow @ curves.spread(shared @ middle @ shared) @ follow.swapaxes(1, 2)
    )


def _times(
    matrices: Float[np.ndarray, "channels p p"], vectors: Float[np.ndarray, "channels p"]
) -> Float[np.ndarray, "channels p"]:
    return (matrices @ vectors[..., None])[..., 0]
