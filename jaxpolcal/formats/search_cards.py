"""The cards that change in a copy of some rows of a search-mode file."""

from datetime import timedelta
from typing import Any

import numpy as np

from jaxpolcal.formats.search import Search
from jaxpolcal.formats.series import MJD_ZERO

# Other readers fail without these, although they may be unset.
_EXPECTED = "OBSERVER PROJID FRONTEND BACKEND SRC_NAME BMIN TRK_MODE BE_DELAY TCYCLE BECONFIG"


def primary_cards(search: Search, rows: range) -> dict[str, Any]:
    """Those that are missing; and for a cut, a start that makes it a scan of its own."""
    day, seconds = search.start
    days, seconds = divmod(seconds + search.row_starts[rows.start], 86400)
    start = {
        "STT_IMJD": day + int(days),
        "STT_SMJD": int(seconds),
        "STT_OFFS": float(seconds % 1),
        "DATE-OBS": (MJD_ZERO + timedelta(days=day + days, seconds=int(seconds))).isoformat(),
    }
    usual = {
        **dict.fromkeys(_EXPECTED.split(), "*"),
        "FITSTYPE": "PSRFITS",
        "OBSFREQ": search.centre_frequency,
        "OBSBW": search.bandwidth,
        "OBSNCHAN": search.channels,
        "DATE-OBS": start["DATE-OBS"],
        "STT_OFFS": 0.0,
    }
    missing = {key: value for key, value in usual.items() if search.primary.card(key) is None}
    return missing | start if len(rows) < search.table.rows else missing


def subint_cards(search: Search, rows: range, kind: np.dtype) -> dict[str, Any]:
    """For samples of that type."""
    table = search.table
    length = search.length * kind.itemsize // search.stored.itemsize  # in the column's own units
    return {
        f"TDIM{table.columns.index('DATA') + 1}": f"({search.channels},4,{length})",
        "NAXIS2": len(rows),
        "NBITS": 8 * kind.itemsize,
        "SIGNINT": int(kind.kind == "i" and search.signed.all()),
        "ZERO_OFF": 0.0,
        "NCHNOFFS": table.count("NCHNOFFS", 0),
        "NSUBOFFS": table.count("NSUBOFFS", 0) if len(rows) == table.rows else 0,
        "NSTOT": min(search.count, rows.stop * search.length) - rows.start * search.length,
    }
