"""A calibrated pulse in each sub-integration and channel, as it left the source, with its noise."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import fft
from scipy.special import diric

from jaxpolcal.arrays import or_one, where_leading
from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.observing.bursts import Burst
from jaxpolcal.observing.geometry import faraday_rotation
from jaxpolcal.observing.noise import pooled_noise
from jaxpolcal.observing.pulsar import Pulsar, open_pulsar

_BLOCK_SAMPLES = 2**22  # read at a time
_RUNNING_MEAN = 32  # of them make a turn
_NOISE_FLOOR = 1e-12  # of the pulse's power: keeps weights finite for data without noise


class Cells(NamedTuple):
    """I, Q, U and V without the header's dispersion and Faraday rotation, with phase zero in bin 0.
    Both are referred to the archive's centre frequency."""

    harmonics: Complex[np.ndarray, "*n channels 4 k"]  # from 1; zero where they are not usable
    # Of a harmonic's real part. It is the identity where they are not usable.
    covariance: Float[np.ndarray, "*n channels 4 4"]
    usable: Bool[np.ndarray, "*n channels"]
    angle: Float[np.ndarray, "*n channels"]  # by which the feed was turned on those
    frequency: Float[np.ndarray, "*n channels"]  # MHz

    @property
    def weight(self) -> Float[np.ndarray, "*n channels"]:
        """The inverse variance of I."""
        return self.usable / self.covariance[..., 0, 0]

    def at(self, index: Any) -> "Cells":
        return Cells(*(x[index] for x in self))

    def earlier(self, turns: np.ndarray | float) -> "Cells":
        """With each pulse moved earlier, by turns that broadcast to the cells."""
        turns = np.broadcast_to(turns, self.usable.shape)
        ramp = np.exp(2j * np.pi * np.multiply.outer(turns, 1 + np.arange(self.highest)))
        return self._replace(harmonics=self.harmonics * ramp[..., None, :])

    def derotated(self, angle: Float[np.ndarray, "*n channels"]) -> "Cells":
        """With each position angle less by that much."""
        turn = Receiver().projection(angle)
        return self._replace(
            harmonics=turn @ self.harmonics,
            covariance=turn @ self.covariance @ turn.mT,
            angle=self.angle - angle,
        )

    @property
    def highest(self) -> int:
        return self.harmonics.shape[-1]

    def mean(self, weight: np.ndarray | None = None) -> "Cells":
        """Over the first axis; by default with the weights that give the least noise."""
        weight = self.weight if weight is None else weight * self.usable
        usable, share = weight.sum(0) > 0, weight / or_one(weight.sum(0))
        covariance = np.einsum("n...,n...ij->...ij", share**2, self.covariance)
        frequency = np.where(usable, np.sum(share * self.frequency, 0), self.frequency.mean(0))
        return Cells(
            np.einsum("n...,n...ik->...ik", share, self.harmonics),
            where_leading(usable, covariance, np.eye(4)),
            usable,
            self.angle[len(weight) // 2],
            frequency,
        )


def stacked(several: list[Cells], join: Callable = np.stack) -> Cells:
    """Along a new first axis, or as `join` does it. They keep the harmonics that all have."""
    count = min(x.highest for x in several)
    cut = (x._replace(harmonics=x.harmonics[..., :count]) for x in several)
    return Cells(*map(join, zip(*cut)))


def parts_of(archive: Archive, rows: slice = slice(None)) -> Iterator[Archive]:
    """Some of its sub-integrations, in blocks that fit in memory."""
    first, last, _ = rows.indices(archive.table.rows)
    step = max(_BLOCK_SAMPLES // (4 * archive.channels * archive.bins), 1)
    return (archive.part(slice(k, min(k + step, last))) for k in range(first, last, step))


def read_cells(archive: Archive, count: int | None = None) -> Cells:
    """The first `count` harmonics, or all. With fewer polarizations, only I has a meaning."""
    pulsar = open_pulsar([archive], 0.0)
    harmonics, usable = pulsar.harmonics(slice(None), np.arange(1, (archive.bins + 1) // 2))
    covariance, usable = _noise(harmonics, usable, archive)
    harmonics = where_leading(usable, harmonics[..., :count], np.complex64(0))
    to_sky, angle = _to_the_sky(pulsar)
    parts = to_sky.astype(np.float32) @ np.ascontiguousarray(harmonics).view(np.float32)
    covariance = where_leading(usable, to_sky @ covariance @ to_sky.mT, np.eye(4))
    cells = parts.view(np.complex64), covariance, usable, angle, archive.frequencies.T
    return Cells(*(x.swapaxes(0, 1) for x in cells))


def _to_the_sky(pulsar: Pulsar) -> tuple[np.ndarray, np.ndarray]:
    """Matrices (channels, n, 4, 4) from receptor order, and the angle that they undo. A file that
    does not say that it is calibrated is taken to show the sky as it is."""
    (archive,) = pulsar.archives
    if archive.polarizations < 4:
        angle = np.zeros(archive.frequencies.T.shape)
        return np.broadcast_to(np.eye(4), (*angle.shape, 4, 4)), angle
    if archive.calibrated and not archive.corrected("PR_CORR"):
        try:
            setting = pulsar.setting(slice(None))
            paths = setting.receptors @ Receiver().projection(setting.angle)
            return np.linalg.inv(paths), setting.angle
        except CalibrationError as error:
            archive.overrides.warn_once(f"{error}. So any parallactic angle is left in")
    angle = -faraday_rotation(archive, slice(None))
    return archive.receiver.projection(angle, basis=False).mT, angle


def off_pulse_covariance(harmonics: Complex[np.ndarray, "*n 4 k"], bins: int) -> tuple:
    """That of a harmonic's real part, and how many values it rests on. It is measured in the
    faintest half of the period, about a running mean that takes out the pulse's wings."""
    width, numbers = max(bins // _RUNNING_MEAN | 1, 3), np.arange(harmonics.shape[-1] + 1)
    near, wide = (
        diric(2 * np.pi * numbers / bins, x).astype(np.float32) for x in (width, 2 * width + 1)
    )
    whole = np.insert(harmonics, 0, 0, axis=-1)
    smooth = fft.irfft(whole[..., 0, :] * wide, bins)
    faint = smooth <= np.partition(smooth, bins // 2 - 1)[..., bins // 2 - 1, None]
    noise = fft.irfft(whole * (1 - near), bins, norm="forward") * faint[..., None, :]
    passed = (1 - near.astype(float)) ** 2
    divisor = 4 * passed.sum() * np.maximum(faint.sum(-1), 1)
    return noise @ noise.mT / divisor[..., None, None], passed.sum() ** 2 / (passed @ passed)


def _noise(harmonics: np.ndarray, usable: np.ndarray, archive: Archive) -> tuple[np.ndarray, ...]:
    """Each cell's covariance, and whether it has any."""
    power = np.mean(harmonics[:, :, 0].view(np.float32).astype(float) ** 2, axis=-1)
    usable, size = usable & (power > 0), np.sqrt(or_one(power))[..., None, None]
    covariance, samples = off_pulse_covariance(harmonics / size.astype(np.float32), archive.bins)
    covariance = size**2 * (covariance + _NOISE_FLOOR * np.eye(4))
    if (
        archive.polarizations < 4
    ):  # the inverse of a variance from k values is too large by k / (k − 2)
        variance = covariance[..., 0, 0] * samples / max(samples - 2, 1)
        return np.multiply.outer(variance, np.eye(4)), usable
    scale, root = pooled_noise(covariance, np.full(usable.shape, samples), usable, power)
    shape = np.linalg.inv(root.mT @ root)
    return shape[:, None] / or_one(scale)[..., None, None] ** 2, scale > 0


def cells_of_burst(burst: Burst) -> Cells:
    """As if its stretch of time were one turn."""
    bins, usable = len(burst.seconds), np.isfinite(burst.noise)
    stokes = np.nan_to_num(burst.stokes).swapaxes(0, 1)
    harmonics = fft.rfft(stokes, norm="forward")[..., 1 : bins // 2]
    noise = np.mean(np.diff(stokes)[..., None, :] * np.diff(stokes)[:, None], axis=-1) / 2
    usable &= np.linalg.det(noise) > 0
    return Cells(
        where_leading(usable, harmonics, 0),
        where_leading(usable, noise / (2 * bins), np.eye(4)),
        usable,
        np.zeros(len(usable)),
        burst.frequency,
    )
