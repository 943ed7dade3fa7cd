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
from jaxpolcal.measurements import Setting, Track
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
        usable = np.concatenate([archive.usable[:, channels] for archive in self.archives])
        harmonics = np.zeros((*usable.shape, 4, len(numbers)), np.complex64)
        mixing = np.zeros((*usable.shape, 4, 4), np.float32)
        phase = np.empty(usable.shape)
        end = 0
        with np.errstate(invalid="ignore", over="ignore"):
            for archive in self.archives:
                rows = slice(end, end := end + archive.table.rows)
                samples = archive.samples(channels=channels)
                if samples.dtype.kind == "f":  # a large baseline would swamp 32-bit arithmetic
                    samples = samples - samples[..., :1]
                spectra = fft.rfft(samples.astype(np.float32), overwrite_x=True)
                stored = slice(archive.polarizations)
                harmonics[rows, :, stored] = spectra.take(numbers, axis=-1).swapaxes(1, 2)
                scales = archive.scales[:, :, channels].swapaxes(1, 2) / archive.bins
                mixing[rows, ..., stored] = archive.to_receptors * scales[..., None, :]
                phase[rows] = (self.phase - self.lag)[rows, None]
                if dispersion := self._dispersion(archive):
                    lag = archive.frequencies[:, channels] ** -2 - archive.centre_frequency**-2
                    phase[rows] -= dispersion * lag / archive.spin.period[:, None]
            turns = phase.T[..., None] * numbers
            angle = (2 * np.pi * (np.rint(turns) - turns)).astype(np.float32)
            ramp = np.stack([np.cos(angle), np.sin(angle)], -1).view(np.complex64)[..., 0]
            mixed = np.matmul(
                mixing.swapaxes(0, 1), harmonics.view(np.float32).swapaxes(0, 1), order="C"
            )
            usable = usable.T & np.isfinite(np.einsum("cnik,cnik->cn", mixed, mixed))
            mixed[~usable] = 0
        harmonics = mixed.view(np.complex64)
        harmonics *= ramp[:, :, None]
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
