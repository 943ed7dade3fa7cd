"""Ways to turn a source into the states of a track, and fitted states back into a profile."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from jaxpolcal.model.measurements import Track
from jaxpolcal.observing.alignment import aligned_by_intensity, peak_lags
from jaxpolcal.observing.profiles import off_pulse
from jaxpolcal.observing.pulsar import Pulsar

ALIGNED = 0.3  # σ: lags smaller than this add under a tenth to χ² in each sub-integration
# A sub-integration misses its predicted phase if it does so by this many σ, and by more than
# jitter could: a fraction of the pulse's width, or a multiple of the change between neighbours.
_MISALIGNED, _OF_WIDTH, _OF_JITTER = 10.0, 0.1, 8


class States(Protocol):
    """A source with several states, such as a pulsar, in one band."""

    @property
    def name(self) -> str: ...

    @property
    def times(self) -> Float[np.ndarray, " n"]:
        """Hours from the epoch."""

    @property
    def size(self) -> int:
        """m, the number of states."""

    def aligned(self) -> Self:
        """The same source, made ready for the first `track`."""

    def track(self, channels: slice) -> Track: ...

    def profile(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `states` (channels, 4, m): the profile (channels, 4, bins), and the weights
        (channels, m) on the states that give its most linearly polarized bin."""


def most_linear(profile: np.ndarray) -> np.ndarray:
    return np.hypot(profile[:, 1], profile[:, 2]).argmax(1)


class Realigned(NamedTuple):
    states: "Harmonics"
    moved: bool  # by enough to be worth another fit
    missed: float = 0.0  # turns by which the pulse was found to miss its predicted phase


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


class Harmonics(OfPulsar):
    """All of the pulse, as the real and imaginary parts of its harmonics."""

    @property
    def size(self) -> int:
        return 2 * self.pulsar.count

    def track(self, channels: slice) -> Track:
        track, _ = self.pulsar.track(channels)
        return track

    def realigned(self, cross: Complex[np.ndarray, "n harmonics"]) -> Realigned:
        """Moves each sub-integration onto the fitted pulse, given their cross spectra."""
        pulsar, (lags, weight) = self.pulsar, peak_lags(cross)
        misses = np.abs(lags) * np.sqrt(weight)
        width = np.sqrt(np.abs(cross).sum() / max(weight.sum(), np.finfo(float).tiny))
        jitter = np.median(np.abs(np.diff(lags))) if len(lags) > 1 else 0
        beyond_jitter = np.abs(lags) > min(_OF_WIDTH * width, _OF_JITTER * jitter)
        wrong = (misses > _MISALIGNED) & beyond_jitter
        if pulsar.predicted and wrong.any():
            afresh = replace(self, pulsar=replace(pulsar, predicted=False)).aligned()
            return Realigned(afresh, moved=True, missed=float(np.abs(lags[wrong]).max()))
        if pulsar.predicted or np.sqrt(np.mean(misses**2)) < ALIGNED:
            return Realigned(self, moved=False)
        return Realigned(replace(self, pulsar=pulsar.shifted(lags)), moved=True)

    def profile(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        harmonics = np.pad(np.ascontiguousarray(states).view(complex), [(0, 0), (0, 0), (1, 1)])
        profile = fft.irfft(harmonics, norm="forward")
        baseline = off_pulse(profile[:, 0])
        profile -= profile @ baseline[..., None]
        weights = (np.arange(profile.shape[-1]) == most_linear(profile)[:, None]) - baseline
        return profile, 2 * np.ascontiguousarray(fft.rfft(weights)[:, 1:-1]).view(float)


def pulsar_of(source: States) -> Pulsar | None:
    return source.pulsar if isinstance(source, OfPulsar) else None
