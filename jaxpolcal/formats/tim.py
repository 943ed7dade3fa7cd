"""Arrival times in tempo2's format, which PINT reads too."""

import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

# Each flag, by its column; and how it is written.
_FLAGS = {
    "frontend": "-fe {}",
    "backend": "-be {}",
    "system": "-f {}",
    "bandwidth": "-bw {:g}",
    "length": "-tobs {:.6g}",
    "template": "-tmplt {}",
    "gof": "-gof {:.3g}",
    "bins": "-nbin {}",
    "channels": "-nch {}",
    "snr": "-snr {:.5g}",
    "subint": "-subint {}",
    "subband": "-chan {}",
    "radiometer_error": "-radiometer {:.5g}",
    "dm": "-pp_dm {:.10f}",
    "dm_err": "-pp_dme {:.5g}",
    "rm": "-rm {:.4f}",
    "rm_change": "-drm {:.4f}",
    "rm_err": "-rm_err {:.4g}",
}
# A line that begins like one of these is taken for a comment or a command.
_RESERVED = re.compile(
    r"(?i)#|CC?$|DITHER|EFAC|EFLOOR|EMAX|EMAP|EMIN|END|EQUAD|ESET|FMAX|FMIN|FORMAT|GLOBAL|INCLUDE|"
    r"INFO|JUMP|MODE|NOSKIP|PHA|PROFILE|SEARCH|SIGMA|SIM|SKIP|T2|TIME|TRACK|ZAWGT"
)


def _word(text: str) -> str:
    """With no space in it, and nothing that would begin a flag."""
    return re.sub(r"^-|[^!-~]", "_", text)


def tim_text(rows: Iterable[Mapping[str, Any]]) -> str:
    lines = ["FORMAT 1"]
    for row in rows:
        cells = {name: _word(x) if isinstance(x, str) else x for name, x in row.items() if x != ""}
        name = "./" * bool(_RESERVED.match(cells["file"])) + cells["file"]
        mjd = Decimal(int(row["day"])) + Decimal(float(row["seconds"])) / 86400
        error = max(row["error"], 1e-6)
        flags = (form.format(cells[key]) for key, form in _FLAGS.items() if key in cells)
        start = f"{name} {row['frequency']:.6f} {mjd:.18f} {error:.6f} {cells['site']}"
        lines.append(" ".join([start, *flags]))
    return "\n".join(lines) + "\n"
