"""A track's noise, relative fluxes and useful harmonics, from its data alone.

Whatever the instrument, a steady source varies as flux × (a + b cos 2Φ + c sin 2Φ). Regression on
those three terms therefore separates signal from noise before anything has been fitted.
"""

import numpy as np

from jaxpolcal.measurements import Setting, Track
from jaxpolcal.observing.noise import pooled_whitening

# A harmonic helps the fit once its signal is about as strong as the noise in its four fitted
# Stokes parameters, which is this fraction of the noise in the twelve of the regression.
_USEFUL_EXCESS = 0.25
_DETECTION = 6  # σ


def whiten_track(
    setting: Setting, states: np.ndarray, noise: np.ndarray, usable: np.ndarray
) -> Track:
    """`states` (channels, n, 4, m) hold the pulse, in order of harmonic; `noise` (channels, n, 4,
    k) holds harmonics with little of it. A channel without a detected pulse gets no states."""
    channels, epochs, _, samples = noise.shape
    rough = np.einsum("cnik,cnik->cn", noise, noise).astype(float)
    power = np.einsum("cnk,cnk->cn", states[:, :, 0], states[:, :, 0]).astype(float)
    usable = usable & (power > 0)
    weight = usable / np.where(usable, rough + 1e-12 * power, 1)
    flux = relative_flux(states[:, :, 0], weight)

    # What a narrow or bright pulse leaves in the noise harmonics is taken out first.
    root = np.sqrt(weight)
    basis = _regressors(setting, flux * root)
    leverage = np.sum(basis**2, axis=-1)
    removable = usable & (leverage < 0.8)
    backward = basis * (removable / np.where(usable, root, 1))[..., None]
    forward = (basis * root[..., None]).swapaxes(1, 2)
    flat = noise.reshape(channels, epochs, -1)
    rest = flat - backward.astype(np.float32) @ (forward.astype(np.float32) @ flat)
    rest = rest.reshape(noise.shape)
    share = samples * (1 - removable * leverage)
    covariance = (rest @ rest.swapaxes(2, 3)) / share[..., None, None]
    whitening = pooled_whitening(covariance, samples, usable, power / states.shape[-1])

    data = whitening.astype(np.float32) @ states
    basis = _regressors(setting, flux * np.linalg.norm(whitening, axis=(2, 3)))
    stack = basis.swapaxes(1, 2).astype(np.float32) @ data.reshape(channels, epochs, -1)
    count = _useful_states(stack.reshape(channels, 12, -1), 4 * np.sum(basis**2, (1, 2)))
    for channel, used in zip(data, count):
        channel[..., used:] = 0
    return Track(setting, data, whitening, flux, count)


def relative_flux(intensity: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(channels, n), with a mean near 1, from total intensity (channels, n, m)."""
    weight = weight / np.maximum(weight.sum(1, keepdims=True), np.finfo(float).tiny)
    mean = weight[:, None].astype(np.float32) @ intensity
    power = np.sum(mean.astype(float) ** 2, -1)
    flux = (intensity @ mean.swapaxes(1, 2))[..., 0] / np.where(power > 0, power, 1)
    return np.where(weight > 0, flux, 1)


def _regressors(setting: Setting, amplitude: np.ndarray) -> np.ndarray:
    """Orthonormal (channels, n, 3); a column that the angles cannot tell apart is zero."""
    # Row 2 of a projection is U for a linear feed and Q for a circular one: it turns either way.
    turning = setting.projection[..., 2, 1:3]
    terms = amplitude[..., None] * np.concatenate([np.ones_like(turning[..., :1]), turning], -1)
    power, vectors = np.linalg.eigh(terms.swapaxes(1, 2) @ terms)
    distinct = power > 1e-9 * power[:, -1:]
    return terms @ (vectors * (distinct / np.sqrt(np.where(distinct, power, 1)))[:, None])


def _useful_states(stack: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Faint harmonics add only noise, so the series is cut where it stops paying."""
    excess = np.cumsum(np.sum(stack.astype(float) ** 2, axis=1) - terms[:, None], axis=1)[:, 1::2]
    counts = 2 * np.arange(1, excess.shape[1] + 1)
    best = np.argmax(excess - _USEFUL_EXCESS * terms[:, None] * counts, axis=1)
    detected = np.any(excess > _DETECTION * np.sqrt(2 * terms[:, None] * counts), axis=1)
    return np.where(detected, counts[np.maximum(best, min(3, len(counts) - 1))], 0)
