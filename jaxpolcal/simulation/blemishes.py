"""Noise that is not the radiometer's. Arrays are (channels, Stokes, bins)."""

import numpy as np
from scipy import fft

_SUB_PULSE = 0.01  # turns over which jitter is correlated
_BURST_DECADES = -1, 1  # of its height over the pulse's: from hardly seen to overwhelming
_WIDEST_BURST = 1 / 3  # turns


def amplified(noise: np.ndarray, intensity: np.ndarray, polarization: np.ndarray) -> np.ndarray:
    """The noise of an unpolarized signal of unit intensity, made that of these Stokes parameters.

    A Gaussian field's noise goes through the same boost as the signal does.
    """
    invariant = np.sqrt(np.maximum(intensity**2 - np.sum(polarization**2, 1, keepdims=True), 0))
    along = np.sum(polarization * noise[:, 1:], axis=1, keepdims=True)
    vector = invariant * noise[:, 1:] + polarization * (
        noise[:, :1] + along / (intensity + invariant)
    )
    return np.concatenate([intensity * noise[:, :1] + along, vector], axis=1)


def jittered(
    profile: np.ndarray, channels: int, size: float, memory: float, rng: np.random.Generator
) -> np.ndarray:
    """The mean of a finite number of pulses, made of two orthogonal modes whose strengths vary
    apart. `memory` is the correlation between neighbouring channels."""
    bins = profile.shape[1]
    taper = np.exp(-((np.pi * _SUB_PULSE * np.arange(bins // 2 + 1)) ** 2))
    fields = fft.irfft(fft.rfft(rng.standard_normal((channels, 2, bins))) * taper, bins)
    fields /= np.sqrt(np.sum(fft.irfft(taper, bins) ** 2))
    for k in range(1, channels):
        fields[k] = memory * fields[k - 1] + np.sqrt(1 - memory**2) * fields[k]
    polarized = np.linalg.norm(profile[1:], axis=0)
    axis = np.vstack([np.zeros(bins), profile[1:] / np.where(polarized > 0, polarized, 1)])
    modes = [(profile[0] + s * polarized) / 2 * (np.eye(4)[:, :1] + s * axis) for s in (1, -1)]
    return profile + size * (fields[:, :1] * modes[0] + fields[:, 1:] * modes[1])


def bursts(shape: tuple[int, ...], fraction: float, rng: np.random.Generator) -> np.ndarray:
    """Fully polarized bursts in that fraction of the channels, one bin wide or more."""
    channels, _, bins = shape
    hit = rng.uniform(size=channels) < fraction
    height = hit * 10 ** rng.uniform(*_BURST_DECADES, channels)
    width = np.exp(rng.uniform(np.log(1 / bins), np.log(_WIDEST_BURST), (channels, 1)))
    offset = (np.arange(bins) / bins - rng.uniform(size=(channels, 1)) + 0.5) % 1 - 0.5
    direction = rng.standard_normal((channels, 3))
    stokes = np.column_stack(
        [np.ones(channels), direction / np.linalg.norm(direction, axis=1)[:, None]]
    )
    return (height[:, None] * stokes)[..., None] * np.exp(-((2 * offset / width) ** 2))[:, None]
