"""Pulse phase by cross-correlation, for files that lack a predictor or disagree with theirs."""

import numpy as np
from scipy import fft

from jaxpolcal.model.measurements import Track
from jaxpolcal.observing.channels import channel_blocks
from jaxpolcal.observing.pulsar import Pulsar


def peak_lags(cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By how many turns each row's data lag its model, and the correlation's curvature there.

    `cross` (n, harmonics) is data times conjugate model, from harmonic 1. If both are whitened,
    the curvature is the inverse variance of the lag.
    """
    omega = 2 * np.pi * np.arange(1, cross.shape[1] + 1)
    grid = 16 * (cross.shape[1] + 1)
    lags = fft.irfft(np.pad(cross, [(0, 0), (1, 0)]), grid).argmax(axis=1) / grid
    for _ in range(4):
        turned = cross * np.exp(1j * omega * lags[:, None])
        curvature = np.maximum(turned.real @ omega**2, 0)
        step = turned.imag @ omega / np.where(curvature > 0, curvature, np.inf)
        lags -= np.clip(step, -1 / grid, 1 / grid)
    return (lags + 0.5) % 1 - 0.5, curvature


def align_by_intensity(
    pulsar: Pulsar, template: np.ndarray | None = None, together: bool = False
) -> None:
    """A first alignment, on total intensity summed over the band: with each other, or with a
    template's harmonics. `together` moves all the sub-integrations by the same lag.

    Leakage changes the shape of that profile with parallactic angle, so this is good to about a
    bin; `model_cross_spectrum` does the rest.
    """
    numbers = np.arange(1, pulsar.count + 1)
    total = np.zeros((len(pulsar.times), pulsar.count), complex)
    for channels in channel_blocks(pulsar.archives[0].channels):
        intensity = pulsar.harmonics(channels, numbers)[0][:, :, 0]
        size = np.linalg.norm(intensity, axis=-1, keepdims=True)
        total += np.sum(intensity / np.where(size > 0, size, 1), axis=0)
    if template is None:
        template = total[np.abs(total).sum(axis=1).argmax()]
        for _ in range(2):
            lags, _ = peak_lags(total * template.conj())
            template = np.sum(total * np.exp(2j * np.pi * numbers * lags[:, None]), axis=0)
    cross = total * template.conj()
    pulsar.lag = pulsar.lag + peak_lags(cross.sum(0, keepdims=True) if together else cross)[0]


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
