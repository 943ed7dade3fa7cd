"""Everything observed in one band, ready to be fitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.formats.fits_writer import primary_bytes
from jaxpolcal.formats.headers import escape
from jaxpolcal.formats.overrides import LONGEST_WORD
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.measurements import Levels, Setting
from jaxpolcal.observing.channels import channel_width
from jaxpolcal.observing.quasar import Known
from jaxpolcal.observing.settings import join_settings
from jaxpolcal.observing.states import States

GOOD_COVERAGE = 45  # degrees of parallactic angle: a quarter turn of the polarization
BETWEEN_NIGHTS = 6.0  # hours: longer than a break in a track, and shorter than any day


class Source(NamedTuple):
    """A steady source. A candle is the sky towards a flux calibrator, system noise included."""

    name: str
    kind: Literal["diode", "candle", "tracked"]


@dataclass(frozen=True)
class Run:
    frequency: Float[np.ndarray, " channels"]  # MHz
    receiver: Receiver
    header: bytes  # the primary header that the solution inherits
    epoch: float  # MJD
    sources: tuple[Source, ...]
    levels: Levels  # for every channel
    tracks: tuple[States, ...]  # not yet read
    angles: tuple[np.ndarray, ...]  # of the feed on the sky, for each source that is tracked
    inputs: tuple[Path, ...]
    errors_known: bool = True
    bandwidth: float = 0.0  # MHz, where the input states it
    diode_starts: tuple[float, ...] = ()  # of each diode file, in hours from the epoch
    spikes: int = 0  # bins left out of the diode's levels
    after_feed: bool = False  # the diode is injected between the feed and the amplifiers
    basis_corrected: bool = False  # the diode's data no longer hold FD_HAND and FD_SANG
    known: Known | None = None  # a tracked source that stands in for the diode
    fault: str = ""  # why the diode was not measured at all, if it was not

    def named(self, kind: str) -> list[str]:
        return [source.name for source in self.sources if source.kind == kind]

    def rows(self, name: str) -> Float[np.ndarray, "channels n"]:
        """1 for each level that includes the source."""
        return self.levels.mix[..., [source.name for source in self.sources].index(name)]

    @property
    def channel_width(self) -> float:
        return channel_width(self.frequency, self.bandwidth)

    def times_of(self, name: str) -> np.ndarray:
        """When a steady source was observed, in hours from the epoch."""
        return self._times(self.rows(name) > 0)

    def _times(self, rows: Bool[np.ndarray, "channels n"]) -> np.ndarray:
        return np.unique(np.broadcast_to(self.levels.setting.coordinates.time, rows.shape)[rows])

    @cached_property
    def tracked_times(self) -> np.ndarray:
        steady = map(self.times_of, self.named("tracked"))
        return np.concatenate([[], *steady, *(track.times for track in self.tracks)])

    @cached_property
    def diode_times(self) -> np.ndarray:
        """When the diode was observed, except with a flux calibrator's gains."""
        if not self.named("diode"):
            return np.zeros(0)
        return self._times(diode_rows(self.levels))

    @cached_property
    def diode_polarization(self) -> Float[np.ndarray, " channels"]:
        """The diode's degree of polarization before calibration; NaN where there is none."""
        if not self.named("diode"):
            return np.full(len(self.frequency), np.nan)
        weight, stokes = row_weights(self.levels, diode_rows(self.levels)), self.levels.data
        total = np.sum(weight * stokes[..., 0], axis=1)
        polarized = np.sum(weight * np.linalg.norm(stokes[..., 1:], axis=-1), axis=1)
        return polarized / np.where(total > 0, total, np.nan)

    @property
    def spans(self) -> tuple[tuple[float, float], ...]:
        """The first and last time of each night's tracked sources, or else of its diode."""
        times = self.tracked_times if self.angles else self.diode_times
        nights = split_at_gaps(times) if np.isfinite(times).all() else []
        return tuple((float(night[0]), float(night[-1])) for night in nights)


def row_weights(levels: Levels, rows: np.ndarray) -> Float[np.ndarray, "channels n"]:
    """The inverse variance of total intensity in the chosen rows."""
    return rows * np.sum(levels.whitening[..., 0] ** 2, axis=-1)


def diode_rows(levels: Levels) -> Bool[np.ndarray, "channels n"]:
    """The rows of a run with a diode that hold it alone, at the usual gains."""
    return (levels.mix[..., 0] == 1) & (levels.own_gains < 0)


def split_at_gaps(hours: np.ndarray, gap: float = BETWEEN_NIGHTS) -> list[np.ndarray]:
    ordered = np.sort(hours)
    return np.split(ordered, np.flatnonzero(np.diff(ordered) > gap) + 1)


def degrees_covered(angles: np.ndarray) -> float:
    """The rotation through which a source was seen, at most 180°."""
    ordered = np.sort(np.degrees(angles) % 180)
    return 180 - np.diff(ordered, append=ordered[0] + 180).max()


def choose_epoch(mjd: np.ndarray) -> float:
    """The middle of the night that has the most observations."""
    night = max(split_at_gaps(mjd, BETWEEN_NIGHTS / 24), key=len)
    return float(night[0] + night[-1]) / 2


def join_levels(parts: Sequence[Levels]) -> Levels:
    arrays = {
        name: np.concatenate([getattr(part, name) for part in parts], axis=1)
        for name in ("data", "whitening", "mix", "fit_flux", "own_gains")
    }
    return Levels(join_settings([part.setting for part in parts]), **arrays)


def no_levels(setting: Setting) -> Levels:
    """Weightless stand-ins, for a run without steady sources."""
    shape = setting.angle.shape
    return Levels(
        setting=setting,
        data=np.zeros((*shape, 4)),
        whitening=np.zeros((*shape, 4, 4)),
        mix=np.zeros((*shape, 0)),
        fit_flux=np.zeros(shape, bool),
        own_gains=np.full(shape, -1),
    )


def bare_header(frequency: np.ndarray, receiver: Receiver, source: str) -> bytes:
    """The least that PSRCHIVE needs, for measurements that came without a header."""
    channels = len(frequency)
    return primary_bytes(
        {
            "HDRVER": "6.9",
            "FITSTYPE": "PSRFITS",
            **dict.fromkeys(["TELESCOP", "FRONTEND", "BACKEND"], "unknown"),
            **receiver.cards,
            "BE_PHASE": 1,
            "BE_DCC": 1,
            "OBS_MODE": "PSR",
            "OBSFREQ": float(frequency[0] + frequency[-1]) / 2,
            "OBSBW": float(frequency[-1] - frequency[0]) * channels / max(channels - 1, 1),
            "OBSNCHAN": channels,
            "SRC_NAME": escape(source)[:LONGEST_WORD],
            **dict.fromkeys(["STT_IMJD", "STT_SMJD", "STT_OFFS"], 0),
        }
    )
