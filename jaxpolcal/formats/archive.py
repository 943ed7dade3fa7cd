"""Fold-mode PSRFITS archives. Opening reads the headers; profiles are read on request."""

import logging
import re
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float, Real

from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.formats.fits import FitsFile, remedy
from jaxpolcal.formats.overrides import Overrides
from jaxpolcal.formats.predictors import Prediction, read_predictor
from jaxpolcal.formats.receiver import read_antenna, read_position, read_receiver

log = logging.getLogger(__name__)

Kind = Literal["pulsar", "diode", "candle-on", "candle-off"]

_LIMIT = 2**18  # channels or bins: far more than any backend's, so it stops only damaged headers
_PLAUSIBLE_MJD = 20_000, 100_000  # the years 1913 to 2132
CHANNEL_ROUNDING = 1e-3  # of a channel, so that rounding never decides which one a frequency is in
_SAME_FREQUENCY = 1e-3  # MHz: about the rounding of DAT_FREQ in 32 bits
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(["PSR", "LEVPSR"], "pulsar"),
    **dict.fromkeys(["CAL", "LEVCAL"], "diode"),
    "FON": "candle-on",
    "FOF": "candle-off",
}
# Observatories record flux calibrators as plain CAL files, told apart only by the source's name.
_CANDLE = re.compile(
    r"(PKS|[BJ])?(HYDRA|VIRGO|3C(218|274|286|48|123|147|295|353|190|43)|0918-1[0-4]05"
    r"|1934-638?|1939-6342|040[78]-65(8|45)?|0823-500|0825-5010|1331\+3030"
    r"|1442(\+101?)?|1445\+0958|1413(\+15(09)?)?|0801\+1414|0127\+23)"
    r"_?A?_?(?P<pointing>O|H|ON|N|S|OF|OFF)?"
)
_BESIDE_HYDRA = re.compile("1[0134]05")  # by declination: Hydra A itself is 0918-1205
COHERENCE_TO_STOKES = np.array([[1.0, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]])


class Archive:
    """An observation of n sub-integrations."""

    def __init__(self, file: FitsFile, overrides: Overrides):
        self.file, self.path, self.primary = file, file.path, file.primary
        self.overrides, self.set_cards = overrides, overrides.cards_for(file.path)
        for unit in file.units:
            if unit.name != "HISTORY":  # whose overrides are cells, not cards
                unit.override(self.set_cards.get(unit.name, {}))
        self.source = self.primary.word("SRC_NAME")
        mode = self.primary.word("OBS_MODE").upper()
        if file.is_solution:
            raise WrongKind(f"{self.path}: is a solution, not an observation")
        if mode in ("SEARCH", "SRCH"):
            raise WrongKind(f"{self.path}: holds search-mode samples; fold them first")
        if not (table := file.get("SUBINT")):
            damaged = CalibrationError if mode in _KINDS else WrongKind
            raise damaged(f"{self.path}: has no SUBINT rows: it is cut short or is not an archive")
        self.kind = self._kind(mode)
        self.table = table
        self._history = history.records()[-1] if (history := file.get("HISTORY")) else None
        version = re.match(r"\d+", self.primary.word("HDRVER"))
        self._old = self._history is not None and version is not None and int(version[0]) < 3
        self.polarizations, self.channels, self.bins = map(self._size, ("NPOL", "NCHAN", "NBIN"))
        self._check_data()
        self.receiver = read_receiver(self.primary)

    def _kind(self, mode: str) -> Kind:
        if mode not in _KINDS:
            raise WrongKind(
                f"{self.path}: OBS_MODE = {mode!r} is not one of {', '.join(_KINDS)}; "
                f"--set '{self.path.name}:OBS_MODE=PSR' overrides it"
            )
        candle = _CANDLE.fullmatch(self.source.upper().replace(" ", ""))
        if _KINDS[mode] != "diode" or not candle or "OBS_MODE" in self.set_cards["PRIMARY"]:
            return _KINDS[mode]
        beside = candle["pointing"] in ("N", "S", "OF", "OFF") or _BESIDE_HYDRA.search(candle[0])
        return "candle-off" if beside else "candle-on"

    def history(self, column: str) -> Any:
        """A cell of the last row of HISTORY, or None where there is none."""
        if column in self.set_cards["HISTORY"]:
            return self.set_cards["HISTORY"][column]
        if self._history is None or column not in self._history.dtype.names:
            return None
        cell = self._history[column]
        if isinstance(cell, bytes) != (column in ("CAL_MTHD", "SCALE", "POL_TYPE")):
            raise self.primary.error(f"the HISTORY column {column} is of the wrong type")
        if isinstance(cell, bytes):
            return cell.split(b"\0")[0].decode("latin-1").strip()
        number = cell.size and cell.dtype.kind in "iuf" and np.isfinite(cell[0])
        return cell[0].item() if number else None

    def corrected(self, column: str) -> bool:
        """Whether HISTORY says that DEDISP, RM_CORR, PR_CORR, FD_CORR or BE_CORR is done."""
        return self.history(column) == 1

    def _card(self, key: str) -> float | None:
        return None if self._old else self.table.number(key)

    def _size(self, key: str) -> int:
        size = self._card(key) or self.history(key)
        if not size or size < 1 or size != int(size):
            raise self.table.error(f"{key} is {'not a count' if size else 'missing'}{remedy(key)}")
        if size > _LIMIT:
            raise self.table.error(f"{key} = {size:.0f} is past the limit of {_LIMIT}")
        return int(size)

    def _check_data(self) -> None:
        self.table.offset("DATA")
        data = self.table.dtype["DATA"]
        if data.base.str not in (">i2", ">f4", ">f8"):
            raise self.table.error("DATA holds neither 16-bit integers nor floats")
        if self.polarizations > 4:
            raise self.table.error(f"NPOL = {self.polarizations} is more than four")
        shape = self.bins, self.channels, self.polarizations
        if data.shape[0] != self.bins * self.channels * self.polarizations:
            raise self.table.error(
                f"DATA holds {data.shape[0]} values a row, but NBIN, NCHAN, NPOL = {shape}"
            )

    def require_full_polarization(self) -> None:
        if self.polarizations != 4:
            raise WrongKind(
                f"{self.path}: has {self.polarizations} of the four polarizations that "
                f"calibration needs (NPOL = {self.polarizations})"
            )

    def require_raw(self) -> None:
        if self.calibrated:
            raise WrongKind(
                f"{self.path}: is already calibrated (HISTORY has CAL_MTHD = {self.calibrated})"
            )

    @property
    def calibrated(self) -> str:
        """The method that calibrated the file, or nothing."""
        method = self.history("CAL_MTHD") or ""
        return "" if method.upper() in ("NONE", "UNSET", "*") else method

    @property
    def scale(self) -> str:
        stated = "" if self._old else self.table.word("SCALE")
        return stated or self.history("SCALE") or "FluxDen"

    @property
    def products(self) -> str:
        return self.table.word("POL_TYPE").upper() or (self.history("POL_TYPE") or "").upper()

    @cached_property
    def to_stokes(self) -> Float[np.ndarray, "4 polarizations"]:
        """The matrix from the stored products to Stokes parameters in receptor order."""
        if self.polarizations < 4:
            two_powers = self.polarizations == 2
            return (COHERENCE_TO_STOKES if two_powers else np.eye(4))[:, : self.polarizations]
        if self.products in ("AABBCRCI", "XXYYCRCI", "LLRRCRCI"):
            return COHERENCE_TO_STOKES
        if self.products not in ("IQUV", "STOKE", "STOKES", "PSTOKES"):
            log.warning(
                f"{self.path}: POL_TYPE = {self.products!r} is unknown, and is read as I, Q, U, V; "
                "--set POL_TYPE=AABBCRCI overrides it"
            )
        return np.eye(4) if self.products == "PSTOKES" else np.eye(4)[self.receiver.order]

    @cached_property
    def to_receptors(self) -> np.ndarray:
        """`to_stokes`, followed by undoing any conjugation in the backend."""
        phase = self.primary.number("BE_PHASE")
        if not phase and self.primary.word("BACKEND").upper() == "WBCORR":
            phase = -1
        lower_sideband = self.bandwidth < 0 and not self.primary.number("BE_DCC")
        conjugated = (phase == -1) != lower_sideband and not self.corrected("BE_CORR")
        return np.diag([1, 1, 1, -1 if conjugated else 1]) @ self.to_stokes

    @cached_property
    def frequencies(self) -> Float[np.ndarray, "n channels"]:
        """Each channel's frequency in each sub-integration, in MHz."""
        frequencies = self.table.column("DAT_FREQ", self.channels)
        known = np.isfinite(frequencies) & (frequencies > 0)
        if not known.any(axis=0).all():
            raise self.table.error("DAT_FREQ is not a positive frequency in every channel")
        return np.where(known, frequencies, np.where(known, frequencies, 0).max(axis=0))

    @cached_property
    def frequency(self) -> Float[np.ndarray, " channels"]:
        return np.median(self.frequencies, axis=0)

    @cached_property
    def centre_frequency(self) -> float:
        stated = self._card("REFFREQ") or self.primary.number("OBSFREQ") or self.history("CTR_FREQ")
        return float(stated or self.frequency.mean())

    @cached_property
    def bandwidth(self) -> float:
        """The bandwidth in MHz, which is negative for a lower sideband."""
        return float(
            (self._card("CHAN_BW") or 0) * self.channels
            or self.primary.number("OBSBW")
            or (self.history("CHAN_BW") or 0) * self.channels
            or np.diff(self.frequency).sum() * self.channels / max(self.channels - 1, 1)
        )

    def same_channels(self, frequency: np.ndarray) -> bool:
        """Whether each channel is within half of one from `frequency`, since averaging channels
        moves their weighted frequencies."""
        if self.channels != len(frequency):
            return False
        spacing = np.abs(np.diff(frequency))
        width = np.median(spacing) if len(spacing) else abs(self.bandwidth)
        allowed = max((0.5 - CHANNEL_ROUNDING) * width, _SAME_FREQUENCY)
        return bool(np.all(np.abs(self.frequency - frequency) < allowed))

    def measure(self, key: Literal["DM", "RM"]) -> float:
        """The dispersion or rotation measure."""
        if key in self.set_cards["SUBINT"]:
            return float(self.set_cards["SUBINT"][key])
        trusted = self.kind != "pulsar" or self.file.get("PSRPARAM") or self.file.get("PSREPHEM")
        if stated := self._card(key):
            return stated
        return float(self.history(key) or 0.0) if trusted else 0.0

    @cached_property
    def usable(self) -> Bool[np.ndarray, "n channels"]:
        """Whether each cell has a positive weight."""
        if "DAT_WTS" not in self.table:
            return np.ones((self.table.rows, self.channels), bool)
        weights = self.table.column("DAT_WTS", self.channels)
        return np.isfinite(weights) & (weights > 0)

    def optional(self, column: str) -> Float[np.ndarray, " n"] | None:
        """A scalar column of SUBINT, if the file has it."""
        return self.table.column(column)[:, 0] if column in self.table else None

    @cached_property
    def position(self) -> tuple[float, float] | None:
        return read_position(self.primary)

    @cached_property
    def antenna(self) -> np.ndarray | None:
        return read_antenna(self.primary)

    @cached_property
    def _clock(self) -> tuple[int, float, np.ndarray]:
        """The MJD of the start; seconds from it of the start, and of each sub-integration."""
        day = self.primary.count("STT_IMJD")
        start = self.primary.count("STT_SMJD") + (self.primary.number("STT_OFFS") or 0.0)
        seconds = start + self.table.column("OFFS_SUB")[:, 0]
        mjd, (earliest, latest) = day + seconds / 86400, _PLAUSIBLE_MJD
        if not np.all((mjd > earliest) & (mjd < latest)):
            raise self.table.error("STT_IMJD, STT_SMJD and OFFS_SUB do not give a plausible date")
        return day, start, seconds

    @property
    def times(self) -> Float[np.ndarray, " n"]:
        """The MJD (UTC) of each sub-integration."""
        day, _, seconds = self._clock
        return day + seconds / 86400

    @cached_property
    def spin(self) -> Prediction:
        """The pulse phase of bin 0, and the period, of each sub-integration. NaN where unknown."""
        day, start, seconds = self._clock
        unknown = np.full(len(seconds), np.nan)
        predict = read_predictor(self.file, day, self.centre_frequency)
        if predict is None:
            stated = self.set_cards["SUBINT"].get("PERIOD")
            period = np.full(len(seconds), stated) if stated else self.optional("PERIOD")
            period = unknown if period is None else np.where(period > 0, period, np.nan)
            return Prediction(unknown, period)
        phase, period = predict(seconds)
        convention = self.table.word("EPOCHS").upper()
        if convention == "MIDTIME":
            phase = np.zeros(len(seconds))
        elif convention != "VALID":
            phase = np.repeat(predict(np.array([start])).phase, len(seconds))
        return Prediction(phase, period)

    def _scaling(self, column: str, neutral: float) -> np.ndarray:
        shape = self.table.rows, self.polarizations, self.channels
        if column not in self.table and self.table.dtype["DATA"].base.kind == "f":
            return np.broadcast_to(np.float32(neutral), shape)
        self.table.offset(column)
        shared = self.table.dtype[column].shape == (self.channels,)
        values = self.table.column(column, self.channels * (1 if shared else self.polarizations))
        with np.errstate(over="ignore"):
            values = np.where(values == 0, neutral, values).astype(np.float32)
        return np.broadcast_to(values.reshape(shape[0], -1, self.channels), shape)

    @cached_property
    def scales(self) -> Float[np.ndarray, "n polarizations channels"]:
        """A value is its sample times this, plus its offset."""
        return self._scaling("DAT_SCL", 1.0)

    @cached_property
    def offsets(self) -> Float[np.ndarray, "n polarizations channels"]:
        return self._scaling("DAT_OFFS", 0.0)

    def samples(
        self, rows: slice = slice(None), channels: slice = slice(None)
    ) -> Real[np.ndarray, "rows polarizations channels bins"]:
        """The samples as stored, before scales and offsets."""
        indices, (first, last, _) = range(self.table.rows)[rows], channels.indices(self.channels)
        dtype = self.table.dtype["DATA"].base
        samples = np.empty((len(indices), self.polarizations, last - first, self.bins), dtype)
        start, width = self.table.data_start + self.table.offset("DATA"), self.table.dtype.itemsize
        profile = self.bins * dtype.itemsize
        self.file.fill(
            [
                (start + row * width + (k * self.channels + first) * profile, block[k])
                for row, block in zip(indices, samples)
                for k in range(self.polarizations)
            ]
        )
        return samples

    def row_blocks(self, values: int) -> list[slice]:
        """Slices that cover the sub-integrations, each of about that many values."""
        step = max(values // self.table.dtype["DATA"].shape[0], 1)
        return [slice(k, k + step) for k in range(0, self.table.rows, step)]


def open_archive(path: Path, overrides: Overrides | None = None) -> Archive:
    return Archive(FitsFile(path), overrides or Overrides())
