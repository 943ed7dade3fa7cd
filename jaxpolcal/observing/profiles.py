"""Mean polarization profiles."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxpolcal.formats.archive import Archive
from jaxpolcal.observing.alignment import aligned_by_intensity
from jaxpolcal.observing.channels import channel_blocks
from jaxpolcal.observing.geometry import faraday_rotation
from jaxpolcal.observing.pulsar import open_pulsar

_BASELINE_WIDTH = 1 / 8  # turns, which even a wide pulse leaves free


def off_pulse(intensity: Float[np.ndarray, "*n bins"]) -> Float[np.ndarray, "*n bins"]:
    """Weights that average over the faintest stretch of each profile."""
    bins = intensity.shape[-1]
    half = int(bins * _BASELINE_WIDTH / 2)
    running = np.cumsum(intensity[..., np.arange(-half - 1, bins + half) % bins], axis=-1)
    centre = (running[..., 2 * half + 1 :] - running[..., :bins]).argmin(-1)
    return ((np.arange(bins) - centre[..., None] + half) % bins <= 2 * half) / (2 * half + 1)


def without_baseline(stokes: Float[np.ndarray, "*n 4 bins"]) -> Float[np.ndarray, "*n 4 bins"]:
    return stokes - stokes @ off_pulse(stokes[..., 0, :])[..., None]


def mean_harmonics(archives: Sequence[Archive]) -> tuple[np.ndarray, np.ndarray]:
    """Harmonics 1 and up (channels, IQUV, bins / 2) of calibrated archives, aligned, dedispersed
    and free of Faraday rotation; and how many sub-integrations each channel is the mean of."""
    pulsar = open_pulsar(archives, 0.0)
    if not pulsar.predicted and len(pulsar.times) > 1:
        pulsar = aligned_by_intensity(pulsar)
    numbers = np.arange(1, pulsar.bins // 2 + 1)
    means, counts = [], []
    for channels in channel_blocks(archives[0].channels):
        harmonics, usable = pulsar.harmonics(channels, numbers)
        angle = np.concatenate([faraday_rotation(a, channels) for a in archives], axis=1)
        to_receptors = archives[0].receiver.projection(-angle, basis=False).astype(np.float32)
        total = np.sum(to_receptors.swapaxes(2, 3) @ harmonics, axis=1, dtype=complex)
        counts.append(usable.sum(1))
        means.append(total / np.maximum(counts[-1], 1)[:, None, None])
    return np.concatenate(means), np.concatenate(counts)


def mean_profile(archives: Sequence[Archive]) -> np.ndarray:
    """I, Q, U, V (4, bins) over the band, with bin 0 at phase zero. Of fewer polarizations, total
    intensity alone (1, bins)."""
    harmonics, counts = mean_harmonics(archives)
    if not counts.any():
        raise archives[0].table.error("every channel is flagged")
    mean = np.pad(np.average(harmonics, axis=0, weights=counts), [(0, 0), (1, 0)])
    profile = fft.irfft(mean, min(archive.bins for archive in archives), norm="forward")
    full = all(archive.polarizations == 4 for archive in archives)
    return without_baseline(profile[: 4 if full else 1])
