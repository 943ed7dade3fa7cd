"""Ways to turn a source into the states of a track, and fitted states back into a profile."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft

from jaxpolcal.observing.alignment import aligned_by_intensity
from jaxpolcal.observing.profiles import off_pulse
from jaxpolcal.observing.pulsar import Pulsar
from jaxpolcal.observing.reduction import Reduced, reduce_track

Profile = tuple[Float[np.ndarray, "channels 4 bins"], Float[np.ndarray, "channels m"]]


class States(Protocol):
    """A source with several states, such as a pulsar, in one band."""

    @property
    def name(self) -> str: ...

    @property
    def times(self) -> Float[np.ndarray, " n"]:
        """Hours from the epoch."""

    def aligned(self) -> Self:
        """The same source, made ready to be reduced."""

    def only(self, chosen: Bool[np.ndarray, " n"]) -> Self:
        """The same source in some of its observations."""

    def parts(self) -> list[slice]:
        """The channels that are reduced together."""

    def reduce(self, channels: slice) -> Reduced: ...

    def profile(
        self, states: Float[np.ndarray, "channels 4 m"], basis: np.ndarray | None
    ) -> Profile:
        """The profile of those states, and their weights in its most linearly polarized bin."""


def most_linear(profile: np.ndarray) -> np.ndarray:
    return np.hypot(profile[:, 1], profile[:, 2]).argmax(1)


@dataclass(frozen=True, eq=False)
class OfPulsar:
    pulsar: Pulsar

    @property
    def name(self) -> str:
        return self.pulsar.name

    @property
    def times(self) -> np.ndarray:
        return self.pulsar.times

    def aligned(self) -> Self:
        if self.pulsar.predicted:
            return self
        return replace(self, pulsar=aligned_by_intensity(self.pulsar))

    def only(self, chosen: np.ndarray) -> Self:
        return replace(self, pulsar=self.pulsar.only(chosen))


class Harmonics(OfPulsar):
    """All of the pulse, as a few shapes made of its harmonics."""

    def parts(self) -> list[slice]:
        return self.pulsar.parts()

    def reduce(self, channels: slice) -> Reduced:
        return reduce_track(*self.pulsar.read(channels))

    def profile(self, states: np.ndarray, basis: np.ndarray | None) -> Profile:
        assert basis is not None
        harmonics = np.pad((states @ basis).view(complex), [(0, 0), (0, 0), (1, 1)])
        profile = fft.irfft(harmonics, norm="forward")
        baseline = off_pulse(profile[:, 0])
        profile -= profile @ baseline[..., None]
        weights = (np.arange(profile.shape[-1]) == most_linear(profile)[:, None]) - baseline
        on_harmonics = 2 * np.ascontiguousarray(fft.rfft(weights)[:, 1:-1]).view(float)
        return profile, (basis @ on_harmonics[..., None])[..., 0]


def pulsar_of(source: States) -> Pulsar | None:
    return source.pulsar if isinstance(source, OfPulsar) else None
