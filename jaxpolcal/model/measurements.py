"""What is observed, as the measurement equation sees it. Importing this does not import JAX.

Shapes are those of one channel; a band adds a leading axis to every array, which has length 1
where all its channels are alike. Measured Stokes parameters
are in receptor order, (AA+BB, AA−BB, 2CR, 2CI), and those of sources are
(I, Q, U, V). A `whitening` matrix W has WᵀW equal to the inverse of the noise covariance, and
is zero for an observation that is flagged.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

from jaxtyping import Bool, Float, Int

from jaxpolcal.arrays import AnyArray

_UNPACKED = 6


class Circumstances(NamedTuple):
    """Where and when one observation was made. What the input does not give is NaN.

    A response sees these as `Coordinates`.
    """

    time: Float[AnyArray, "*n"]  # hours from the solution's epoch
    frequency: Float[AnyArray, "*n"]  # MHz
    parallactic_angle: Float[AnyArray, "*n"]  # radians, as are the rest
    hour_angle: Float[AnyArray, "*n"]
    elevation: Float[AnyArray, "*n"]
    feed_angle: Float[AnyArray, "*n"]
    declination: Float[AnyArray, "*n"]

    @property
    def pointing(self) -> tuple[Float[AnyArray, "*n"], ...]:
        """The four angles, in the order of `Solution.pointing`."""
        return self.parallactic_angle, self.hour_angle, self.elevation, self.feed_angle


# Stored solutions hold their code's matrices here, so this must never change.
TYPICAL = Circumstances(1.1, 1400.0, 0.4, 0.3, 0.9, 0.2, -0.5)


class Coordinates(Circumstances):
    """Where and when an observation was made. What is not known is NaN.

    `time` is in hours from the solution's epoch and `frequency` in MHz. `parallactic_angle`,
    `hour_angle`, `elevation`, `feed_angle` and `declination` are in radians.

    It unpacks as the first six alone, so that a model that does so is not broken by any more.
    """

    __slots__ = ()

    def __new__(
        cls,
        time: AnyArray = math.nan,
        frequency: AnyArray = math.nan,
        parallactic_angle: AnyArray = math.nan,
        hour_angle: AnyArray = math.nan,
        elevation: AnyArray = math.nan,
        feed_angle: AnyArray = 0.0,
        declination: AnyArray = None,
    ) -> Self:
        angles = parallactic_angle, hour_angle, elevation, feed_angle, declination
        return tuple.__new__(cls, (time, frequency, *angles))

    @property
    def declination(self) -> AnyArray:
        """One that is not given is no leaf, so that `vmap` still maps over the other six."""
        return math.nan if self[-1] is None else self[-1]

    def __iter__(self) -> Iterator[AnyArray]:
        return iter(self[: len(self)])

    def __len__(self) -> int:
        return _UNPACKED

    def __getnewargs__(self) -> tuple:
        return self[:]

    @classmethod
    def _make(cls, values: Iterable[AnyArray]) -> Self:  # type: ignore[override]
        return cls(*values)

    def _asdict(self) -> dict[str, AnyArray]:
        return dict(zip(self._fields, self[:]))

    def _replace(self, **changes: AnyArray) -> Self:
        return type(self)(**self._asdict() | changes)


class Setting(NamedTuple):
    """All that is known in advance about the signal paths of n observations."""

    coordinates: Circumstances
    angle: Float[AnyArray, " n"]  # by which the receptors are turned on the source
    receptors: Float[AnyArray, "n 4 4"]  # from I, Q, U, V to those of an ideal, unturned feed
    bypass: Bool[AnyArray, " n"] = None  # whether the signal enters after the feed, if any does


class Outside(NamedTuple):
    """What is kept of a pulse outside the m shapes on which it was projected."""

    power: Float[AnyArray, " n"]  # whitened
    values: Int[AnyArray, ""]  # how many of each Stokes parameter that is the sum of
    fitted: Int[AnyArray, ""]  # the channel's share of the numbers that chose the shapes
    slope: Float[AnyArray, "m m"]  # states @ slope is what they gain by coming a turn earlier


class Track(NamedTuple):
    """A source of m unknown states, such as a pulsar's harmonics, observed n times."""

    setting: Setting
    data: Float[AnyArray, "n 4 m"]  # already whitened
    whitening: Float[AnyArray, "n 4 4"]
    flux: Float[AnyArray, " n"]  # the first estimate of the source's relative flux
    states: Int[AnyArray, ""]  # how many of the m are fitted; the model of the rest is zero
    fit_flux: Bool[AnyArray, " n"]  # whether that flux is then fitted
    # 0 holds that Stokes parameter of every state at zero.
    free: Float[AnyArray, "4"] = (1.0, 1.0, 1.0, 1.0)
    # For data normalized by their invariant interval (eq. 21): each value has a weight of its own,
    # `whitening` only flags, and the model is normalized too.
    weights: Float[AnyArray, "n 4 m"] = None
    # States that are known, then their derivatives with respect to a lag in pulse phase.
    template: Float[AnyArray, "2 4 m"] = None
    outside: Outside | None = None  # if the states are a few shapes out of many harmonics


class Levels(NamedTuple):
    """n observations, each of a sum of steady sources: diode, flux calibrator, table rows."""

    setting: Setting
    data: Float[AnyArray, "n 4"]
    whitening: Float[AnyArray, "n 4 4"]
    mix: Float[AnyArray, "n sources"]  # 1 for each source that is on
    fit_flux: Bool[AnyArray, " n"]  # whether the observation has an unknown flux of its own
    own_gains: Int[AnyArray, " n"]  # the source whose own G, γ and φ it was made with, or −1
    fractional: Bool[AnyArray, ""] = False  # the data are divided by their total intensity
