"""PSRCHIVE's database.txt, an index of calibrators."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.feedpar import STORED_NAMES
from jaxpolcal.formats.receiver import sexagesimal
from jaxpolcal.model.names import model_name

log = logging.getLogger(__name__)

_HEADING = re.compile(r"\s*Pulsar::(?:Calibration::)?Database(::path)?\s*(.*)")
# A file's name may hold spaces, so the fields are counted from the position.
_LINE = re.compile(r"\s*(.+?)\s+(\S+)\s+([+-]?\d+:\S+)\s+([+-]?\d\S*)\s+(.*)")
_KINDS = {
    **{"polncal": "diode", "fluxcal-on": "candle-on", "fluxcal-off": "candle-off"},
    **{"pulsar": "pulsar", "flux": "flux"},
}
_HEADING_BYTES = 64
_MOST_BYTES = 2**25  # about 250,000 entries, each of which is looked for on the disk
_MOST_NAMED = 10  # lines that are skipped


class Entry(NamedTuple):
    """What choosing a calibrator needs to know of it."""

    path: Path
    kind: str  # an archive's; or "flux", or a solution's: "single" or "feed"
    position: tuple[float, float] | None
    mjd: float
    band: tuple[float, float]  # its edges, in MHz
    backend: str
    frontend: str
    beam: str = ""  # of a receiver with several, if it is known
    nights: Sequence[float] = ()  # the MJD of each, for a solution that has several


def is_database(path: Path) -> bool:
    with path.open("rb") as stream:
        return bool(_HEADING.match(stream.read(_HEADING_BYTES).decode("utf-8-sig", "replace")))


def read_database(path: Path) -> list[Entry]:
    """A file that is not where the database says is looked for beside the database."""
    if path.stat().st_size > _MOST_BYTES:
        raise CalibrationError(
            f"{path}: is past the limit of {_MOST_BYTES >> 20} MiB for a database; split it by date"
        )
    folder, entries, skipped = path.parent, [], 0
    lines = path.read_text("utf-8-sig", "surrogateescape").splitlines()
    for number, line in enumerate(lines, 1):
        if heading := _HEADING.match(line):
            folder = path.parent / heading[2].strip() if heading[1] else folder
        elif line.strip() and not line.startswith("#"):
            try:
                entry = _entry(line)
            except ValueError as error:
                if (skipped := skipped + 1) <= _MOST_NAMED:
                    log.warning(f"{path}: skipped line {number}: {error}")
                continue
            there = folder / entry.path
            entries.append(
                entry._replace(path=there if there.exists() else path.parent / entry.path)
            )
    if skipped > _MOST_NAMED:
        log.warning(f"{path}: skipped {skipped - _MOST_NAMED} more lines")
    return entries


def _entry(line: str) -> Entry:
    match = _LINE.fullmatch(line)
    fields = match[5].split() if match else []
    if fields and "-" in fields[0]:
        raise ValueError("a solution that is interpolated in time is not supported")
    if not match or len(fields) < 6:
        raise ValueError("it does not have the ten fields of an entry")
    name, label, ra, dec, _ = match.groups()
    if not (kind := _KINDS.get(label.lower())):
        if model_name(label) not in STORED_NAMES:
            raise ValueError(f"a calibrator of type {label} is not supported")
        kind = "single" if model_name(label) == "single" else "feed"
    mjd, width, centre = map(float, fields[:3])
    if not np.isfinite(mjd + width + centre):
        raise ValueError("its time or band is not finite")
    try:
        position = np.radians(15 * sexagesimal(ra)), np.radians(sexagesimal(dec))
    except ValueError:
        position = None
    band = centre - abs(width) / 2, centre + abs(width) / 2
    return Entry(Path(name), kind, position, mjd, band, fields[4], " ".join(fields[5:]))
