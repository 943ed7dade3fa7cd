"""Tells when a solution file ends between two of its tables, which FITS itself cannot."""

import logging
import re

from jaxpolcal.formats.authorship import last_command
from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.model.parameterizations import BUILT_IN
from jaxpolcal.solution.kinds import Assumption, Finding
from jaxpolcal.solution.record import SolutionRecord
from jaxpolcal.solution.statements import statements

log = logging.getLogger(__name__)

# In the order of versions 1 to 3, which do not count their tables.
_ORDER = "TEXT FIT SPAN DRIFT PROFILE RESIDUAL SKY TRACK PROBE SENSITIVITY TREND".split()  # noqa: SIM905
_ESSENTIAL = ("TEXT", "DRIFT", "SKY")  # to the response; a user may have dropped the others
_VARIATION = re.compile(r"(.*\d)\.(differential_)?(gain|phase)")


def require_whole(file: FitsFile, solution: SolutionRecord) -> None:
    """`solution` is what has been read of it."""
    present = [x.name.removeprefix("JPC_") for x in file.units if x.name.startswith("JPC_")]
    text, cut = file.get("JPC_TEXT"), "the solution is cut short: it has"
    if text and (stated := text.count("NTABLES", 0)):
        if len(present) < stated:
            raise file.primary.error(f"{cut} {len(present)} of its {stated} JPC_ tables")
        return
    last = max((_ORDER.index(name) for name in present if name in _ORDER), default=-1)
    implied = _implied(file, solution)
    missing = [name for name in _ORDER[last + 1 :] if implied.get(name)]
    if essential := [name for name in missing if name in _ESSENTIAL]:
        raise file.primary.error(f"{cut} no JPC_{essential[0]} table")
    if missing:
        log.warning(f"{file.path}: may be cut short, since it has no JPC_{missing[0]} table")


def _implied(file: FitsFile, solution: SolutionRecord) -> dict[str, bool]:
    """Whether the rest of the file calls for each table."""
    if not (text := file.get("JPC_TEXT")):
        return {"TEXT": last_command(file).startswith("jaxpolcal") and not file.get("SUBINT")}
    matches = filter(None, map(_VARIATION.fullmatch, solution.names))
    third = text.count("JPC_VER") == 3
    return {
        "DRIFT": any(match[1] not in solution.sources for match in matches),
        "RESIDUAL": bool(solution.inputs),  # it was fitted, and not converted from PSRCHIVE's
        "SKY": bool(statements(solution, Finding.WRONG_CLOCK, Finding.FLAT_ROTATION)),
        "PROBE": third and solution.model not in BUILT_IN,
        "SENSITIVITY": third and bool(statements(solution, Assumption.RECEPTOR_ANGLE)),
    }
