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
    highest = noise[..., -samples // 4 :]
    rough = np.einsum("cnik,cnik->cn", highest, highest).astype(float)
    power = np.einsum("cnk,cnk->cn", states[:, :, 0], states[:, :, 0]).astype(float)
    usable = usable & (power > 0)
    weight = usable / np.where(usable, rough + 1e-12 * power, 1)
    flux = relative_flux(states[:, :, 0], weight)

    covariance = _noise_covariance(noise, _regressors(setting, flux * np.sqrt(weight)), weight)
    whitening = pooled_whitening(covariance, samples, usable, power / states.shape[-1])

    data = whitening.astype(np.float32) @ states
    basis = _regressors(setting, flux * np.linalg.norm(whitening, axis=(2, 3)))
    stack = basis.swapaxes(1, 2).astype(np.float32) @ data.reshape(channels, epochs, -1)
    count = _useful_states(stack.reshape(channels, 12, -1), 4 * np.sum(basis**2, (1, 2)))
    for channel, used in zip(data, count):
        channel[..., used:] = 0
    return Track(setting, data, whitening, flux, count, np.ones(flux.shape, bool))


def _noise_covariance(noise: np.ndarray, basis: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(channels, n, 4, 4), after taking out what a narrow or bright pulse leaves in `noise`.

    The regression takes out most of it. What drift leaves has the shape of one of the four Stokes
    profiles, so those shapes are projected out too. Neither is done to an observation that
    dominates the regression, because its own noise would go with them.
    """
    channels, epochs, _, samples = noise.shape
    root, leverage = np.sqrt(weight), np.sum(basis**2, axis=-1)
    removable = (weight > 0) & (leverage < 0.8)
    forward = (basis * root[..., None]).swapaxes(1, 2).astype(np.float32)
    backward = basis * (removable / np.where(removable, root, 1))[..., None]
    stack = forward @ noise.reshape(channels, epochs, -1)
    rest = noise - (backward.astype(np.float32) @ stack).reshape(noise.shape)
    shapes = np.linalg.svd(stack.reshape(channels, 12, -1), full_matrices=False)[2][:, :4]
    along = (rest.reshape(channels, -1, samples) @ shapes.swapaxes(1, 2)) @ shapes
    rest -= along.reshape(noise.shape) * removable[..., None, None]
    share = (samples - 4 * removable) * (1 - leverage * removable)
    return (rest @ rest.swapaxes(2, 3)) / share[..., None, None]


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
