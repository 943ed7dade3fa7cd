"""What the headers of a PSRFITS observation say, whatever its samples are."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.formats import versions
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.history import LastRow
from jaxpolcal.formats.overrides import Overrides, settable
from jaxpolcal.formats.receiver import read_antenna, read_position, read_receiver
from jaxpolcal.formats.standards import pointing_of

log = logging.getLogger(__name__)

Kind = Literal["pulsar", "diode", "candle-on", "candle-off"]

_LIMIT = 2**18  # channels or bins: far more than any backend's, so it stops only damaged headers
_PLAUSIBLE_MJD = 20_000, 100_000  # the years 1913 to 2132
CHANNEL_ROUNDING = 1e-3  # of a channel, so that rounding never decides which one a frequency is in
_SAME_FREQUENCY = 1e-3  # MHz: about the rounding of DAT_FREQ in 32 bits
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(["PSR", "LEVPSR", "SEARCH", "SRCH"], "pulsar"),
    **dict.fromkeys(["CAL", "LEVCAL"], "diode"),
    "FON": "candle-on",
    "FOF": "candle-off",
}
_NOT_POWERS = ("INVAR", "VOLTAGE", "NYQUIST", "ANALYTIC")
COHERENCE_TO_STOKES = np.array([[1.0, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]])


class Scan:
    """An observation of n rows. With no `overrides`, no message advises any."""

    # The corrections in HISTORY that reading reverses, and the matrices that do so for some rows
    # and their frequencies.
    undone: tuple[str, ...] = ()
    undoing: Callable[[slice, np.ndarray], np.ndarray] | None = None

    def __init__(self, file: FitsFile, overrides: Overrides | None):
        self.file, self.path, self.primary = file, file.path, file.primary
        self.overrides = overrides or Overrides()
        self.set_cards = self.overrides.cards_for(file.path)
        if file.is_solution:
            raise WrongKind(f"{self.path}: is a solution, not an observation")
        for unit in file.units:
            if unit.name != "HISTORY":  # whose overrides are cells, not cards
                unit.override(self.set_cards.get(unit.name, {}))
                unit.settable = settable() if overrides else ()
        self.source = self.primary.word("SRC_NAME")
        mode = self.primary.word("OBS_MODE").upper()
        if not (table := file.get("SUBINT")):
            damaged = CalibrationError if mode in _KINDS else WrongKind
            raise damaged(f"{self.path}: has no SUBINT rows: it is cut short or is not an archive")
        self.table, self.history = table, LastRow(file, self.set_cards["HISTORY"])
        self.kind = self._kind(mode)
        version = versions.header_version(self.primary)
        self._old = bool(file.get("HISTORY")) and version < versions.SUBINT_CARDS
        self.polarizations, self.channels = self._size("NPOL"), self._size("NCHAN", "NCH_FILE")
        if self.polarizations > 4:
            raise table.error(f"NPOL = {self.polarizations} is more than four")
        self.receiver = read_receiver(self.primary)

    def _kind(self, mode: str) -> Kind:
        if mode not in _KINDS:
            raise WrongKind(
                f"{self.path}: OBS_MODE = {mode!r} is not one of {', '.join(_KINDS)}"
                + self.primary.remedy("OBS_MODE", "PSR", self.path.name)
            )
        if _KINDS[mode] == "pulsar" or "OBS_MODE" in self.set_cards["PRIMARY"]:
            return _KINDS[mode]
        position = None
        with suppress(CalibrationError):  # which whatever needs the position will raise
            position = self.position
        pointing = pointing_of(mode.removeprefix("LEV"), self.source, position)
        return "diode" if not pointing else "candle-on" if pointing == "on" else "candle-off"

    def corrected(self, column: str) -> bool:
        """Whether HISTORY says that DEDISP, RM_CORR, PR_CORR, FD_CORR or BE_CORR is done."""
        return self.history(column) == 1 and column not in self.undone

    def _card(self, key: str) -> float | None:
        return None if self._old and key not in self.set_cards["SUBINT"] else self.table.number(key)

    def _size(self, key: str, old_key: str = "") -> int:
        size = self._card(key) or self._card(old_key or key) or self.history(key)
        if not size or size < 1 or size != int(size):
            fault = "not a count" if size else "missing"
            raise self.table.error(f"{key} is {fault}{self.table.remedy(key)}")
        if size > _LIMIT:
            raise self.table.error(f"{key} = {size:.0f} is past the limit of {_LIMIT}")
        return int(size)

    def require_full_polarization(self) -> None:
        if self.polarizations != 4:
            raise WrongKind(
                f"{self.path}: has {self.polarizations} of the four polarizations that "
                f"calibration needs (NPOL = {self.polarizations})"
            )

    def require_raw(self, remedy: str = "") -> None:
        if self.calibrated:
            raise WrongKind(
                f"{self.path}: is already calibrated (HISTORY has CAL_MTHD = {self.calibrated})"
                + (remedy or self.primary.remedy("CAL_MTHD", "NONE"))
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
        if self.products in _NOT_POWERS:
            raise WrongKind(f"{self.path}: POL_TYPE = {self.products} is not supported")
        if self.polarizations < 4:
            two_powers = self.polarizations == 2
            return (COHERENCE_TO_STOKES if two_powers else np.eye(4))[:, : self.polarizations]
        if self.products in ("AABBCRCI", "XXYYCRCI", "LLRRCRCI"):
            return COHERENCE_TO_STOKES
        if self.products not in ("IQUV", "STOKE", "STOKES", "PSTOKES"):
            log.warning(
                f"{self.path}: POL_TYPE = {self.products!r} is unknown, and is read as I, Q, U, V"
                + self.table.remedy("POL_TYPE", "AABBCRCI")
            )
        return np.eye(4) if self.products == "PSTOKES" else np.eye(4)[self.receiver.order]

    @cached_property
    def conjugates(self) -> bool:
        """Whether the backend does."""
        lower_sideband = self.bandwidth < 0 and not self.primary.number("BE_DCC")
        return (versions.cross_phase(self.primary) == -1) != lower_sideband

    @cached_property
    def to_receptors(self) -> np.ndarray:
        """`to_stokes`, followed by undoing any conjugation in the backend."""
        sign = -1 if self.conjugates and not self.corrected("BE_CORR") else 1
        cross = 2 if versions.halves_cross_products(self.primary) else 1
        return np.diag([1, 1, cross, sign * cross]) @ self.to_stokes

    def mixing(
        self, rows: slice, channels: slice = slice(None)
    ) -> Float[np.ndarray, "#rows #channels 4 polarizations"]:
        """`to_receptors`, followed by whatever else is `undone`."""
        undoing = (
            self.undoing(rows, self.frequencies[rows, channels]) if self.undoing else np.eye(4)
        )
        return np.array(undoing @ self.to_receptors, ndmin=4)

    @cached_property
    def frequencies(self) -> Float[np.ndarray, "n channels"]:
        """Each channel's frequency in each sub-integration, in MHz."""
        return self._frequencies(slice(None))

    def _frequencies(self, rows: slice) -> Float[np.ndarray, "rows channels"]:
        frequencies = self.table.column("DAT_FREQ", self.channels, rows)
        if np.all(frequencies == 1) and self._stated_centre:  # as some old files have it
            steps = (np.arange(self.channels) + 0.5) / self.channels - 0.5
            frequencies = frequencies * (self._stated_centre + self._stated_width * steps)
        known = np.isfinite(frequencies) & (frequencies > 0)
        if not known.any(axis=0).all():
            raise self.table.error("DAT_FREQ is not a positive frequency in every channel")
        return np.where(known, frequencies, np.where(known, frequencies, 0).max(axis=0))

    @cached_property
    def frequency(self) -> Float[np.ndarray, " channels"]:
        return np.median(self.frequencies, axis=0)

    def _stated(self, in_subint: float | None, card: str, in_history: float | None) -> float:
        if versions.trusts_history(self.primary) and card not in self.set_cards["PRIMARY"]:
            return float(in_subint or in_history or self.primary.number(card) or 0)
        return float(in_subint or self.primary.number(card) or in_history or 0)

    @property
    def _stated_centre(self) -> float:
        return self._stated(self._card("REFFREQ"), "OBSFREQ", self.history("CTR_FREQ"))

    @property
    def _stated_width(self) -> float:
        card, cell = self._card("CHAN_BW") or 0, self.history("CHAN_BW") or 0
        return self._stated(card * self.channels, "OBSBW", cell * self.channels)

    @cached_property
    def centre_frequency(self) -> float:
        return self._stated_centre or float(self.frequency.mean())

    @cached_property
    def bandwidth(self) -> float:
        """The bandwidth in MHz, which is negative for a lower sideband."""
        return self._stated_width or float(
            np.diff(self.frequency).sum() * self.channels / max(self.channels - 1, 1)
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
        has_parameters = self.file.get("PSRPARAM")
        trusted = self.kind != "pulsar" or has_parameters or self.file.get("PSREPHEM")
        return float(
            self._card(key)
            or (not has_parameters and versions.ephemeris_value(self.file, key))
            or (trusted and self.history(key))
            or versions.parameter_value(self.file, key)
            or 0.0
        )

    @cached_property
    def usable(self) -> Bool[np.ndarray, "n channels"]:
        """Whether each cell has a positive weight."""
        return self.weighted(slice(None))

    def weighted(self, rows: slice) -> Bool[np.ndarray, "rows channels"]:
        if "DAT_WTS" not in self.table:
            return np.ones((len(range(self.table.rows)[rows]), self.channels), bool)
        weights = self.table.column("DAT_WTS", self.channels, rows)
        return np.isfinite(weights) & (weights > 0)

    def optional(self, column: str) -> Float[np.ndarray, " n"] | None:
        """A scalar column of SUBINT, if the file has it."""
        if column not in self._columns and column in self.table:
            self._columns[column] = self.table.column(column)[:, 0]
        return self._columns.get(column)

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        return {}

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
        seconds = start + self._middles()
        mjd, (earliest, latest) = day + seconds / 86400, _PLAUSIBLE_MJD
        if not np.all((mjd > earliest) & (mjd < latest)):
            raise self.table.error("STT_IMJD, STT_SMJD and OFFS_SUB do not give a plausible date")
        return day, start, seconds

    def _middles(self) -> Float[np.ndarray, " n"]:
        """Seconds from the start."""
        return self.table.column("OFFS_SUB")[:, 0]

    @property
    def times(self) -> Float[np.ndarray, " n"]:
        """The MJD (UTC) of the middle of each row."""
        day, _, seconds = self._clock
        return day + seconds / 86400

    def scaling(
        self, column: str, neutral: float, rows: slice = slice(None)
    ) -> Float[np.ndarray, "rows polarizations channels"]:
        """DAT_SCL or DAT_OFFS. A value is its sample times the first, plus the second."""
        shape = len(range(self.table.rows)[rows]), self.polarizations, self.channels
        if column not in self.table:
            return np.broadcast_to(np.float32(neutral), shape)
        shared = self.table.dtype[column].shape == (self.channels,)
        length = self.channels * (1 if shared else self.polarizations)
        values = self.table.column(column, length, rows)
        with np.errstate(over="ignore"):
            values = np.where(values == 0, neutral, values).astype(np.float32)
        return np.broadcast_to(values.reshape(shape[0], -1, self.channels), shape)


def is_search(file: FitsFile) -> bool:
    """Some backends mark a search-mode scan of the diode as CAL, so the layout counts too."""
    if file.primary.word("OBS_MODE").upper() in ("SEARCH", "SRCH"):
        return True
    table = file.get("SUBINT")
    return bool(table and _above_one(table.card("NSBLK")) and not _above_one(table.card("NBIN")))


def _above_one(value: Any) -> bool:
    return isinstance(value, int | float) and value > 1
