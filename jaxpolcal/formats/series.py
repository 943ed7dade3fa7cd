"""The files of one search-mode scan, which are named alike but for a number."""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.fits import FitsFile, Unit
from jaxpolcal.formats.scan import Scan

MJD_ZERO = datetime(1858, 11, 17)
_ROUNDING = 1.5  # seconds, of DATE-OBS


def named_alike(path: Path) -> list[Path]:
    """The others beside it."""
    if not (numbered := re.fullmatch(r"(.*?)\d+(\D*)", path.name)):
        return []
    pattern = rf"{re.escape(numbered[1])}\d+{re.escape(numbered[2])}"
    return sorted(x for x in path.parent.iterdir() if x != path and re.fullmatch(pattern, x.name))


def _stated_start(primary: Unit) -> float:
    """Seconds from MJD 0."""
    seconds = primary.count("STT_SMJD") + (primary.number("STT_OFFS") or 0.0)
    return 86400.0 * primary.count("STT_IMJD") + seconds


def has_its_own_start(scan: Scan, earlier: float) -> bool:
    """Whether STT_SMJD already counts the `earlier` seconds of NSUBOFFS. By the format's definition
    it is the start of the whole scan, but some writers move it on in each file."""
    start, rows = _stated_start(scan.primary), scan.table.count("NSUBOFFS")
    for path in named_alike(scan.path):
        with suppress(CalibrationError):
            other = FitsFile(path)
            if (table := other.get("SUBINT")) and (apart := rows - table.count("NSUBOFFS", 0)):
                share = (start - _stated_start(other.primary)) / (earlier * apart / rows)
                if min(abs(share), abs(share - 1)) < 0.5 / abs(apart):  # within half a row
                    return share > 0.5
    with suppress(ValueError, TypeError):
        date = (datetime.fromisoformat(scan.primary.word("DATE-OBS")) - MJD_ZERO).total_seconds()
        if abs(start - earlier - date) < min(_ROUNDING, earlier / 2):
            return True
    scan.overrides.warn_once(
        f"{scan.path}: is taken to begin {earlier:g} s after STT_SMJD, since NSUBOFFS = {rows}, "
        "though OFFS_SUB does not count that" + scan.table.remedy("NSUBOFFS", "0", scan.path.name)
    )
    return False
