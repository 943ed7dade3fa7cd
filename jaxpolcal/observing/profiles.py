"""Mean polarization profiles."""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from jaxpolcal.formats.archive import Archive
from jaxpolcal.observing.alignment import align_by_intensity
from jaxpolcal.observing.geometry import faraday_rotation
from jaxpolcal.observing.pulsar import Pulsar


def channel_blocks(channels: int, size: int = 16) -> list[slice]:
    return [slice(k, min(k + size, channels)) for k in range(0, channels, size)]


def off_pulse(intensity: np.ndarray) -> np.ndarray:
    """Weights (..., bins) that average over the faintest eighth of each profile."""
    bins = intensity.shape[-1]
    half = bins // 16
    centre = uniform_filter1d(intensity, 2 * half + 1, mode="wrap").argmin(-1)
    return ((np.arange(bins) - centre[..., None] + half) % bins <= 2 * half) / (2 * half + 1)


def without_baseline(stokes: np.ndarray) -> np.ndarray:
    """Of profiles (..., 4, bins)."""
    return stokes - stokes @ off_pulse(stokes[..., 0, :])[..., None]


def mean_profile(archives: Sequence[Archive]) -> np.ndarray:
    """I, Q, U, V (4, bins) of calibrated archives, aligned, dedispersed and free of Faraday
    rotation. Bin 0 is at phase zero. Of fewer polarizations, total intensity alone (1, bins)."""
    pulsar = Pulsar(archives, 0.0)
    blocks = channel_blocks(archives[0].channels)
    if not pulsar.predicted and len(pulsar.times) > 1:
        align_by_intensity(pulsar, blocks)
    numbers = np.arange(1, pulsar.bins // 2 + 1)
    total, count = np.zeros((4, len(numbers)), complex), 0
    for channels in blocks:
        harmonics, usable = pulsar.harmonics(channels, numbers)
        angle = np.concatenate([faraday_rotation(a, channels) for a in archives], axis=1)
        to_receptors = archives[0].receiver.projection(-angle, basis=False).astype(np.float32)
        total += np.sum(to_receptors.swapaxes(2, 3) @ harmonics, axis=(0, 1))
        count += usable.sum()
    if not count:
        raise archives[0].table.error("every channel is flagged")
    profile = fft.irfft(np.pad(total, [(0, 0), (1, 0)]), pulsar.bins, norm="forward")
    full = all(archive.polarizations == 4 for archive in archives)
    return without_baseline(profile[: 4 if full else 1] / count)
