"""New rows of HISTORY."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from jaxpolcal import __version__
from jaxpolcal.formats.fits_writer import table_bytes
from jaxpolcal.formats.headers import escape, header_bytes, parse_header

# Each column of HISTORY: its type, and its value in a file that nothing has been done to.
COLUMNS: dict[str, tuple[str, Any]] = {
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


def history_bytes(changes: Mapping[str, Any], earlier: np.ndarray | None = None) -> bytes:
    """HISTORY with the `earlier` rows and one more, in which `changes` replace the last's cells."""
    rows = 0 if earlier is None else len(earlier)
    columns = {key: np.full(rows + 1, value, kind) for key, (kind, value) in COLUMNS.items()}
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
