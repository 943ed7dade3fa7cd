"""A pulsar's sub-integrations as aligned Fourier harmonics.

The real and imaginary parts of harmonics 1 and up are the states of the fit. Leaving out
harmonic 0 removes the baseline without adding an error common to every bin, and alignment and
dedispersion become one multiplication.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy import fft

from jaxpolcal.arrays import where_leading
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.jones_table import JonesTable
from jaxpolcal.model.measurements import Setting
from jaxpolcal.observing.channels import channel_blocks
from jaxpolcal.observing.geometry import Geometry, find_geometry
from jaxpolcal.observing.reduction import Noise, measure_noise
from jaxpolcal.observing.settings import join_settings, some_rows

MAX_HARMONICS = 255  # finer structure holds little of any pulse's power
_PART_BYTES = 80e6  # of harmonics in one part: half of one of the paper's bands
_PART_WIDTH = 0.2  # of the frequency, over which a pulse keeps much the same shapes
_NOISE_HARMONICS = 128  # give a cell's noise to 2%
_QUIET_FRACTION = 8  # they start at the number of bins over this, above most of a pulse's power
_FEWEST_BINS = 16  # leave five such harmonics
_BLOCK_SAMPLES = 2**19  # transformed at a time, which keeps them in the processor's cache
_STRIDE = 20  # about the square root of the number of harmonics that are read
DISPERSION = 1 / 2.41e-4  # s MHz² cm³ / pc, by convention


class Spectra(NamedTuple):
    """Aligned harmonics in receptor order, which are zero where they are not usable."""

    values: Complex[np.ndarray, "channels n 4 harmonics"]
    usable: Bool[np.ndarray, "channels n"]


class Part(NamedTuple):
    setting: Setting
    states: Float[np.ndarray, "channels n 4 states"]  # the real and imaginary part of each harmonic
    noise: Noise


@dataclass(frozen=True, eq=False)
class Pulsar:
    """All the sub-integrations of one pulsar in one band."""

    archives: Sequence[Archive]
    epoch: float  # MJD
    times: Float[np.ndarray, " n"]  # hours from the epoch
    bins: int
    period: float | None  # seconds
    phase: Float[np.ndarray, " n"]  # of bin 0, in turns
    lag: Float[np.ndarray, " n"]  # of the pulse behind that, as alignment finds it
    predicted: bool  # whether `phase` is enough to align the sub-integrations
    rows: Int[np.ndarray, " n"] | slice = field(
        default_factory=lambda: slice(None)
    )  # which they are, among all the archives'

    @property
    def name(self) -> str:
        return self.archives[0].source or "pulsar"

    @property
    def count(self) -> int:
        """How many harmonics are fitted."""
        return min(self.bins // 2 - 1, MAX_HARMONICS)

    def shifted(self, turns: np.ndarray) -> "Pulsar":
        """The same pulsar, with each sub-integration moved earlier by that much more."""
        return replace(self, lag=self.lag + turns)

    def only(self, chosen: Bool[np.ndarray, " n"]) -> "Pulsar":
        """Some of the sub-integrations. An archive that has none of them is not read again."""
        owners = np.repeat(np.arange(len(self.archives)), [x.table.rows for x in self.archives])
        wanted = np.isin(np.arange(len(owners)), np.arange(len(owners))[self.rows][chosen])
        return replace(
            self,
            archives=[self.archives[k] for k in np.unique(owners[wanted])],
            rows=np.flatnonzero(wanted[np.isin(owners, owners[wanted])]),
            **{name: getattr(self, name)[chosen] for name in ("times", "phase", "lag")},
        )

    @cached_property
    def geometries(self) -> list[Geometry]:
        return [find_geometry(archive) for archive in self.archives]

    @property
    def has_beam_model(self) -> bool:
        """Whether the projection differs from channel to channel."""
        return any(isinstance(geometry.beam, JonesTable) for geometry in self.geometries)

    @property
    def angles(self) -> np.ndarray:
        return np.concatenate([geometry.sky_angle for geometry in self.geometries])[self.rows]

    @property
    def ionosphere(self) -> np.ndarray:
        return np.concatenate([geometry.ionosphere for geometry in self.geometries])[self.rows]

    @property
    def turning(self) -> np.ndarray:
        return np.concatenate([geometry.turning for geometry in self.geometries])[self.rows]

    @cached_property
    def lengths(self) -> Float[np.ndarray, " n"]:
        """Of the sub-integrations, in hours; 0 where a file does not say."""
        seconds = [
            np.zeros(x.table.rows) if (own := x.optional("TSUBINT")) is None else own
            for x in self.archives
        ]
        return np.nan_to_num(np.concatenate(seconds), posinf=0, neginf=0)[self.rows] / 3600

    def setting(self, channels: slice) -> Setting:
        whole = join_settings([g.setting(self.epoch, channels) for g in self.geometries])
        return some_rows(whole, self.rows)

    def harmonics(self, channels: slice, numbers: Int[np.ndarray, " harmonics"]) -> Spectra:
        usable = np.concatenate([archive.usable[:, channels] for archive in self.archives]).T
        harmonics = np.empty((*usable.shape, 4, len(numbers)), np.complex64)
        phase = np.zeros(usable.shape)
        phase[:, self.rows] = self.phase - self.lag
        edges = np.cumsum([0, *(archive.table.rows for archive in self.archives)])
        with np.errstate(invalid="ignore", over="ignore"):
            for archive, own in zip(self.archives, map(slice, edges, edges[1:])):
                _transform(archive, channels, numbers, out=harmonics[:, own])
                phase[:, own] -= dispersion_turns(archive, archive.frequencies[:, channels]).T
            parts = harmonics.view(np.float32).reshape(*usable.shape, 1, -1)
            usable = usable & np.isfinite(parts @ parts.swapaxes(2, 3))[..., 0, 0]
        harmonics[~usable] = 0
        harmonics *= _ramp(phase, numbers)[:, :, None]
        return Spectra(harmonics[:, self.rows], usable[:, self.rows])

    def read(self, channels: slice, count: int | None = None) -> Part:
        """Some channels' noise, and their first `count` harmonics or all that are fitted."""
        count, first = count or self.count, self.bins // _QUIET_FRACTION + 1
        quiet = np.arange(first, min(first + _NOISE_HARMONICS, self.bins // 2))
        numbers = np.union1d(np.arange(1, count + 1), quiet)
        harmonics, usable = self.harmonics(channels, numbers)
        states, setting = harmonics.view(np.float32), self.setting(channels)
        if self.has_beam_model:  # which flags what it does not cover
            covered = np.abs(np.linalg.det(np.nan_to_num(setting.receptors))) > 0
            usable, states = usable & covered, where_leading(covered, states, np.float32(0))
            setting = setting._replace(
                receptors=where_leading(covered, setting.receptors, np.eye(4))
            )
        start = 2 * np.searchsorted(numbers, first)
        noise = states[..., start : start + 2 * len(quiet)]
        measured = measure_noise(setting, states[..., : 2 * self.count], noise, usable)
        return Part(setting, states[..., : 2 * count], measured)

    def parts(self, count: int | None = None) -> list[slice]:
        """Channels to read at once: as many as memory allows, and as can share a pulse's shapes."""
        frequency, rows = self.archives[0].frequency, sum(x.table.rows for x in self.archives)
        size = 4 * np.complex64().nbytes * rows * ((count or self.count) + _NOISE_HARMONICS)
        number = max(len(frequency) * size / _PART_BYTES, np.ptp(np.log(frequency)) / _PART_WIDTH)
        return channel_blocks(len(frequency), -(-len(frequency) // (int(number) + 1)))


def open_pulsar(archives: Sequence[Archive], epoch: float) -> Pulsar:
    for archive in archives:
        if archive.bins < _FEWEST_BINS:
            raise archive.table.error(f"{archive.bins} bins are too few to measure the noise")
        if (archive.table.number("NBIN_PRD") or 0) > archive.bins:
            raise archive.table.error(
                "holds only part of each turn (NBIN_PRD is above NBIN), which is not supported"
                + archive.table.remedy("NBIN_PRD", str(archive.bins))
            )
        if not np.isfinite(dispersion_turns(archive, archive.frequencies)).all():
            raise archive.table.error(
                "the pulse period is unknown: there is no POLYCO, T2PREDICT or PERIOD"
                + archive.table.remedy("PERIOD", "SECONDS")
            )
    phase = np.concatenate([archive.spin.phase for archive in archives])
    periods = np.concatenate([archive.spin.period for archive in archives])
    bins = {archive.bins for archive in archives}
    return Pulsar(
        archives=archives,
        epoch=epoch,
        times=24 * (np.concatenate([archive.times for archive in archives]) - epoch),
        bins=min(bins),
        period=float(np.median(periods)) if np.isfinite(periods).all() else None,
        phase=np.nan_to_num(phase),
        lag=np.zeros(len(phase)),
        predicted=bool(np.isfinite(phase).all()) and len(bins) == 1,
    )


def dispersion_turns(
    archive: Archive,
    frequencies: Float[np.ndarray, "n channels"],
    rows: slice = slice(None),
    whole: bool = False,
) -> Float[np.ndarray, "n channels"]:
    """By how much the pulse still lags at those frequencies; or did, before it was dedispersed."""
    lag = np.zeros(frequencies.shape)
    if whole or not archive.corrected("DEDISP"):
        lag += archive.measure("DM") * (frequencies**-2 - archive.centre_frequency**-2)
    if not archive.corrected("AUX_DM_C") and (extra := archive.optional("AUX_DM")) is not None:
        lag += np.nan_to_num(extra)[rows, None] * frequencies**-2
    return DISPERSION * lag / archive.spin.period[rows, None] if lag.any() else lag


def _transform(archive: Archive, channels: slice, numbers: np.ndarray, out: np.ndarray) -> None:
    """Fills `out` (channels, rows, 4, numbers) with an archive's harmonics, in receptor order."""
    contiguous = numbers[-1] - numbers[0] + 1 == len(numbers)
    wanted = slice(numbers[0], numbers[-1] + 1) if contiguous else numbers
    scales = archive.scales[:, :, channels].transpose(2, 0, 1) / archive.bins
    mixing = archive.mixing(slice(None), channels).swapaxes(0, 1).astype(np.float32)
    mixing = mixing * scales[..., None, :]
    for rows in archive.row_blocks(_BLOCK_SAMPLES * archive.channels // len(out)):
        samples = archive.samples(rows, channels)
        if samples.dtype.kind == "f":  # a large baseline would swamp 32-bit arithmetic
            samples = samples - samples[..., :1]
        spectra = fft.rfft(samples.astype(np.float32), overwrite_x=True)[..., wanted]
        parts = np.ascontiguousarray(spectra.transpose(2, 0, 1, 3)).view(np.float32)
        np.matmul(mixing[:, rows], parts, out=out[:, rows].view(np.float32))


def _ramp(phase: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """exp(−2πi × number × phase), of shape (…, numbers). Sines are slow, so it is the product of
    two short tables: for the multiples of a stride, and for the remainders."""

    def table(multiples: np.ndarray) -> np.ndarray:
        turns = phase[..., None] * multiples
        angle = (turns - np.rint(turns)).astype(np.float32) * np.float32(-2 * np.pi)
        return np.cos(angle) + 1j * np.sin(angle)

    multiples, which = np.unique(numbers // _STRIDE, return_inverse=True)
    products = table(_STRIDE * multiples)[..., None] * table(np.arange(_STRIDE))[..., None, :]
    return products.reshape(*phase.shape, -1).take(_STRIDE * which + numbers % _STRIDE, axis=-1)
