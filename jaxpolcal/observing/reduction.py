"""Reduces a pulsar's harmonics to its noise, its fluxes and its projection on a few shapes.

Whatever the instrument, a steady source varies as flux × (a + b cos 2Φ + c sin 2Φ). Regression on
those three terms therefore separates signal from noise before anything has been fitted.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import fft

from jaxpolcal.arrays import or_one
from jaxpolcal.model.measurements import Outside, Setting, Track
from jaxpolcal.observing.noise import pooled_noise
from jaxpolcal.observing.shapes import derivative, find_shapes, orthonormal, useful_states

_TERMS = 3  # of the regression
_DOMINANT = 0.8  # the leverage above which an observation's residual says little of its noise
_OFF_PULSE_SHARE = 0.4  # of the samples count when the noise is from half a period, tapered
_TAPERED_PART = 4  # one part in this of the harmonics is tapered, and is the quietest
_BRIGHT_QUANTILE = 0.75  # brighter observations have no more say in the pulse's shape
_NOISE_FLOOR = 1e-12  # of the pulse's power: keeps weights finite for data without noise
_STRAY = 3  # times the usual power outside the shapes, at which a cell is taken for a burst
_OVERWHELMING = 25  # times a bright cell's power, at which the fit would follow it
_ALIKE = 0.9  # the correlation of two pulses, between which the feed has turned a little
_DEPENDENT = 1e-9  # the relative power of a term that the angles cannot tell from the others
_FEWEST_CELLS = 6  # cells among which a burst can be told

Cells: TypeAlias = Float[np.ndarray, "channels n 4 k"]


class Noise(NamedTuple):
    """A cell's whitening matrix is its scale times its channel's root."""

    scale: Float[np.ndarray, "channels n"]  # 0 where it is flagged
    root: Float[np.ndarray, "channels 4 4"]
    flux: Float[np.ndarray, "channels n"]

    @property
    def whitening(self) -> Float[np.ndarray, "channels n 4 4"]:
        return (self.scale[..., None, None] * self.root[:, None]).astype(np.float32)


class Reduced(NamedTuple):
    track: Track
    weight: Float[np.ndarray, "channels n"]  # below 1 for a cell that would mislead the first fit
    detected: Bool[np.ndarray, " channels"]
    basis: Float[np.ndarray, "channels m states"] | None = None  # the shapes, if it is on those
    intensity: Complex[np.ndarray, "n harmonics"] | None = None  # summed over the channels


def measure_noise(
    setting: Setting, states: Cells, quiet: Cells, usable: Bool[np.ndarray, "channels n"]
) -> Noise:
    """`states` hold the pulse, in order of harmonic; `quiet` holds harmonics with little of it."""
    samples = quiet.shape[-1]
    highest = quiet[..., -samples // _TAPERED_PART :]
    rough = np.einsum("cnik,cnik->cn", highest, highest).astype(float)
    power = np.einsum("cnk,cnk->cn", states[:, :, 0], states[:, :, 0]).astype(float)
    usable = usable & (power > 0)
    weight = usable / np.where(usable, rough + _NOISE_FLOOR * power, 1)
    flux = relative_flux(states[:, :, 0], weight)

    basis = _regressors(setting, flux * np.sqrt(weight))
    covariance, removable = _noise_by_regression(quiet, basis, weight)
    if np.any(alone := usable & ~removable):
        covariance[alone] = _noise_off_pulse(quiet[alone], states[alone][:, 0])
    counted = np.where(removable, samples, _OFF_PULSE_SHARE * samples)
    return Noise(*pooled_noise(covariance, counted, usable, power / states.shape[-1]), flux)


def stacked(
    setting: Setting, states: Cells, noise: Noise, weight: np.ndarray | float = 1.0
) -> Float[np.ndarray, "channels 12 states"]:
    """Each channel's whitened coefficients of the three terms, in each Stokes parameter."""
    channels, epochs, _, count = states.shape
    scale = noise.scale * np.sqrt(weight)
    basis = _regressors(setting, noise.flux * scale) * scale[..., None]
    sums = basis.swapaxes(1, 2).astype(np.float32) @ states.reshape(channels, epochs, -1)
    return (noise.root[:, None] @ sums.reshape(channels, _TERMS, 4, count)).reshape(
        channels, -1, count
    )


def reduce_track(
    setting: Setting, states: Cells, noise: Noise, known: np.ndarray | None = None
) -> Reduced:
    """The track on shapes found from its data, or on those of `known` (channels, 2, 4, states)."""
    stack = stacked(setting, states, noise)
    count = useful_states(stack)
    used, template = states[..., :count], None
    shapes = find_shapes(stack[..., :count])
    if known is not None:
        basis = orthonormal(known[..., :count].reshape(len(known), 8, count))
        shapes = shapes._replace(basis=basis, chosen=np.zeros(len(known)))
        template = known[..., :count] @ basis.swapaxes(1, 2)[:, None]
    data, outside = _project(used, shapes.basis, noise)
    weight = first_weights(data, outside, count)
    if known is None and np.any(weight < 1):  # bursts must not become shapes
        shapes = find_shapes(stacked(setting, used, noise, weight**2))
        data, outside = _project(used, shapes.basis, noise)
    size = shapes.basis.shape[1]
    track = Track(
        setting=setting,
        data=data,
        whitening=noise.whitening,
        flux=noise.flux,
        states=shapes.fitted,
        fit_flux=np.ones(noise.flux.shape, bool),
        template=template,
        outside=Outside(
            power=outside,
            values=np.full(len(data), count - size),
            fitted=np.rint(shapes.chosen).astype(int),
            slope=derivative(shapes.basis) @ shapes.basis.swapaxes(1, 2),
        ),
    )
    basis = np.pad(shapes.basis.astype(np.float32), [(0, 0), (0, 0), (0, states.shape[-1] - count)])
    return Reduced(track, weight, shapes.detected, basis, _intensity(states, noise, weight))


def _project(states: Cells, basis: np.ndarray, noise: Noise) -> tuple[Cells, np.ndarray]:
    """The whitened projection on each channel's shapes, and each cell's power outside them."""
    channels, epochs, _, count = states.shape
    data = np.empty((channels, epochs, 4, basis.shape[1]), np.float32)
    outside = np.empty((channels, epochs))
    # One channel at a time stays in the cache. A difference of powers would be lost in 32 bits.
    for k, (shapes, root) in enumerate(
        zip(basis.astype(np.float32), noise.root.astype(np.float32))
    ):
        white = (root @ states[k]).reshape(-1, count)
        along = white @ shapes.T
        white -= along @ shapes
        data[k] = along.reshape(epochs, 4, -1)
        outside[k] = np.vecdot(white.reshape(epochs, -1), white.reshape(epochs, -1))
    return data * noise.scale[..., None, None].astype(np.float32), outside * noise.scale**2


def first_weights(data: Cells, outside: np.ndarray, count: int) -> Float[np.ndarray, "channels n"]:
    """Holds back the cells that are plainly bursts, until the fit can judge them."""
    power = np.sum(data.astype(float) ** 2, (2, 3))
    usable = power > 0
    if usable.shape[1] < _FEWEST_CELLS:
        return np.ones(usable.shape)

    def quantile(values: np.ndarray, fraction: float) -> np.ndarray:
        place = (fraction * np.maximum(usable.sum(1, keepdims=True) - 1, 0)).astype(int)
        return np.take_along_axis(np.sort(np.where(usable, values, np.inf), axis=1), place, axis=1)

    bright = np.maximum(quantile(power, _BRIGHT_QUANTILE), count)
    usual = np.maximum(quantile(outside, 0.5), 4 * count)
    strays = np.where(outside > _STRAY * usual, usual / or_one(outside), 1)
    overwhelming = power > _OVERWHELMING * bright
    for channel in np.flatnonzero(overwhelming.any(1)):
        overwhelming[channel] &= ~_has_a_twin(data[channel])
    return np.minimum(strays, np.where(overwhelming, bright / or_one(power), 1))


def _has_a_twin(cells: Float[np.ndarray, "n 4 k"]) -> Bool[np.ndarray, " n"]:
    """A pulse among nulls, or in a scintle, has its like in another cell. A burst does not."""
    flat = cells.reshape(len(cells), -1).astype(float)
    power, noise = np.sum(flat**2, axis=1), flat.shape[1]
    signal = np.sqrt(np.where(power > 2 * noise, power - noise, np.inf))
    likeness = flat @ flat.T / np.outer(signal, signal)
    np.fill_diagonal(likeness, 0)
    return likeness.max(1) > _ALIKE


def _intensity(
    states: Cells, noise: Noise, weight: np.ndarray
) -> Complex[np.ndarray, "n harmonics"]:
    """Total intensity summed over the channels, each with a noise of 1."""
    variance = np.linalg.inv(noise.root.swapaxes(1, 2) @ noise.root)[:, :1, 0]
    share = (noise.scale * np.sqrt(weight / variance)).astype(np.float32)
    return np.einsum("cn,cnk->nk", share, states[:, :, 0]).astype(float).view(complex)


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
    turning = np.stack([np.cos(2 * setting.angle), np.sin(2 * setting.angle)], axis=-1)
    terms = amplitude[..., None] * np.concatenate([np.ones_like(turning[..., :1]), turning], -1)
    power, vectors = np.linalg.eigh(terms.swapaxes(1, 2) @ terms)
    distinct = power > _DEPENDENT * power[:, -1:]
    return terms @ (vectors * (distinct / np.sqrt(np.where(distinct, power, 1)))[:, None])
