"""Finds a pulse in total intensity: its window in phase, its baseline and its spectrum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, ndimage
from scipy.stats import chi2

from jaxpolcal.observing.cells import Cells
from jaxpolcal.observing.profiles import off_pulse
from jaxpolcal.pulses.denoising import width_of, wiener_filter

_DETECTED, _COMPONENT, _WING = 5, 4, 1  # σ of a pulse, of a part of one, and where that ends
_ROUNDS = 8  # in which the baseline of a wide pulse settles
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
    def amplitude_variance(self) -> Float[np.ndarray, " channels"]:
        return self.variance[:, 0] / (len(self.shape) * self.shape.var())

    @property
    def signal_to_noise(self) -> float:
        weights = self.expected / self.amplitude_variance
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
        level = shape - shape.sum() / bins  # which the baseline's error does not move
        amplitudes = stokes[:, 0] @ level / (level @ level)
        expected = _spectrum(amplitudes, variance[:, 0] / (level @ level))
        if not expected.any():
            return None
    variance *= _correlated_noise(stokes[..., off] / np.sqrt(variance)[..., None], shape)
    window = Window(cells.frequency, stokes, variance, on, off, shape, amplitudes, expected)
    return window if window.signal_to_noise > _DETECTED else None


def _correlated_noise(white: Float[np.ndarray, "channels 4 off"], shape: np.ndarray) -> float:
    """By how much more the baseline varies over the pulse's width than it does from bin to bin."""
    length = int(np.clip(shape.sum() ** 2, 1, max(white.shape[-1] // 4, 1)))
    blocks = white.shape[-1] // length
    sums = white[..., : blocks * length].reshape(-1, blocks, length).sum(-1)
    ratios = np.var(sums[sums.any(1)], axis=1, ddof=1) / length
    usual = chi2.median(blocks - 1) / (blocks - 1)
    factor, error = np.median(ratios) / usual, np.sqrt(np.pi / ((blocks - 1) * len(ratios)))
    return float(factor) if factor > 1 + _COMPONENT * error else 1.0


def _profiles(harmonics: np.ndarray, bins: int) -> np.ndarray:
    return fft.irfft(np.insert(harmonics, 0, 0, axis=-1).astype(complex), bins, norm="forward")


def _filter(harmonics: np.ndarray) -> np.ndarray:
    """A faint, narrow pulse stands out in no harmonic, so it gets the Gaussian that suits it."""
    numbers = 1 + np.arange(len(harmonics))
    gaussians = np.exp(-0.5 * (numbers / 2.0 ** np.arange(np.log2(4 * len(numbers)))[:, None]) ** 2)
    peaks = _profiles(gaussians * harmonics, 2 * len(numbers) + 2).max(1)
    peaks /= 2 * np.linalg.norm(gaussians, axis=1)
    kept = np.maximum(wiener_filter(harmonics[None], np.ones(1))[0], gaussians[peaks.argmax()])
    return kept * (peaks.max() > _DETECTED)


def _windows(sigmas: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """On the pulse, and off it. A pulse that fills the period has only its faintest stretch off."""
    faintest, bins = off_pulse(sigmas) > 0, len(sigmas)
    turn, baseline = np.flatnonzero(faintest & np.roll(faintest, 1))[0], np.median(sigmas)
    for _ in range(_ROUNDS):  # from above, since the faintest stretch is too low by chance
        level = np.roll(sigmas - baseline, -turn)
        peaks = level >= min(_COMPONENT, level.max())
        on = ndimage.binary_propagation(peaks, mask=peaks | (level > _WING))
        on = np.roll(ndimage.binary_dilation(on, iterations=max(round(width * bins), 1)), turn)
        off = ~on if np.sum(~on) >= faintest.sum() else faintest
        baseline = sigmas[off].mean()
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
