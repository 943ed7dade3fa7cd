"""The HISTORY table, which says what has been done to a file."""

import logging
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from jaxpolcal import __version__
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.fits_writer import table_bytes
from jaxpolcal.formats.headers import escape, header_bytes, parse_header
from jaxpolcal.formats.versions import CORRECTIONS, header_version

log = logging.getLogger(__name__)

# Each column of HISTORY: its type, and its value in a file that nothing has been done to.
_HISTORY: dict[str, tuple[str, Any]] = {
    "DATE_PRO": ("S24", ""),
    "PROC_CMD": ("S256", "UNKNOWN"),
    "SCALE": ("S8", "FluxDen"),
    "POL_TYPE": ("S8", "AABBCRCI"),
    "NSUB": ("i4", 0),
    **dict.fromkeys(["NPOL", "NBIN", "NBIN_PRD"], ("i2", 0)),
    **dict.fromkeys(["TBIN", "CTR_FREQ"], ("f8", 0)),
    "NCHAN": ("i4", 0),
    **dict.fromkeys(["CHAN_BW", "REF_FREQ", "DM", "RM"], ("f8", 0)),
    **dict.fromkeys(["PR_CORR", "FD_CORR", "BE_CORR", "RM_CORR", "DEDISP"], ("i2", 0)),
    "DDS_MTHD": ("S32", "UNSET"),
    **dict.fromkeys(["SC_MTHD", "CAL_MTHD"], ("S32", "NONE")),
    "CAL_FILE": ("S256", "NONE"),
    **dict.fromkeys(["RFI_MTHD", "RM_MODEL"], ("S32", "NONE")),
    "AUX_RM_C": ("i2", 0),
    "DM_MODEL": ("S32", "NONE"),
    "AUX_DM_C": ("i2", 0),
}


class LastRow:
    """Called with a column, gives its cell in the last row, or None where there is none."""

    def __init__(self, file: FitsFile, given: Mapping[str, Any]):
        self._file, self._given = file, given
        self._row = table.records()[-1] if (table := file.get("HISTORY")) else None
        if header_version(file.primary) < CORRECTIONS:
            self._given = {**self._old_corrections(), **given}

    def __call__(self, column: str) -> Any:
        if column in self._given:
            return self._given[column]
        if self._row is None or column not in self._row.dtype.names:
            return None
        cell = self._row[column]
        if isinstance(cell, bytes) != _HISTORY.get(column, ("i2",))[0].startswith("S"):
            raise self._file.primary.error(f"the HISTORY column {column} is of the wrong type")
        if isinstance(cell, bytes):
            return cell.split(b"\0")[0].decode("latin-1").strip()
        number = cell.size and cell.dtype.kind in "iuf" and np.isfinite(cell[0])
        return cell[0].item() if number else None

    def _old_corrections(self) -> dict[str, int]:
        """Version 0.1.0 set the new columns in old files, and left their version as it was."""
        angle, feed = self("PAR_CORR"), self("FA_CORR")
        if (angle is None and feed is None) or (self("PROC_CMD") or "").startswith("jaxpolcal"):
            return {}
        if bool(angle) != bool(feed) and "PR_CORR" not in self._given:
            log.warning(
                f"{self._file.path}: HISTORY has PAR_CORR = {angle} but FA_CORR = {feed}. As in "
                "PSRCHIVE, neither correction is taken as done"
            )
        done = int(bool(angle and feed))
        return {"PR_CORR": done, "FD_CORR": done, "BE_CORR": 0}


def history_bytes(changes: Mapping[str, Any], earlier: np.ndarray | None = None) -> bytes:
    """HISTORY with the `earlier` rows and one more, in which `changes` replace the last's cells."""
    rows = 0 if earlier is None else len(earlier)
    columns = {key: np.full(rows + 1, value, kind) for key, (kind, value) in _HISTORY.items()}
    if earlier is not None:
        for key in earlier.dtype.names or ():
            cells = np.concatenate([earlier[key], earlier[key][-1:]])
            cells = cells[:, 0] if cells.shape[1:] == (1,) else cells
            columns[key] = cells.astype(np.result_type(cells, columns.get(key, cells)))
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S")
    for key, value in {"DATE_PRO": now, **changes}.items():
        cell = escape(value) if isinstance(value, str) else value
        columns[key][-1] = np.array(cell).astype(columns[key].dtype)
    return table_bytes("HISTORY", columns)


def solution_start(primary: bytes, frequency: np.ndarray) -> bytes:
    """The primary header and HISTORY with which every PSRFITS solution begins."""
    header = parse_header(primary)
    header["OBS_MODE"] = "PCM"

    def stated(key: str) -> float:
        return header[key] if isinstance(header.get(key), int | float) else 0

    channels = len(frequency)
    spacing = (frequency[-1] - frequency[0]) / max(channels - 1, 1)
    history = {
        "PROC_CMD": f"jaxpolcal {__version__}",
        "NPOL": 4,
        "NCHAN": channels,
        "CTR_FREQ": stated("OBSFREQ") or frequency.mean(),
        "CHAN_BW": stated("OBSBW") / channels or spacing,
    }
    return header_bytes(header) + history_bytes(history)
