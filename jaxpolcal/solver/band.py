"""The level above the channel: normal equations for what the band shares, and the joint covariance.

Each channel's fit leaves a quadratic in its own values and in the courses of the effects. The
channels' own values are eliminated, and their Schur complements add. What remains is small, and its
size changes with the model, so it is solved in NumPy.

A channel's values are counted here in its free directions. Each is the sum of a part that is the
channel's own, and of a curve across the band: a constant for a shared parameter, or a smooth
function of frequency.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import or_one, where_leading
from jaxpolcal.solver.curves import Curves
from jaxpolcal.solver.problem import Common, Evidence, Fit, Guess
from jaxpolcal.solver.quadratic import Quadratic, invert

_BLOCK = 256  # channels whose coupling is copied at a time, which keeps that to tens of MB


class Channels(NamedTuple):
    """Each channel's quadratic, without the pull of its curves."""

    values: Float[np.ndarray, "channels p"]
    descent: Float[np.ndarray, "channels p"]
    curvature: Float[np.ndarray, "channels p p"]
    coupling: Float[np.ndarray, "channels p courses"]  # in its values, as the fit gave it
    directions: Float[np.ndarray, "p p"]
    own: Bool[np.ndarray, "channels p"]
    fitted: Bool[np.ndarray, " channels"]
    trusted: Bool[np.ndarray, " channels"]

    def inverse(self, curves: Curves) -> Float[np.ndarray, "channels p p"]:
        """Of the curvature in each channel's own directions, with the curves' stiffness."""
        stiff = self.curvature + curves.stiffness[..., None] * np.eye(len(self.directions))
        return invert(stiff * (self.own[:, None] & self.own[..., None]))

    def coupled(self, courses: Float[np.ndarray, "courses k"]) -> Float[np.ndarray, "channels p k"]:
        """The curvature between each channel's values and some sums of courses."""
        with np.errstate(invalid="ignore"):  # in channels that failed
            found = np.nan_to_num(self.coupling @ courses.astype(np.float32), posinf=0, neginf=0)
        return self.directions.T @ where_leading(self.fitted, found, 0)


def channel_terms(
    fit: Fit, guess: Guess, common: Common, curves: Curves, curve: np.ndarray
) -> Channels:
    """`curve` (channels, p) is the value towards which the fit was pulled by `curves.stiffness`."""
    fitted = (
        (guess.max_iterations > 0)
        & np.isfinite(fit.curvature).all((1, 2))
        & np.isfinite(fit.chi_squared)
    )
    descent = fit.descent - curves.stiffness * (curve - fit.values)
    curvature = fit.curvature - curves.stiffness[..., None] * np.eye(len(common.directions))
    return Channels(
        values=np.nan_to_num(fit.values),
        descent=where_leading(fitted, descent, 0) @ common.directions,
        curvature=common.directions.T @ where_leading(fitted, curvature, 0) @ common.directions,
        coupling=fit.coupling,
        directions=common.directions,
        own=guess.own,
        fitted=fitted,
        trusted=fitted & guess.trusted,
    )


def course_curvature(
    evidence: Evidence, courses: tuple[np.ndarray, ...]
) -> Float[np.ndarray, "courses courses"]:
    """The curvature between the courses, with every channel's own values eliminated."""
    blocks = [
        [left.T @ (evidence.information[j, k][:, None] * right) for k, right in enumerate(courses)]
        for j, left in enumerate(courses)
    ]
    return np.block(blocks) - evidence.eliminated


class Band:
    """The joint quadratic in the courses and in the curves' coefficients.

    Attributes:
        of_courses: For a move in the courses, with everything else at its best.
    """

    def __init__(self, channels: Channels, curves: Curves, courses: Quadratic):
        """`courses` has its descent with the channels' values held, and `course_curvature`."""
        self._channels, self._curves = channels, curves
        self._inverse = channels.inverse(curves)
        # How a channel's values follow a move of the curves, once its own part has adjusted.
        self._follow = np.eye(len(curves.centre)) - self._inverse @ channels.curvature
        self._to_curves = np.where(curves.owners.any(0), curves.centre - channels.values, 0)
        self._own_move = _times(self._inverse, channels.descent) + _times(
            self._follow, self._to_curves
        )

        trusted = channels.trusted
        left = where_leading(
            trusted, channels.descent - _times(channels.curvature, self._own_move), 0
        )
        reduced = where_leading(trusted, channels.curvature @ self._follow, 0)
        self._shared = Quadratic(curves.gather(left[..., None])[:, 0], curves.sum_of(reduced))
        self._shared = self._shared.with_prior(curves.precision)
        self._shared_inverse = invert(self._shared.curvature)

        self._cross = np.zeros((len(curves.owner), len(courses.descent)))
        descent = courses.descent.copy()
        for part in np.array_split(np.flatnonzero(trusted), 1 + trusted.sum() // _BLOCK):
            coupling = channels.coupling[part]
            move = (self._own_move[part] @ channels.directions.T).astype(np.float32)
            descent -= np.tensordot(move, coupling, 2)
            if len(curves.owner):
                followed = (channels.directions @ self._follow[part]).swapaxes(1, 2) @ coupling
                self._cross += curves._replace(columns=curves.columns[part]).gather(followed)
        self._slope = self._shared_inverse @ self._cross
        self.of_courses = (
            Quadratic(
                descent - self._shared.descent @ self._slope,
                courses.curvature - self._cross.T @ self._slope,
            )
            if len(curves.owner)
            else Quadratic(descent, courses.curvature)
        )

    def moves(
        self, courses: Float[np.ndarray, " courses"]
    ) -> tuple[Float[np.ndarray, "channels p"], Float[np.ndarray, "channels p"]]:
        """For a move in the courses: each channel's move in its free directions, and the curves."""
        curve = self._curves.at(self._shared_inverse @ self._shared.descent - self._slope @ courses)
        pushed = _times(self._inverse, self._channels.coupled(courses[:, None])[..., 0])
        return self._own_move + _times(self._follow, curve - self._curves.centre) - pushed, curve

    def gain_of_curves(self, present: Float[np.ndarray, "channels p"]) -> float:
        """The χ² between the curves' present values and their best."""
        curves, channels = self._curves, self._channels
        change = curves.at(self._shared_inverse @ self._shared.descent)
        change = np.where(
            curves.owners.any(0),
            change - np.where(curves.stiffness > 0, present, channels.values),
            0,
        )
        return float(
            np.sum((change * _times(channels.curvature @ self._follow, change))[channels.trusted])
        )

    def disagreement(self) -> Float[np.ndarray, " p"]:
        """For each parameter, the mean χ² that a trusted channel would gain by having its own."""
        channels = self._channels
        descent = _times(self._follow.swapaxes(1, 2), channels.descent)[channels.trusted]
        curvature = np.diagonal(channels.curvature @ self._follow, axis1=1, axis2=2)[
            channels.trusted
        ]
        descent = descent - curvature * descent.sum(0) / or_one(curvature.sum(0))
        return np.sum(descent**2 / or_one(curvature), axis=0) / max(channels.trusted.sum() - 1, 1)

    def response_to(
        self, courses: Float[np.ndarray, "courses k"]
    ) -> Float[np.ndarray, "channels p k"]:
        """How each channel's values move with some sums of courses."""
        through_curves = self._follow @ self._curves.scatter(self._slope @ courses)
        return -through_curves - self._inverse @ self._channels.coupled(courses)


def covariance(
    channels: Channels, curves: Curves, variance: Float[np.ndarray, "channels p p"]
) -> Float[np.ndarray, "channels p p"]:
    """The covariance of each channel's values, for fixed courses, with that of the curves in it.

    `variance` is that of each channel's descent. For plain noise it is the curvature, and this is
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
    # What a channel passes on to the band is the part of its descent that it cannot use itself.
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
