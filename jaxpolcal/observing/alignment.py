"""Pulse phase by cross-correlation, for files that lack a predictor or disagree with theirs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from jaxpolcal.arrays import or_one
from jaxpolcal.observing.channels import channel_blocks
from jaxpolcal.observing.pulsar import Pulsar

_OVERSAMPLING = 16  # of the first search, which then lands where the peak is a parabola
_NEWTON_ITERATIONS = 4  # from there to rounding error
_RESTACKINGS = 2  # of a template made from the data; a third changes it by less than its noise

_NOISE_CEILING = 5  # times the median power of a harmonic, which noise alone seldom passes
_CLEAR = 8  # σ, which noise reaches at no lag in any sub-integration
_LINEAR = 0.25  # of the pulse's width: a lag that the fit removes in one step
_LIKENESS = 0.5  # of a pulse's power that its like must explain


class Lags(NamedTuple):
    turns: Float[np.ndarray, " n"]  # by which the data lag the model
    weight: Float[np.ndarray, " n"]  # the inverse variance of that, if both were whitened


def peak_lags(cross: Complex[np.ndarray, "n harmonics"]) -> Lags:
    """The peak of each correlation. `cross` is data times conjugate model, from harmonic 1."""
    omega = 2 * np.pi * np.arange(1, cross.shape[1] + 1)
    grid = _OVERSAMPLING * (cross.shape[1] + 1)
    lags = fft.irfft(np.pad(cross, [(0, 0), (1, 0)]), grid).argmax(axis=1) / grid
    for _ in range(_NEWTON_ITERATIONS):
        turned = cross * np.exp(1j * omega * lags[:, None])
        curvature = np.maximum(turned.real @ omega**2, 0)
        move = turned.imag @ omega / np.where(curvature > 0, curvature, np.inf)
        lags -= np.clip(move, -1 / grid, 1 / grid)
    return Lags((lags + 0.5) % 1 - 0.5, curvature)


def aligned_by_intensity(
    pulsar: Pulsar, template: np.ndarray | None = None, together: bool = False
) -> Pulsar:
    """A first alignment, on total intensity summed over the band: with each other, or with a
    template's harmonics. `together` moves all the sub-integrations by the same lag.

    Leakage changes the shape of that profile with parallactic angle, so this is good to about a
    bin; the fit does the rest.
    """
    numbers = np.arange(1, pulsar.count + 1)
    total = np.zeros((len(pulsar.times), pulsar.count), complex)
    for channels in channel_blocks(pulsar.archives[0].channels):
        intensity = pulsar.harmonics(channels, numbers).values[:, :, 0]
        size = np.linalg.norm(intensity, axis=-1, keepdims=True)
        total += np.sum(intensity / or_one(size), axis=0)
    if template is None:
        template = total[np.abs(total).sum(axis=1).argmax()]
        for _ in range(_RESTACKINGS):
            lags = peak_lags(total * template.conj()).turns
            template = np.sum(total * np.exp(2j * np.pi * numbers * lags[:, None]), axis=0)
    cross = total * template.conj()
    return pulsar.shifted(peak_lags(cross.sum(0, keepdims=True) if together else cross).turns)


def pulse_width(intensity: Complex[np.ndarray, "n harmonics"]) -> float:
    """Turns over which an aligned pulse changes by about its own size."""
    mean = intensity.mean(0)
    power = np.maximum(np.abs(mean) ** 2 - np.median(np.abs(mean) ** 2) * _NOISE_CEILING, 0)
    omega = 2 * np.pi * np.arange(1, len(mean) + 1)
    return float(np.sqrt(power.sum() / (power @ omega**2))) if power.any() else 1 / omega[0]


def coarse_lags(intensity: Complex[np.ndarray, "n harmonics"], times: np.ndarray) -> np.ndarray:
    """Turns by which each pulse lies after the others; all 0 unless some are too large for the fit.

    A null has no pulse to miss, and a burst has the wrong shape or leaves the pulse in its place.
    Such observations take their lags from their neighbours.
    """
    power = np.sum(np.abs(intensity) ** 2, axis=1)
    noise = np.median(np.abs(intensity) ** 2, axis=1) / np.log(2)  # of one harmonic
    unit = intensity / np.sqrt(or_one(power))[:, None]
    # The mean of scattered pulses has no shape, so the template is stacked from aligned ones.
    numbers = np.arange(1, intensity.shape[1] + 1)
    template = unit[np.argmax(np.sum(np.abs(unit @ unit.conj().T), axis=1))]
    lags = peak_lags(unit * template.conj()).turns
    aligned = unit * np.exp(2j * np.pi * numbers * lags[:, None])
    others = aligned.sum(0) - aligned
    cross = intensity * (others / or_one(np.linalg.norm(others, axis=1))[:, None]).conj()
    lags = peak_lags(cross).turns
    peak = np.sum(cross * np.exp(2j * np.pi * numbers * lags[:, None]), axis=1).real
    clear = peak**2 > np.maximum(_CLEAR**2 * noise, _LIKENESS * (power - noise * len(numbers)))
    order = np.flatnonzero(clear)[np.argsort(times[clear], kind="stable")]
    if len(order) < 2:
        return np.zeros(len(lags))
    lags = np.interp(times, times[order], np.unwrap(lags[order], period=1))
    lags -= np.median(lags)
    return lags * (np.abs(lags).max() > _LINEAR * pulse_width(aligned[clear]))
