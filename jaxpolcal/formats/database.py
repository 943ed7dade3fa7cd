"""PSRCHIVE's database.txt, an index of calibrators."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.receiver import sexagesimal
from jaxpolcal.model.names import model_name

_START = "Pulsar::Database"
_KINDS = {
    **{"PolnCal": "diode", "FluxCal-On": "candle-on", "FluxCal-Off": "candle-off"},
    **{"Pulsar": "pulsar", "flux": "flux"},
}


class Entry(NamedTuple):
    """What choosing a calibrator needs to know of it."""

    path: Path
    kind: str  # an archive's; or "flux", or a solution's: "single" or "feed"
    position: tuple[float, float] | None
    mjd: float
    band: tuple[float, float]  # its edges, in MHz
    backend: str
    frontend: str


def is_database(path: Path) -> bool:
    with path.open("rb") as stream:
        return _START.encode() in stream.read(2 * len(_START))  # past any byte-order mark


def read_database(path: Path) -> list[Entry]:
    """A file that is not where the database says is looked for beside the database."""
    folder, entries = path.parent, []
    lines = path.read_text("utf-8-sig", "surrogateescape").splitlines()
    for number, line in enumerate(lines, 1):
        if line.startswith(f"{_START}::path"):
            folder = path.parent / line.removeprefix(f"{_START}::path").strip()
        if not line.strip() or line.startswith((_START, "#")):
            continue
        try:
            name, kind, ra, dec, mjd, width, centre, _, backend, frontend = line.rsplit(None, 9)
            half = abs(float(width)) / 2
            entry = Entry(
                folder / name if (folder / name).exists() else path.parent / name,
                _KINDS.get(kind) or ("single" if model_name(kind) == "single" else "feed"),
                (np.radians(15 * sexagesimal(ra)), np.radians(sexagesimal(dec))),
                float(mjd),
                (float(centre) - half, float(centre) + half),
                backend,
                frontend,
            )
        except ValueError as error:
            raise CalibrationError(f"{path}: line {number} is not an entry: {error}") from None
        entries.append(entry)
    return entries
