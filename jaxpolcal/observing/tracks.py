"""A track's noise, relative fluxes and useful harmonics, from its data alone.

Whatever the instrument, a steady source varies as flux × (a + b cos 2Φ + c sin 2Φ). Regression on
those three terms therefore separates signal from noise before anything has been fitted.
"""

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxpolcal.arrays import or_one
from jaxpolcal.model.measurements import Setting, Track
from jaxpolcal.observing.noise import pooled_whitening

# A harmonic helps the fit once its signal is about as strong as the noise in its four fitted
# Stokes parameters, which is this fraction of the noise in the twelve of the regression.
_USEFUL_EXCESS = 0.25
_DETECTION = 6  # σ, which allows for the search over every cut in every channel
_FEWEST_HARMONICS = 4  # kept of any detected pulse
_TERMS = 3  # of the regression
_DOMINANT = 0.8  # the leverage above which an observation's residual says little of its noise
_OFF_PULSE_SHARE = 0.4  # of the samples count when the noise is from half a period, tapered
_TAPERED_PART = 4  # one part in this of the harmonics is tapered, and is the quietest
_BRIGHT_QUANTILE = 0.75  # brighter observations have no more say in the pulse's shape
_NOISE_FLOOR = 1e-12  # of the pulse's power: keeps weights finite for data without noise
_DEPENDENT = 1e-9  # the relative power of a term that the angles cannot tell from the others


def whiten_track(
    setting: Setting, states: np.ndarray, noise: np.ndarray, usable: np.ndarray
) -> Track:
    """`states` (channels, n, 4, m) hold the pulse, in order of harmonic; `noise` (channels, n, 4,
    k) holds harmonics with little of it. A channel without a detected pulse gets no states."""
    channels, epochs, _, samples = noise.shape
    highest = noise[..., -samples // _TAPERED_PART :]
    rough = np.einsum("cnik,cnik->cn", highest, highest).astype(float)
    power = np.einsum("cnk,cnk->cn", states[:, :, 0], states[:, :, 0]).astype(float)
    usable = usable & (power > 0)
    weight = usable / np.where(usable, rough + _NOISE_FLOOR * power, 1)
    flux = relative_flux(states[:, :, 0], weight)

    basis = _regressors(setting, flux * np.sqrt(weight))
    covariance, removable = _noise_by_regression(noise, basis, weight)
    if np.any(alone := usable & ~removable):
        covariance[alone] = _noise_off_pulse(noise[alone], states[alone][:, 0])
    counted = np.where(removable, samples, _OFF_PULSE_SHARE * samples)
    whitening = pooled_whitening(covariance, counted, usable, power / states.shape[-1])

    data = whitening.astype(np.float32) @ states
    basis = _regressors(setting, flux * np.linalg.norm(whitening, axis=(2, 3)))
    stack = basis.swapaxes(1, 2).astype(np.float32) @ data.reshape(channels, epochs, -1)
    count = _useful_states(stack.reshape(channels, 4 * _TERMS, -1), 4 * np.sum(basis**2, (1, 2)))
    for channel, used in zip(data, count):
        channel[..., used:] = 0
    return Track(setting, data, whitening, flux, count, np.ones(flux.shape, bool))


def _noise_by_regression(
    noise: np.ndarray, basis: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Covariances (channels, n, 4, 4) without what a narrow or bright pulse leaves in `noise`.

    The regression takes out most of it. What drift leaves has the shape of one of the four Stokes
    profiles, so those shapes are projected out too. This fails for an observation that dominates
    the regression, whose own noise would go with them; the second result is False for those.
    """
    channels, epochs, _, samples = noise.shape
    root, leverage = np.sqrt(weight), np.sum(basis**2, axis=-1)
    removable = (weight > 0) & (leverage < _DOMINANT)
    forward = (basis * root[..., None]).swapaxes(1, 2).astype(np.float32)
    backward = basis * (removable / np.where(removable, root, 1))[..., None]
    stack = forward @ noise.reshape(channels, epochs, -1)
    rest = noise - (backward.astype(np.float32) @ stack).reshape(noise.shape)
    shapes = np.linalg.svd(stack.reshape(channels, 4 * _TERMS, -1), full_matrices=False).Vh[:, :4]
    along = (rest.reshape(channels, -1, samples) @ shapes.swapaxes(1, 2)) @ shapes
    rest -= along.reshape(noise.shape)
    share = (samples - 4) * (1 - leverage * removable)
    return (rest @ rest.swapaxes(2, 3)) / share[..., None, None], removable


def _noise_off_pulse(noise: np.ndarray, intensity: np.ndarray) -> np.ndarray:
    """Covariances (k, 4, 4) from `noise` (k, 4, samples), in the faintest half of the period."""
    count = noise.shape[-1] // 2
    # A sharp edge to the band of harmonics would spread the pulse over every phase.
    taper = np.sin(np.pi / 2 * np.minimum(_TAPERED_PART * np.arange(1, count + 1) / count, 1))
    by_phase = fft.ifft(np.ascontiguousarray(noise).view(np.complex64) * taper, norm="ortho")
    harmonics = np.ascontiguousarray(intensity[:, : count // 2 * 2]).view(np.complex64)
    profile = fft.irfft(np.pad(harmonics, [(0, 0), (1, 0)]), count)
    faintest = np.argsort(profile)[:, None, : count // 2]
    quiet = np.take_along_axis(by_phase, faintest, axis=-1)
    return (quiet @ quiet.conj().swapaxes(1, 2)).real / (2 * quiet.shape[-1] * np.mean(taper**2))


def relative_flux(
    intensity: Float[np.ndarray, "channels n m"], weight: Float[np.ndarray, "channels n"]
) -> Float[np.ndarray, "channels n"]:
    """Each observation's flux, with a mean near 1."""
    # The strongest are held back, in case they are bursts.
    size = np.sqrt(np.einsum("cnk,cnk->cn", intensity, intensity).astype(float) * weight)
    ceiling = np.quantile(size, _BRIGHT_QUANTILE, axis=1, keepdims=True)
    share = weight * np.where(ceiling > 0, np.minimum(ceiling / or_one(size), 1), 1)
    share /= np.maximum(share.sum(1, keepdims=True), np.finfo(float).tiny)
    mean = share[:, None].astype(np.float32) @ intensity
    power = np.sum(mean.astype(float) ** 2, -1)
    flux = (intensity @ mean.swapaxes(1, 2))[..., 0] / or_one(power)
    return np.where(weight > 0, flux, 1)


def _regressors(setting: Setting, amplitude: np.ndarray) -> Float[np.ndarray, "channels n 3"]:
    """The orthonormal terms; a column that the angles cannot tell apart is zero."""
    # Row 2 of a projection is U for a linear feed and Q for a circular one: it turns either way.
    turning = setting.projection[..., 2, 1:3]
    terms = amplitude[..., None] * np.concatenate([np.ones_like(turning[..., :1]), turning], -1)
    power, vectors = np.linalg.eigh(terms.swapaxes(1, 2) @ terms)
    distinct = power > _DEPENDENT * power[:, -1:]
    return terms @ (vectors * (distinct / np.sqrt(np.where(distinct, power, 1)))[:, None])


def _useful_states(stack: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Faint harmonics add only noise, so the series is cut where it stops paying."""
    excess = np.cumsum(np.sum(stack.astype(float) ** 2, axis=1) - terms[:, None], axis=1)[:, 1::2]
    counts = 2 * np.arange(1, excess.shape[1] + 1)
    best = np.argmax(excess - _USEFUL_EXCESS * terms[:, None] * counts, axis=1)
    detected = np.any(excess > _DETECTION * np.sqrt(2 * terms[:, None] * counts), axis=1)
    return np.where(detected, counts[np.maximum(best, min(_FEWEST_HARMONICS, len(counts)) - 1)], 0)
