"""Ways to turn a source into the states of a track, and fitted states back into a profile."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import fft

from jaxpolcal.errors import CalibrationError
from jaxpolcal.model.measurements import Track
from jaxpolcal.observing.alignment import align_by_intensity, peak_lags
from jaxpolcal.observing.invariant import normalize
from jaxpolcal.observing.noise import colouring
from jaxpolcal.observing.profiles import off_pulse
from jaxpolcal.observing.pulsar import Pulsar

ALIGNED = 0.3  # σ
_MISALIGNED = 10.0  # σ by which a sub-integration must miss its predicted phase


class States(Protocol):
    """A source with several states, such as a pulsar, in one band."""

    @property
    def name(self) -> str: ...

    @property
    def times(self) -> np.ndarray:
        """(n,) hours from the epoch."""

    @property
    def size(self) -> int:
        """m, the number of states."""

    def align(self) -> list[str]:
        """Makes ready for the first `track`, and returns any notes for the user."""

    def track(self, channels: slice) -> Track: ...

    def profile(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `states` (channels, 4, m): the profile (channels, 4, bins), and the weights
        (channels, m) on the states that give its most linearly polarized bin."""


def most_linear(profile: np.ndarray) -> np.ndarray:
    return np.hypot(profile[:, 1], profile[:, 2]).argmax(1)


@dataclass(frozen=True, eq=False)
class _OfPulsar:
    pulsar: Pulsar

    @property
    def name(self) -> str:
        return self.pulsar.name

    @property
    def times(self) -> np.ndarray:
        return self.pulsar.times

    def align(self) -> list[str]:
        if self.pulsar.predicted:
            return []
        align_by_intensity(self.pulsar)
        return [f"{self.name} was aligned by cross-correlation"]


class Harmonics(_OfPulsar):
    """All of the pulse, as the real and imaginary parts of its harmonics."""

    @property
    def size(self) -> int:
        return 2 * self.pulsar.count

    def track(self, channels: slice) -> Track:
        return self.pulsar.track(channels)[0]

    def realign(self, cross: np.ndarray, notes: list[str]) -> bool:
        """Moves each sub-integration onto the fitted pulse, given their cross spectra, and says
        whether that is worth another fit."""
        pulsar = self.pulsar
        lags, weight = peak_lags(cross)
        misses = np.abs(lags) * np.sqrt(weight)
        # Jitter moves a bright pulse by many σ too, but at random and by little of its width.
        width = np.sqrt(np.abs(cross).sum() / max(weight.sum(), 1e-300))
        jitter = np.median(np.abs(np.diff(lags))) if len(lags) > 1 else 0
        wrong = (misses > _MISALIGNED) & (np.abs(lags) > min(0.1 * width, 8 * jitter))
        if pulsar.predicted and wrong.any():
            pulsar.predicted = False
            worst = np.abs(lags[wrong]).max()
            notes += [f"{self.name} misses its predicted phase by up to {worst:.2g} turns"]
            notes += self.align()
            return True
        if pulsar.predicted or np.sqrt(np.mean(misses**2)) < ALIGNED:
            return False
        pulsar.lag = pulsar.lag + lags
        return True

    def profile(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        harmonics = np.pad(np.ascontiguousarray(states).view(complex), [(0, 0), (0, 0), (1, 1)])
        profile = fft.irfft(harmonics, norm="forward")
        baseline = off_pulse(profile[:, 0])
        profile -= profile @ baseline[..., None]
        weights = (np.arange(profile.shape[-1]) == most_linear(profile)[:, None]) - baseline
        return profile, 2 * np.ascontiguousarray(fft.rfft(weights)[:, 1:-1]).view(float)


@dataclass(frozen=True, eq=False)
class Bins(_OfPulsar):
    """Chosen pulse longitudes, less the off-pulse mean, as in the paper."""

    wanted: int | Sequence[int]  # how many, or which: bin 0 is at phase zero
    invariant: bool

    def __post_init__(self) -> None:
        bins, most = self.pulsar.bins, self.pulsar.bins * 3 // 4
        listed = np.arange(self.wanted) if isinstance(self.wanted, int) else np.unique(self.wanted)
        if not 1 <= len(listed) <= most or listed[0] < 0 or listed[-1] >= bins:
            raise CalibrationError(
                f"{self.pulsar.archives[0].path}: has bins 0 to {bins - 1}, of which between 1 "
                f"and {most} can be fitted, but the bins asked for are {self.wanted}"
            )

    @property
    def size(self) -> int:
        return self.wanted if isinstance(self.wanted, int) else len(set(self.wanted))

    def _profiles(self, channels: slice) -> tuple[Track, np.ndarray]:
        track, harmonics = self.pulsar.track(channels, self.pulsar.bins // 2)
        spectra = np.pad(harmonics, [(0, 0), (0, 0), (0, 0), (1, 0)])
        return track, fft.irfft(spectra, self.pulsar.bins, norm="forward")

    @cached_property
    def _choice(self) -> tuple[np.ndarray, np.ndarray]:
        """The bins to fit, and the weights (bins,) that give the off-pulse mean.

        Bins are taken in turn from the brightest and the most polarized of a few channels.
        """
        usable = np.concatenate([archive.usable for archive in self.pulsar.archives]).any(0)
        candidates = np.flatnonzero(usable) if usable.any() else np.zeros(1, int)
        sample = np.unique(candidates[np.linspace(0, len(candidates) - 1, 10).astype(int)[1:-1]])
        cells = np.concatenate([self._profiles(slice(k, k + 1))[1][0] for k in sample])
        size = np.linalg.norm(cells[:, 0], axis=-1)[:, None, None]
        cells /= np.where(size > 0, size, 1)
        intensity = cells[:, 0].mean(0)
        faintest = off_pulse(intensity)
        intensity -= intensity @ faintest
        cells -= cells @ faintest[:, None].astype(np.float32)
        rankings = np.argsort([-intensity, -np.sum(cells[:, 1:] ** 2, (0, 1))])
        ranked = list(dict.fromkeys(rankings.T.ravel().tolist()))
        chosen = np.unique(ranked[: self.wanted] if isinstance(self.wanted, int) else self.wanted)
        off = (faintest > 0) | (intensity < 3 * intensity[faintest > 0].std())
        off[chosen] = False
        if not off.any():
            raise CalibrationError("the bins asked for leave none off the pulse for the baseline")
        return chosen, off / off.sum()

    @cached_property
    def _decorrelation(self) -> np.ndarray:
        """(m, m) takes out the part of the noise that the baseline's error makes common."""
        common = 1 - (1 + self.size * self._choice[1].max()) ** -0.5
        return np.eye(self.size) - (0 if self.invariant else common / self.size)

    def track(self, channels: slice) -> Track:
        chosen, off = self._choice
        track, profiles = self._profiles(channels)
        stokes = profiles[..., chosen] - profiles @ off[:, None].astype(np.float32)
        # A harmonic's real part has 1/(2 × bins) of the variance of a bin.
        whitening = track.whitening / np.sqrt(2 * self.pulsar.bins)
        track = track._replace(states=self.size * (track.states > 0))
        if not self.invariant:
            data = (
                whitening @ stokes @ self._decorrelation * (track.states > 0)[:, None, None, None]
            )
            return track._replace(data=data.astype(np.float32), whitening=whitening)
        errors = np.linalg.norm(colouring(whitening), axis=-1)
        return normalized_track(track, stokes, errors)

    def profile(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        restore = np.linalg.inv(self._decorrelation)
        values = states @ restore
        profile = np.full((*states.shape[:2], self.pulsar.bins), np.nan)
        profile[..., self._choice[0]] = values
        return profile, restore[most_linear(values)]


def normalized_track(track: Track, stokes: np.ndarray, errors: np.ndarray) -> Track:
    """`track` with the normalized form of `stokes` (channels, n, 4, m), whose `errors` are
    (channels, n, 4) and NaN where flagged."""
    values, errors = normalize(stokes.swapaxes(2, 3).astype(float), errors[:, :, None])
    weights = (1 / errors).swapaxes(2, 3) * (track.states > 0)[:, None, None, None]
    return track._replace(
        data=values.swapaxes(2, 3) * weights,
        whitening=np.any(track.whitening, (2, 3), keepdims=True) * np.eye(4),
        weights=weights,
    )


def pulsar_of(source: States) -> Pulsar | None:
    return source.pulsar if isinstance(source, _OfPulsar) else None
