"""A pulsar's sub-integrations as aligned Fourier harmonics.

The real and imaginary parts of harmonics 1 and up are the states of the fit. Leaving out
harmonic 0 removes the baseline without adding an error common to every bin, and alignment and
dedispersion become one multiplication.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from jaxpolcal.formats.archive import Archive
from jaxpolcal.model.measurements import Setting, Track
from jaxpolcal.observing.geometry import Geometry, join_settings
from jaxpolcal.observing.tracks import whiten_track

# A cap that does not depend on the data keeps the size of the compiled fit fixed.
MAX_HARMONICS = 255
_NOISE_HARMONICS = 128
_DISPERSION = 1 / 2.41e-4  # s MHz² cm³ / pc


class Pulsar:
    """All the sub-integrations of one pulsar in one band."""

    def __init__(self, archives: Sequence[Archive], epoch: float):
        self.name, self.archives, self.epoch = archives[0].source or "pulsar", archives, epoch
        self.times = 24 * (np.concatenate([archive.times for archive in archives]) - epoch)
        for archive in archives:
            if archive.bins < 16:
                raise archive.table.error(f"{archive.bins} bins are too few to measure the noise")
            if self._dispersion(archive) and not np.isfinite(archive.spin.period).all():
                raise archive.table.error(
                    "the pulse period is unknown: there is no POLYCO, T2PREDICT or PERIOD. Use "
                    "--set PERIOD=SECONDS"
                )
        phase = np.concatenate([archive.spin.phase for archive in archives])
        self.bins = min(archive.bins for archive in archives)
        self.predicted = np.isfinite(phase).all() and all(a.bins == self.bins for a in archives)
        self.phase = np.nan_to_num(phase)  # of bin 0, in turns
        self.lag = np.zeros(len(phase))  # of the pulse behind that, as alignment finds it
        periods = np.concatenate([archive.spin.period for archive in archives])
        self.period = float(np.median(periods)) if np.isfinite(periods).all() else None
        self.count = min(self.bins // 2 - 1, MAX_HARMONICS)

    @cached_property
    def geometries(self) -> list[Geometry]:
        return [Geometry(archive) for archive in self.archives]

    @property
    def angles(self) -> np.ndarray:
        return np.concatenate([geometry.sky_angle for geometry in self.geometries])

    @staticmethod
    def _dispersion(archive: Archive) -> float:
        return 0.0 if archive.corrected("DEDISP") else _DISPERSION * archive.measure("DM")

    def setting(self, channels: slice) -> Setting:
        return join_settings([g.setting(self.epoch, channels) for g in self.geometries])

    def harmonics(self, channels: slice, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Aligned harmonics (channels, n, 4, numbers) in receptor order, and which (channels, n)
        are usable. The rest are zero."""
        usable = np.concatenate([archive.usable[:, channels] for archive in self.archives]).T
        harmonics = np.empty((*usable.shape, 4, len(numbers)), np.complex64)
        contiguous = numbers[-1] - numbers[0] + 1 == len(numbers)
        wanted = slice(numbers[0], numbers[-1] + 1) if contiguous else numbers
        phase = np.tile(self.phase - self.lag, (len(usable), 1))
        first = 0
        with np.errstate(invalid="ignore", over="ignore"):
            for archive in self.archives:
                own = slice(first, first := first + archive.table.rows)
                scales = archive.scales[:, :, channels].transpose(2, 0, 1) / archive.bins
                mixing = archive.to_receptors.astype(np.float32) * scales[..., None, :]
                for rows in archive.row_blocks(2**19 * archive.channels // len(usable)):
                    samples = archive.samples(rows, channels)
                    if samples.dtype.kind == "f":  # a large baseline would swamp 32-bit arithmetic
                        samples = samples - samples[..., :1]
                    spectra = fft.rfft(samples.astype(np.float32), overwrite_x=True)[..., wanted]
                    parts = np.ascontiguousarray(spectra.transpose(2, 0, 1, 3)).view(np.float32)
                    np.matmul(
                        mixing[:, rows], parts, out=harmonics[:, own][:, rows].view(np.float32)
                    )
                if dispersion := self._dispersion(archive):
                    lag = archive.frequencies[:, channels].T ** -2 - archive.centre_frequency**-2
                    phase[:, own] -= dispersion * lag / archive.spin.period
            parts = harmonics.view(np.float32).reshape(*usable.shape, 1, -1)
            usable = usable & np.isfinite(parts @ parts.swapaxes(2, 3))[..., 0, 0]
        harmonics[~usable] = 0
        harmonics *= _ramp(phase, numbers)[:, :, None]
        return harmonics, usable

    def track(self, channels: slice, count: int | None = None) -> tuple[Track, np.ndarray]:
        """The first `self.count` harmonics as a track, and the first `count` as they were."""
        first = self.bins // 8 + 1
        quiet = np.arange(first, min(first + _NOISE_HARMONICS, self.bins // 2))
        numbers = np.union1d(np.arange(1, (count or self.count) + 1), quiet)
        harmonics, usable = self.harmonics(channels, numbers)
        states = harmonics.view(np.float32)
        start = 2 * np.searchsorted(numbers, first)
        noise = states[..., start : start + 2 * len(quiet)]
        track = whiten_track(self.setting(channels), states[..., : 2 * self.count], noise, usable)
        return track, harmonics[..., : count or self.count]


def _ramp(phase: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """exp(−2πi × number × phase), of shape (…, numbers), with few 64-bit operations."""
    turns = phase[..., None] * numbers
    turns -= np.rint(turns)
    angle = turns.astype(np.float32) * np.float32(-2 * np.pi)
    ramp = np.empty(angle.shape, np.complex64)
    ramp.real, ramp.imag = np.cos(angle), np.sin(angle)
    return ramp
