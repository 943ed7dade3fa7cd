"""The band's step, with the coordinates of the terms beside the curves' coefficients.

Their number changes with the model, so this is in NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import where_leading
from jaxpolcal.solver.curves import Curves
from jaxpolcal.solver.problem import Common, Fit, Guess
from jaxpolcal.solver.quadratic import Quadratic
from jaxpolcal.solver.step import Channels, Step, Vectors, diagonal, times

_BLOCK = 256  # channels whose coupling is copied at a time, which keeps that to tens of MB


class Pulled(NamedTuple):
    """The channels' quadratics, from a fit in which their curves pulled on them."""

    channels: Channels
    pull: Vectors  # what the curves added to the gradient
    directions: Float[np.ndarray, "p p"]
    fitted: Bool[np.ndarray, " channels"]


def channel_quadratics(
    fit: Fit, guess: Guess, common: Common, curves: Curves, curve: Vectors
) -> Pulled:
    """`curve` is the value towards which the fit was pulled by `curves.stiffness`."""
    finite = np.isfinite(fit.curvature).all((1, 2)) & np.isfinite(fit.chi_squared)
    fitted, directions = (guess.max_iterations > 0) & finite, common.directions
    pull = where_leading(fitted, curves.stiffness * (curve - fit.values), 0)
    curvature = where_leading(fitted, fit.curvature - diagonal(curves.stiffness), 0)
    channels = Channels(
        values=np.nan_to_num(fit.values),
        gradient=where_leading(fitted, fit.gradient - pull, 0) @ directions,
        curvature=directions.T @ curvature @ directions,
        own=guess.own,
        trusted=fitted & guess.trusted,
    )
    return Pulled(channels, pull @ directions, directions, fitted)


class Band(Step):
    """The joint quadratic in the coordinates and in the curves' coefficients.

    Attributes:
        of_terms: For a move in the coordinates, with everything else at its best.
    """

    def __init__(
        self,
        pulled: Pulled,
        curves: Curves,
        coordinates: Quadratic,
        coupling: Float[np.ndarray, "channels p coordinates"],
    ):
        """`coordinates` has the channels' own values eliminated, for the curves as they are.

        In each channel's own directions, `coupling` is how far its values move against each
        coordinate. In the others it is the curvature between the two that is then left. That form
        has no large numbers that cancel, and so needs only 32 bits.
        """
        super().__init__(pulled.channels, curves)
        self._pulled, self._coupling = pulled, coupling
        own, trusted = self.channels.own, np.flatnonzero(self.channels.trusted)
        gradient = coordinates.gradient
        cross = np.zeros((len(curves.owner), len(gradient)))
        for part in np.array_split(trusted, 1 + len(trusted) // _BLOCK) if len(cross) else ():
            followed = coupling[part] * np.where(own, curves.stiffness, 1)[part, :, None]
            gradient = gradient - np.tensordot(self.to_curves[part], followed, 2)
            gradient = gradient + np.tensordot((pulled.pull * own)[part], coupling[part], 2)
            cross += curves._replace(columns=curves.columns[part]).gather(followed)
        self._slope = self.shared_inverse @ cross
        self.of_terms = Quadratic(
            gradient - self.shared.gradient @ self._slope,
            coordinates.curvature - cross.T @ self._slope,
        )

    def moves(self, coordinates: Float[np.ndarray, " coordinates"]) -> tuple[Vectors, Vectors]:
        """For a move in the coordinates: each channel's, in its free directions, and the curves."""
        curve = self.curves.at(self.best - self._slope @ coordinates)
        return self.move_to(curve) - self._pushed(coordinates[:, None])[..., 0], curve

    def gain_of_curves(self, present: Vectors) -> float:
        """The χ² between the curves' present values and their best."""
        curves, channels = self.curves, self.channels
        now = np.where(curves.stiffness > 0, present, channels.values)
        change = np.where(curves.owners.any(0), curves.at(self.best) - now, 0)
        gains = change * times(channels.curvature @ self.follow, change)
        return float(np.sum(gains[channels.trusted]))

    def _pushed(
        self,
        coordinates: Float[np.ndarray, "coordinates k"],
        chosen: np.ndarray | slice = slice(None),
    ) -> Float[np.ndarray, "channels p k"]:
        """How far each channel's own values move against some sums of coordinates."""
        with np.errstate(invalid="ignore"):  # in channels that failed
            found = np.tensordot(self._coupling[chosen], coordinates.astype(np.float32), 1)
        moving = self.channels.own & self._pulled.fitted[:, None]
        return where_leading(moving[chosen], found, 0).astype(float)

    def response_to(
        self,
        coordinates: Float[np.ndarray, "coordinates k"],
        chosen: np.ndarray | slice = slice(None),
    ) -> Float[np.ndarray, "channels p k"]:
        """How the values of the chosen channels move with some sums of coordinates."""
        curves = self.curves._replace(columns=self.curves.columns[chosen])
        move = self._pushed(coordinates, chosen)
        if len(curves.owner):
            move += self.follow[chosen] @ curves.scatter(self._slope @ coordinates)
        return -self._pulled.directions @ move
