"""Finds a pulse in total intensity: its window in phase, its baseline and its spectrum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, ndimage

from jaxpolcal.observing.cells import Cells
from jaxpolcal.observing.profiles import off_pulse
from jaxpolcal.pulses.denoising import width_of, wiener_filter

_DETECTED, _COMPONENT, _WING = 5, 4, 1  # σ of a pulse, of a part of one, and where that ends
_NOISY = 2  # times the usual variance, from which a channel has less weight in a mean


class Window(NamedTuple):
    """Of the usable channels."""

    frequency: Float[np.ndarray, " channels"]
    stokes: Float[np.ndarray, "channels 4 bins"]  # less the baseline
    variance: Float[np.ndarray, "channels 4"]  # of one bin
    on: Bool[np.ndarray, " bins"]
    off: Bool[np.ndarray, " bins"]
    shape: Float[np.ndarray, " bins"]  # of total intensity, without its noise, with a power of 1
    amplitudes: Float[np.ndarray, " channels"]  # of that shape, as each channel measures them
    expected: Float[np.ndarray, " channels"]  # and with what its neighbours say of them

    @property
    def band_weights(self) -> Float[np.ndarray, " channels"]:
        """Alike, as in the definition of a mean over the band, but for channels that are noisy."""
        variance = self.variance[:, 0]
        weights = 1 / np.maximum(variance, _NOISY * np.median(variance))
        return weights / weights.sum()

    @property
    def signal_to_noise(self) -> float:
        weights = self.expected / self.variance[:, 0]
        return float(weights @ self.amplitudes / np.sqrt(weights @ self.expected))


def find_window(cells: Cells, bins: int) -> Window | None:
    """None if there is no pulse."""
    cells = cells.at(cells.usable)
    if not len(cells.frequency):
        return None
    stokes = _profiles(cells.harmonics, bins)
    variance = 2 * bins * np.diagonal(cells.covariance, axis1=1, axis2=2)
    expected = np.ones(len(variance))
    for _ in range(2):  # since a burst may fill only part of the band
        weights = expected * cells.weight / np.sqrt(expected**2 @ cells.weight)
        harmonics = weights @ cells.harmonics[:, 0]
        if not (kept := _filter(harmonics)).any():
            return None
        smooth, noise = _profiles(kept * harmonics, bins), 2 * np.linalg.norm(kept)
        on, off = _windows(smooth / noise, width_of(kept * harmonics))
        stokes -= stokes[..., off].mean(-1, keepdims=True)
        shape = on * (smooth - smooth[off].mean())
        shape /= np.linalg.norm(shape)
        amplitudes = stokes[:, 0] @ shape
        expected = _spectrum(amplitudes, variance[:, 0])
        if not expected.any():
            return None
    window = Window(cells.frequency, stokes, variance, on, off, shape, amplitudes, expected)
    return window if window.signal_to_noise > _DETECTED else None


def _profiles(harmonics: np.ndarray, bins: int) -> np.ndarray:
    return fft.irfft(np.insert(harmonics, 0, 0, axis=-1).astype(complex), bins, norm="forward")


def _filter(harmonics: np.ndarray) -> np.ndarray:
    """A faint, narrow pulse stands out in no harmonic, so it gets the Gaussian that shows it best."""
    numbers = 1 + np.arange(len(harmonics))
    gaussians = np.exp(-0.5 * (numbers / 2.0 ** np.arange(np.log2(4 * len(numbers)))[:, None]) ** 2)
    peaks = _profiles(gaussians * harmonics, 2 * len(numbers) + 2).max(1)
    peaks /= 2 * np.linalg.norm(gaussians, axis=1)
    kept = np.maximum(wiener_filter(harmonics[None], np.ones(1))[0], gaussians[peaks.argmax()])
    return kept * (peaks.max() > _DETECTED)


def _windows(sigmas: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """On the pulse, and off it. A pulse that fills the period has only its faintest stretch off."""
    faintest, bins = off_pulse(sigmas) > 0, len(sigmas)
    turn, off = np.flatnonzero(faintest & np.roll(faintest, 1))[0], faintest
    for _ in range(3):  # the faintest stretch is lower than the baseline, by chance
        level = np.roll(sigmas - sigmas[off].mean(), -turn)
        peaks = level >= min(_COMPONENT, level.max())
        on = ndimage.binary_propagation(peaks, mask=peaks | (level > _WING))
        on = np.roll(ndimage.binary_dilation(on, iterations=max(round(width * bins), 1)), turn)
        off = ~on if np.sum(~on) >= faintest.sum() else faintest
    return on & ~off, off


def _spectrum(amplitudes: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each channel's posterior mean, about the smoothing of the others that predicts it best."""
    if len(amplitudes) < 3:
        return np.maximum(amplitudes, 0)
    weight, found = np.median(variance) / variance, []
    for width in 2.0 ** np.arange(np.log2(2 * len(weight))):
        kernel = np.exp(-0.5 * (np.arange(1 - len(weight), len(weight)) / width) ** 2)
        kernel[len(weight) - 1] = 0
        total, weights = (np.convolve(x, kernel, "valid") for x in (weight * amplitudes, weight))
        mean = total / weights
        own = max(np.average((amplitudes - mean) ** 2 - variance, weights=weight**2), 0)
        misfit = np.sum((amplitudes - mean) ** 2 / (variance + own) + np.log(variance + own))
        found.append((misfit, mean + (amplitudes - mean) * own / (variance + own)))
    return np.maximum(min(found, key=lambda x: x[0])[1], 0)
