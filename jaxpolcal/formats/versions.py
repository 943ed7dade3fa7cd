"""What a file's header version or backend changes in the meaning of its cards."""

import re
from typing import Any

from jaxpolcal.formats.fits import FitsFile, Unit

SUBINT_CARDS = 3.0  # the version from which SUBINT's own cards are to be trusted
CORRECTIONS = 3.5  # and from which HISTORY has PR_CORR, FD_CORR and BE_CORR


def header_version(primary: Unit) -> float:
    """As a decimal, which is how PSRCHIVE compares it. A file that gives none is taken as new."""
    match = re.match(r"\d+(\.\d+)?", primary.word("HDRVER"))
    return float(match[0]) if match else float("inf")


def _correlator_revision(primary: Unit) -> float:
    """The minor version of a file from Parkes's wideband correlator, before version 2."""
    match = re.fullmatch(r"1\.(\d+)", primary.word("HDRVER"))
    return int(match[1]) if match and primary.word("BACKEND").upper() == "WBCORR" else float("inf")


def starts_at_phase_zero(primary: Unit) -> bool:
    """Whether bin 0 is at phase zero, whatever the start time says."""
    return _correlator_revision(primary) < 10


def halves_cross_products(primary: Unit) -> bool:
    return 10 <= _correlator_revision(primary) < 14


def cross_phase(primary: Unit) -> float:
    """BE_PHASE, which the wideband correlator leaves to be told from its configuration."""
    if (stated := primary.number("BE_PHASE")) or primary.word("BACKEND").upper() != "WBCORR":
        return stated or 1
    return 1 if re.search("wb.*_c", primary.word("BECONFIG")) else -1


def trusts_history(primary: Unit) -> bool:
    """Jodrell Bank's files have their true band in HISTORY, and not in OBSFREQ and OBSBW."""
    return "Jod" in primary.word("BACKEND")


def ephemeris_value(file: FitsFile, key: str) -> float | None:
    """A number from the last row of the old PSREPHEM table, which may be binary or ASCII."""
    if (table := file.get("PSREPHEM")) is None:
        return None
    if table.word("XTENSION") != "TABLE":
        return _number(table.column(key)[-1, 0]) if key in table else None
    for k in range(1, table.count("TFIELDS") + 1):
        if table.word(f"TTYPE{k}") == key and (width := re.search(r"\d+", table.word(f"TFORM{k}"))):
            start = (table.rows - 1) * table.count("NAXIS1") + table.count(f"TBCOL{k}") - 1
            return _number(table.data()[start : start + int(width[0])].decode("latin-1"))
    return None


def parameter_value(file: FitsFile, key: str) -> float | None:
    """A number from the lines of PSRPARAM."""
    table = file.get("PSRPARAM")
    lines = (
        line.split() for line in (table.strings("PARAM") if table and "PARAM" in table else [])
    )
    return next((_number(words[1]) for words in lines if words[1:] and words[0] == key), None)


def _number(value: Any) -> float | None:
    try:
        number = float(str(value).upper().replace("D", "E"))
    except ValueError:
        return None
    return number if abs(number) < float("inf") else None
