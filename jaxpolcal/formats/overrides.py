"""What a user says about observations, in place of what their files say."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.columns import numbers, read_columns
from jaxpolcal.formats.ionex import Map, find_maps, is_ionex
from jaxpolcal.formats.jones_table import JonesTable, read_jones_table
from jaxpolcal.formats.output import PathLike, as_paths
from jaxpolcal.formats.quasars import Quasar, find_quasar

log = logging.getLogger(__name__)

_WORDS = {
    "PRIMARY": "TELESCOP MOUNT FRONTEND BACKEND FD_POLN FD_MODE OBS_MODE SRC_NAME RA DEC COORD_MD "
    "STT_CRD1 STT_CRD2 EQUINOX HDRVER BECONFIG",
    "SUBINT": "POL_TYPE EPOCHS SCALE",
    "HISTORY": "CAL_MTHD",
}
_NUMBERS = {
    "PRIMARY": "ANT_X ANT_Y ANT_Z FD_HAND FD_SANG FD_XYPH FA_REQ BE_PHASE BE_DCC OBSFREQ OBSBW "
    "STT_IMJD STT_SMJD STT_OFFS CAL_NPHS CAL_FREQ CAL_DCYC XPOL_ANG YPOL_ANG CAL_ANG",
    "SUBINT": "DM RM CHAN_BW REFFREQ NPOL NCHAN NBIN NBIN_PRD PERIOD TBIN SIGNINT ZERO_OFF "
    "NSUBOFFS",
    "HISTORY": "DEDISP RM_CORR PR_CORR FD_CORR BE_CORR AUX_RM_C AUX_DM_C",
}
_UNIT_OF = {k: unit for kind in (_WORDS, _NUMBERS) for unit in kind for k in kind[unit].split()}
# Cards that would take precedence over the one that was set.
_STRONGER = {
    "TELESCOP": ["ANT_X", "ANT_Y", "ANT_Z"],
    "OBSBW": ["CHAN_BW"],
    "OBSFREQ": ["REFFREQ"],
    "XPOL_ANG": ["FD_SANG"],
    "YPOL_ANG": ["FD_SANG", "FD_HAND", "FD_XYPH"],
    "CAL_ANG": ["FD_XYPH"],
}
_ANGLES = ("exact", "file", "psrchive")
LONGEST_WORD = 60  # characters that fit in one card


class Tabulated(NamedTuple):
    mjd: np.ndarray  # in order
    rotation_measure: np.ndarray


@dataclass(frozen=True)
class Overrides:
    cards: Mapping[str, Any] = field(default_factory=dict)  # by "CARD" or "pattern:CARD"
    parallactic_angle: str = "exact"
    ionosphere: float | Tabulated | list[Map] = 0.0  # rad/m²
    projection: JonesTable | bool = True  # a beam model, or whether to use the mount's
    quasar: Quasar | None = None  # what was observed in place of a diode
    _warned: set[str] = field(default_factory=set)

    def warn_once(self, message: str) -> None:
        """For what would otherwise be said of every file in a run."""
        if message not in self._warned:
            self._warned.add(message)
            log.warning(message)

    @property
    def has_ionosphere(self) -> bool:
        """It then replaces any that a file has in AUX_RM."""
        return bool(self.ionosphere)

    def for_folded(self) -> "Overrides":
        """For an archive that is made from a file whose cards have already been replaced."""
        cards = {
            key: x
            for key, x in self.cards.items()
            if key.endswith(("OBS_MODE", "FD_MODE", "FA_REQ"))
        }
        return replace(self, cards=cards)

    def cards_for(self, path: Path) -> dict[str, dict[str, Any]]:
        """The cards to replace in one file, by the name of their unit."""
        values = {}
        for key, value in self.cards.items():
            pattern, _, card = key.rpartition(":")
            if not pattern or fnmatch(path.name, pattern) or fnmatch(str(path), pattern):
                values[card] = value
        blanks = {card: "*" for key in values for card in _STRONGER.get(key, [])}
        return {
            unit: {card: x for card, x in (blanks | values).items() if _UNIT_OF[card] == unit}
            for unit in _WORDS
        }

    def primary(self, path: Path) -> "_Given":
        """The cards that were set, for a table, which has no header of its own."""
        return _Given(path, self.cards_for(path)["PRIMARY"])


@dataclass(frozen=True)
class _Given:
    path: Path
    values: Mapping[str, Any]

    def word(self, key: str) -> str:
        return str(self.values.get(key, ""))

    def number(self, key: str) -> float | None:
        return self.values.get(key)

    def error(self, cause: str) -> CalibrationError:
        return CalibrationError(f"{self.path}: {cause}")

    def remedy(self, key: str) -> str:
        return ""


def settable() -> Collection[str]:
    return _UNIT_OF.keys()


def make_overrides(
    cards: Mapping[str, Any] | None = None,
    parallactic_angle: str = "exact",
    ionosphere: float | PathLike | Sequence[PathLike] | None = None,
    projection: PathLike | bool | None = None,
    quasar: PathLike | Sequence[float] | None = None,
) -> Overrides:
    if parallactic_angle not in _ANGLES:
        raise CalibrationError(f"the parallactic angle is one of {', '.join(_ANGLES)}")
    checked = dict(_card(key, value) for key, value in (cards or {}).items())
    if projection is False and ionosphere:
        raise CalibrationError("the ionosphere cannot be undone while the projection is left in")
    if projection is None or isinstance(projection, bool):
        beam: JonesTable | bool = projection is not False
    else:
        beam = read_jones_table(Path(projection))
    known = None if quasar is None else find_quasar(quasar)
    return Overrides(checked, parallactic_angle, _ionosphere(ionosphere or 0), beam, known)


def _ionosphere(given: Any) -> float | Tabulated | list[Map]:
    try:
        constant = float(given)
    except (TypeError, ValueError):
        first, *others = paths = as_paths(given)
        are_maps = others or first.is_dir() or (first.is_file() and is_ionex(first))
        return find_maps(paths) if are_maps else _table(first)
    if not np.isfinite(constant):
        raise CalibrationError("the ionosphere's rotation measure is not finite")
    return constant


def _card(key: str, value: Any) -> tuple[str, Any]:
    pattern, colon, card = key.rpartition(":")
    card = card.upper()
    if card not in _UNIT_OF:
        raise CalibrationError(f"cannot set {card}; these can be set: {', '.join(_UNIT_OF)}")
    if card in _WORDS[_UNIT_OF[card]].split():
        text = str(value)
        if not (text.isascii() and text.isprintable() and len(text) < LONGEST_WORD):
            raise CalibrationError(f"cannot set {card} to {text!r}: it must be short and ASCII")
        return pattern + colon + card, text
    try:
        number = float(value)
        return pattern + colon + card, int(number) if number == int(number) else number
    except (TypeError, ValueError, OverflowError):
        raise CalibrationError(f"cannot set {card} to {value!r}: it is a number") from None


def _table(path: Path) -> Tabulated:
    if not path.is_file():
        raise CalibrationError(f"{path}: is neither a rotation measure nor a file of them")
    columns = read_columns(path, "mjd")
    if "rm" not in columns:
        raise CalibrationError(f"{path}: needs the columns mjd and rm")
    times = numbers(path, columns["mjd"], dict.fromkeys(["", "d", "day", "days", "utc"], 1.0))
    values = numbers(path, columns["rm"], {columns["rm"].unit: 1.0})
    order = [k for k in np.argsort(times) if np.isfinite(times[k] + values[k])]
    if not order:
        raise CalibrationError(f"{path}: has no complete row of data")
    return Tabulated(times[order], values[order])
