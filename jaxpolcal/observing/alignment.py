"""Pulse phase by cross-correlation, for files that lack a predictor or disagree with theirs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from jaxpolcal.arrays import or_one
from jaxpolcal.model.measurements import Track
from jaxpolcal.observing.channels import channel_blocks
from jaxpolcal.observing.pulsar import Pulsar

_OVERSAMPLING = 16  # of the first search, which then lands where the peak is a parabola
_NEWTON_ITERATIONS = 4  # from there to rounding error
_RESTACKINGS = 2  # of a template made from the data; a third changes it by less than its noise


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
    bin; `model_cross_spectrum` does the rest.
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


def model_cross_spectrum(
    track: Track, design: np.ndarray, states: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Data times conjugate model (n, harmonics), summed over channels with `weight` (channels, n).

    The whitened model is `design` (channels, n, 4, 4) times `states` (channels, 4, m).
    """
    used = int(track.states.max())
    projector = (weight[..., None, None] * design.swapaxes(2, 3)).astype(np.float32)
    projected = (projector @ track.data[..., :used]).view(np.complex64)
    model = np.ascontiguousarray(states[..., :used], np.float32).view(np.complex64)
    cross = np.einsum("cnik,cik->nk", projected, model.conj())
    return np.pad(cross.astype(complex), [(0, 0), (0, (track.data.shape[-1] - used) // 2)])
