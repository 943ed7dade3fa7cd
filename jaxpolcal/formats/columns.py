"""The named columns of a text table. astropy reads ECSV, and `delimited` the rest."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.formats.delimited import find_table, read_text
from jaxpolcal.formats.numerals import read_numbers
from jaxpolcal.parallel import without_warnings

log = logging.getLogger(__name__)

_ALIASES = {
    **dict.fromkeys(["parallacticangle", "parang", "parangle"], "parallactic_angle"),
    **dict.fromkeys(["freq", "frequency"], "frequency"),
    **dict.fromkeys(["src", "source", "name"], "source"),
}
MEGAHERTZ = {"": 1.0, "hz": 1e-6, "khz": 1e-3, "mhz": 1.0, "ghz": 1e3}
RADIANS = {
    **dict.fromkeys(["", "deg", "degree", "degrees", "°"], np.pi / 180),
    **dict.fromkeys(["rad", "radian", "radians"], 1.0),
}
_ERROR = "(?:error|err|sigma|sig|unc|uncertainty|rms|std|e|d|σ)"
_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}


class Column(NamedTuple):
    title: str
    unit: str
    cells: list[str]
    places: list[str]  # of the cells, for messages


def read_columns(path: Path, required: str) -> dict[str, Column]:
    """The columns, by standard name, of a table that has the `required` one."""
    lines = read_text(path).splitlines()
    is_ecsv = any(line.startswith("# %ECSV") for line in lines[:1])
    columns: dict[str, Column] = {}
    for column in _ecsv(path, lines) if is_ecsv else _delimited(path, lines, required):
        name, unit = _standard_name(column.title)
        if name in columns:
            raise CalibrationError(f"{path}: the column {column.title} appears twice")
        if name:
            columns[name] = column._replace(unit=column.unit or unit)
    if required not in columns:
        raise WrongKind(f"{path}: neither a FITS file nor a table with a column called {required}")
    return columns


def _delimited(path: Path, lines: list[str], required: str) -> list[Column]:
    def is_header(titles: list[str]) -> bool:
        return len(titles) > 1 and any(_standard_name(title)[0] == required for title in titles)

    titles, rows = find_table(path, lines, is_header) or ([], [])
    places = [f"line {row.line}" for row in rows]
    return [
        Column(title, "", [row.cells[k] for row in rows], places)
        for k, title in enumerate(titles)
        if title
    ]


def _ecsv(path: Path, lines: list[str]) -> list[Column]:
    from astropy.table import Table  # slow to import

    try:
        with without_warnings():
            table = Table.read(lines, format="ascii.ecsv")
    except Exception as error:  # the reader raises errors of many kinds
        raise CalibrationError(f"{path}: not valid ECSV: {error}".splitlines()[0]) from error
    places = [f"row {k + 1}" for k in range(len(table))]
    columns = []
    for title, column in table.columns.items():
        # A column of times is an object of astropy's own, and MJD is what is wanted of it.
        values = getattr(column, "mjd", column)
        cells = ["" if cell is np.ma.masked else str(cell).strip() for cell in values]
        columns.append(Column(title, str(getattr(column, "unit", "") or "").lower(), cells, places))
    return columns


def _standard_name(title: str) -> tuple[str, str]:
    """A column's standard name, and the unit in its title."""
    match = re.fullmatch(
        r"(.*?)(?:\s*[(\[](.*)[)\]]|[_ ](deg|rad|[kmg]?hz|m?jy))?", title.strip().lower(), re.DOTALL
    )
    assert match
    name = re.sub(r"stokes|[\s_-]", "", match[1])
    if error := re.fullmatch(f"([iquv](?:/i)?){_ERROR}|{_ERROR}([iquv](?:/i)?)", name):
        name = f"{error[1] or error[2]} error"
    elif name in ("error", "err", "sigma", "rms", "uncertainty"):
        name = "error"
    return _ALIASES.get(name, name), (match[2] or match[3] or "").strip()


def numbers(path: Path, column: Column, units: dict[str, float]) -> np.ndarray:
    """A column's values, scaled by its entry in `units`. Blank cells are NaN."""
    if column.unit not in units:
        raise CalibrationError(f"{path}: {column.title} has the unknown unit {column.unit!r}")
    cells = [cell.replace("−", "-").lower() for cell in column.cells]
    values = []
    readings = read_numbers(["nan" if cell in _BLANKS else cell for cell in cells])
    for place, cell, reading in zip(column.places, cells, readings):
        if reading == ():
            raise CalibrationError(f"{path}: {place}: {column.title} = {cell!r} is not a number")
        if isinstance(reading, tuple):
            raise CalibrationError(
                f"{path}: {place}: the mark in {cell!r} could be for decimals or thousands; write "
                "numbers with a decimal point and no grouping"
            )
        values.append(reading)
    return np.array(values, float) * units[column.unit]


def complete_rows(path: Path, columns: Sequence[np.ndarray]) -> np.ndarray:
    """The columns without the rows that lack a number, in order of the first."""
    table = np.array(columns)
    complete = np.isfinite(table).all(0)
    if not complete.all():
        log.warning(f"{path}: left out {np.sum(~complete)} incomplete row(s)")
    return table[:, complete][:, np.argsort(table[0, complete])]
