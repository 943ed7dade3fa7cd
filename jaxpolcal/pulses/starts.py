"""Coarse searches in phase, DM and RM, which put a template match within reach of its minimum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft
from scipy.special import softmax

from jaxpolcal.observing.alignment import peak_lags
from jaxpolcal.solver.matching import robust_weights

_OVERSAMPLING = 4  # points of a correlation for each harmonic
_TRIALS = 256  # radians across the band, to each side of the header's RM
_USUAL_CHANGE = 1.0  # rad/m², the scale of a Cauchy prior
_CLEAR = 8  # σ
_OTHER_DM = 16  # σ² by which another DM must do better than the header's


class Start(NamedTuple):
    lag: float  # turns
    dispersion: float  # turns across the band
    angle: float  # radians
    faraday: float  # radians across the band
    flux: Float[np.ndarray, " channels"]  # as a signal-to-noise ratio
    significance: float  # σ of total intensity, less what a search in DM would give noise
    probabilities: Float[np.ndarray, " trials"]  # of each trial dispersion


def _correlations(cross: Complex[np.ndarray, "n k"]) -> Float[np.ndarray, "n lags"]:
    points = _OVERSAMPLING * cross.shape[1]
    return fft.irfft(np.pad(cross, [(0, 0), (1, 0)]), points) * points / 2


def find_start(
    white: Complex[np.ndarray, "channels 4 k"],
    template: Complex[np.ndarray, "channels 4 k"],
    squared: Float[np.ndarray, " channels"],
    span: float,
    dispersions: Float[np.ndarray, " trials"],
) -> Start:
    """`white` is in units of each channel's noise in I. `squared` is λ², moved and divided by its
    `span` in m². The first of the `dispersions` is 0."""
    cross, count = (white[:, 0] * template[:, 0].conj()).astype(np.complex64), white.shape[-1]
    # A bright channel may be interference, so it has more say only if the band shows nothing.
    peak = _correlations(cross).max(1) ** 2
    misfit = np.sum(np.abs(white[:, 0]) ** 2, axis=1) - peak
    trust = robust_weights(misfit, 2.0 * count * cross.any(1), peak) * cross.any(1)
    signal = np.maximum(peak - 2 * np.log(_OVERSAMPLING * count), 0)
    omega = 2 * np.pi * np.arange(1, count + 1)
    for weight in (trust, trust * np.sqrt(1 + signal)):
        weight = (weight / np.linalg.norm(weight)).astype(np.float32)
        sums = _dedispersed(weight[:, None] * cross, np.outer(squared, omega), dispersions)
        score = _correlations(sums).max(1) ** 2 - _OTHER_DM * (dispersions != 0)
        if score[best := score.argmax()] > _CLEAR**2:
            break
    lag = peak_lags(sums[[best]].astype(complex)).turns[0]
    ramp = np.exp(1j * np.outer(lag + dispersions[best] * squared, omega).astype(np.float32))
    products = ((white * ramp[:, None]) @ template.conj().mT).real
    flux = products[:, 0, 0]
    turned = products[:, 1, 1] + products[:, 2, 2] + 1j * (products[:, 2, 1] - products[:, 1, 2])
    variance = weight**2 @ np.sum(np.abs(template[:, 1:3]) ** 2, (1, 2))
    angle, faraday = _rotation(weight * turned / np.sqrt(variance or 1), squared, span)
    significance = np.sqrt(max((weight @ flux) ** 2 - _OTHER_DM * bool(best), 0))
    return Start(
        lag, dispersions[best], angle, faraday, flux * trust, significance, softmax(score / 2)
    )


def _dedispersed(cross: np.ndarray, phase: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """The sum over channels for each trial, which are evenly spaced but for the first."""
    sums = [cross.sum(0)]
    if len(trials) > 2:
        turned = cross * np.exp(1j * trials[1] * phase).astype(np.complex64)
        step = np.exp(1j * (trials[2] - trials[1]) * phase).astype(np.complex64)
        for _ in trials[1:]:
            sums.append(turned.sum(0))
            turned *= step
    return np.array(sums)


def _rotation(turned: np.ndarray, squared: np.ndarray, span: float) -> tuple[float, float]:
    """The position angle and the Faraday rotation that are likeliest."""
    if not turned.any():
        return 0.0, 0.0
    most = min(_TRIALS, len(squared) - 1)  # beyond which the channels alias
    trials = np.arange(-2 * most, 2 * most + 1) / 2
    phase = np.outer(-2 * trials, squared).astype(np.float32)
    spectrum = (np.cos(phase) + 1j * np.sin(phase)) @ turned.astype(np.complex64)
    prior = -np.log1p((trials / (_USUAL_CHANGE * span or 1)) ** 2)
    best = np.argmax(np.abs(spectrum) ** 2 / 2 + prior)
    return float(np.angle(spectrum[best])) / 2, float(trials[best])
