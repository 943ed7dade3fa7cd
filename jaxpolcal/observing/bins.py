"""Chosen pulse longitudes as the states of a track, which is the paper's way."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import fft

from jaxpolcal.arrays import or_one
from jaxpolcal.errors import CalibrationError
from jaxpolcal.model.measurements import Track
from jaxpolcal.observing.invariant import normalized_track
from jaxpolcal.observing.noise import colouring
from jaxpolcal.observing.profiles import off_pulse
from jaxpolcal.observing.pulsar import Part
from jaxpolcal.observing.reduction import Reduced, reduce_track
from jaxpolcal.observing.states import OfPulsar, Profile, most_linear

_MOST_FITTED = 0.75  # of the bins, which leaves the rest for the baseline
_SAMPLED_CHANNELS = 8  # from which the bins are chosen: enough to average out scintillation
_OFF_PULSE = 3  # σ below which a bin joins the baseline


class _Longitudes(NamedTuple):
    fitted: Int[np.ndarray, " m"]
    baseline: Float[np.ndarray, " bins"]  # the weights that give the off-pulse mean


@dataclass(frozen=True, eq=False)
class Bins(OfPulsar):
    """Chosen pulse longitudes, less the off-pulse mean, as in the paper."""

    wanted: int | Sequence[int]  # how many, or which: bin 0 is at phase zero
    invariant: bool

    def __post_init__(self) -> None:
        bins, most = self.pulsar.bins, int(self.pulsar.bins * _MOST_FITTED)
        listed = np.arange(self.wanted) if isinstance(self.wanted, int) else np.unique(self.wanted)
        if not 1 <= len(listed) <= most or listed[0] < 0 or listed[-1] >= bins:
            raise CalibrationError(
                f"{self.pulsar.archives[0].path}: has bins 0 to {bins - 1}, of which between 1 "
                f"and {most} can be fitted, but the bins asked for are {self.wanted}"
            )

    @property
    def size(self) -> int:
        return self.wanted if isinstance(self.wanted, int) else len(set(self.wanted))

    def parts(self) -> list[slice]:
        return self.pulsar.parts(2 * self.pulsar.bins)  # as harmonics, and again as profiles

    def _profiles(self, channels: slice) -> tuple[Part, np.ndarray]:
        part = self.pulsar.read(channels, self.pulsar.bins // 2)
        spectra = np.pad(part.states.view(np.complex64), [(0, 0), (0, 0), (0, 0), (1, 0)])
        return part, fft.irfft(spectra, self.pulsar.bins, norm="forward")

    @cached_property
    def _longitudes(self) -> _Longitudes:
        """Bins are taken in turn from the brightest and the most polarized of a few channels."""
        usable = np.concatenate([archive.usable for archive in self.pulsar.archives]).any(0)
        candidates = np.flatnonzero(usable) if usable.any() else np.zeros(1, int)
        spread = np.linspace(0, len(candidates) - 1, _SAMPLED_CHANNELS + 2).astype(int)
        sample = np.unique(candidates[spread[1:-1]])  # away from the band's edges
        read = (self._profiles(slice(k, k + 1)) for k in sample)
        cells = np.concatenate([profiles[0] for _, profiles in read])
        size = np.linalg.norm(cells[:, 0], axis=-1)[:, None, None]
        cells /= or_one(size)
        intensity = cells[:, 0].mean(0)
        faintest = off_pulse(intensity)
        intensity -= intensity @ faintest
        cells -= cells @ faintest[:, None].astype(np.float32)
        rankings = np.argsort([-intensity, -np.sum(cells[:, 1:] ** 2, (0, 1))])
        ranked = list(dict.fromkeys(rankings.T.ravel().tolist()))
        chosen = np.unique(ranked[: self.wanted] if isinstance(self.wanted, int) else self.wanted)
        off = (faintest > 0) | (intensity < _OFF_PULSE * intensity[faintest > 0].std())
        off[chosen] = False
        if not off.any():
            raise CalibrationError("the bins asked for leave none off the pulse for the baseline")
        return _Longitudes(chosen, off / off.sum())

    @cached_property
    def _decorrelation(self) -> Float[np.ndarray, "m m"]:
        """The matrix that takes out the noise that the baseline's error makes common."""
        common = 1 - (1 + self.size * self._longitudes.baseline.max()) ** -0.5
        return np.eye(self.size) - (0 if self.invariant else common / self.size)

    def reduce(self, channels: slice) -> Reduced:
        chosen, off = self._longitudes
        (setting, states, noise), profiles = self._profiles(channels)
        stokes = profiles[..., chosen] - profiles @ off[:, None].astype(np.float32)
        # A harmonic's real part has 1/(2 × bins) of the variance of a bin.
        whitening = noise.whitening / np.sqrt(2 * self.pulsar.bins)
        data = (whitening @ stokes @ self._decorrelation).astype(np.float32)
        count, everywhere = np.full(len(data), self.size), np.ones(noise.flux.shape, bool)
        track = Track(setting, data, whitening, noise.flux, count, fit_flux=everywhere)
        if self.invariant:
            track = normalized_track(track, stokes, np.linalg.norm(colouring(whitening), axis=-1))
        whole = reduce_track(setting, states[..., : 2 * self.pulsar.count], noise)
        return whole._replace(track=track, basis=None)

    def profile(self, states: np.ndarray, _: np.ndarray | None) -> Profile:
        restore = np.linalg.inv(self._decorrelation)
        values = states @ restore
        profile = np.full((*states.shape[:2], self.pulsar.bins), np.nan)
        profile[..., self._longitudes.fitted] = values
        return profile, restore[most_linear(values)]
