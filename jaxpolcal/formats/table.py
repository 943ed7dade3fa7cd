"""Tables (CSV or ECSV) of Stokes parameters against parallactic angle."""

import codecs
import csv
import logging
import math
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError, WrongKind

log = logging.getLogger(__name__)

_MAX_BYTES = 2**26
_SEPARATORS = (",", ";", "\t", "|", " ")
_ABSOLUTE, _FRACTIONAL = ("i", "q", "u", "v"), ("q/i", "u/i", "v/i")
_ALIASES = {
    **dict.fromkeys(["parallacticangle", "parang", "parangle"], "parallactic_angle"),
    **dict.fromkeys(["freq", "frequency"], "frequency"),
    **dict.fromkeys(["src", "source", "name"], "source"),
}
_ERROR = "(?:error|err|sigma|sig|unc|uncertainty|rms|std|e|d|σ)"
_UNITS = {
    "parallactic_angle": {
        **dict.fromkeys(["", "deg", "degree", "degrees", "°"], math.pi / 180),
        **dict.fromkeys(["rad", "radian", "radians"], 1.0),
    },
    "frequency": {"": 1.0, "hz": 1e-6, "khz": 1e-3, "mhz": 1.0, "ghz": 1e3},
}
_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}


class StokesTable(NamedTuple):
    """n rows."""

    parallactic_angle: np.ndarray  # (n,) radians
    stokes: np.ndarray  # (n, 4); I is 1 in a fractional table
    errors: np.ndarray | None  # (n, 4)
    fractional: bool
    source: np.ndarray  # (n,) names, which may be blank
    frequency: np.ndarray  # (n,) MHz; 0 where the table gives none
    notes: list[str]

    @property
    def layout(self) -> str:
        """Tables can be fitted together only if they agree in this."""
        return (
            f"{'Q/I, U/I, V/I' if self.fractional else 'I, Q, U, V'} "
            f"{'without' if self.errors is None else 'with'} errors and "
            f"{'with' if self.frequency.any() else 'without'} frequencies"
        )


class Column(NamedTuple):
    title: str
    unit: str
    cells: list[tuple[int, str]]  # with their line numbers


def read_table(path: Path) -> StokesTable:
    columns = read_columns(path, "parallactic_angle")
    fractional = not all(name in columns for name in _ABSOLUTE)
    wanted = _FRACTIONAL if fractional else _ABSOLUTE
    if not all(name in columns for name in wanted):
        raise CalibrationError(
            f"{path}: needs the columns I, Q, U, V or Q/I, U/I, V/I, but has "
            + ", ".join(column.title for column in columns.values())
        )
    angle = numbers(path, columns.pop("parallactic_angle"), _UNITS["parallactic_angle"])
    frequency = np.zeros(len(angle))
    if "frequency" in columns:
        frequency = numbers(path, columns.pop("frequency"), _UNITS["frequency"])
    source = np.full(len(angle), "")
    if "source" in columns:
        source = np.array([cell for _, cell in columns.pop("source").cells])

    error_names = [f"{n} error" if f"{n} error" in columns else "error" for n in wanted]
    present = [name in columns for name in error_names]
    if any(present) and not all(present):
        raise CalibrationError(
            f"{path}: has errors, but not for {wanted[present.index(False)].upper()}"
        )
    used = [*wanted, *(error_names if all(present) else [])]
    units = {columns[name].unit for name in used} - {""}
    if len(units) > 1 or (fractional and units - {"%", "percent"}):
        raise CalibrationError(f"{path}: cannot reconcile the units {', '.join(sorted(units))}")
    scale = dict.fromkeys([*units, ""], 0.01 if fractional and units else 1.0)
    values = np.stack([numbers(path, columns[name], scale) for name in used], axis=1)
    if np.any(bad := values[:, len(wanted) :] <= 0):
        line = columns[wanted[0]].cells[bad.any(axis=1).argmax()][0]
        raise CalibrationError(f"{path}: line {line}: an error is not positive")
    if fractional and np.any(bad := np.abs(values[:, :3]) > 2):
        line = columns[wanted[0]].cells[bad.any(axis=1).argmax()][0]
        raise CalibrationError(
            f"{path}: line {line}: a fraction is far above 1; for percentages, title the "
            "columns 'Q/I (%)' and so on"
        )

    keep = np.isfinite(np.column_stack([angle, frequency, values])).all(axis=1)
    keep &= ~np.isin(np.char.lower(source), ["total", "sum", "mean", "average"])
    if not keep.any():
        raise CalibrationError(f"{path}: has no complete row of data")
    notes = (
        [f"{path}: left out {np.sum(~keep)} incomplete or summary row(s)"] if not keep.all() else []
    )
    if unused := [column.title for name, column in columns.items() if name not in used]:
        notes.append(f"{path}: ignored the columns {', '.join(unused)}")
    stokes, errors = (
        np.pad(part, [(0, 0), (4 - part.shape[1], 0)], constant_values=1)
        for part in np.split(values[keep], [len(wanted)], axis=1)
    )
    return StokesTable(
        angle[keep],
        stokes,
        errors if all(present) else None,
        fractional,
        source[keep],
        frequency[keep],
        notes,
    )


def read_columns(path: Path, required: str) -> dict[str, Column]:
    """A table's columns by standard name. The header is the first row that has `required`."""
    lines = _decode(path).splitlines()
    for start, line in enumerate(lines):
        for separator in _SEPARATORS:
            titles = _split(line.lstrip("#"), separator)
            names = [_standard_name(title)[0] for title in titles]
            preamble = line.startswith("#") and lines[0].startswith("# %ECSV")
            if required in names and len(names) > 1 and not preamble:
                rows = _rows(path, lines, start, separator, titles)
                if rows or not line.startswith("#"):
                    return _columns(path, titles, rows, _ecsv_units(path, lines))
    raise WrongKind(f"{path}: neither a FITS file nor a table with a column called {required}")


def _rows(
    path: Path, lines: list[str], start: int, separator: str, titles: list[str]
) -> list[tuple[int, list[str]]]:
    rows: list[tuple[int, list[str]]] = []
    width = max(k for k, title in enumerate(titles, 1) if title)
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells = _split(line, separator)
        if not any(cells) or line.lstrip().startswith("#") or cells == titles:
            continue
        if len(cells) < width or any(cells[len(titles) :]):
            if lines[start].startswith("#") and not rows:
                return []  # a comment that mentions the column, not the header
            raise CalibrationError(
                f"{path}: line {number} has {len(cells)} fields, but the header has {width}"
                + (
                    "; is the comma a decimal mark too?"
                    if len(cells) > width and separator == ","
                    else ""
                )
            )
        if lines[start].startswith("#") and not rows and not re.search(r"\d", line):
            return []
        rows.append((number, cells))
    return rows


def _columns(
    path: Path, titles: list[str], rows: list[tuple[int, list[str]]], units: dict[str, str]
) -> dict[str, Column]:
    columns = {}
    for k, title in enumerate(titles):
        name, unit = _standard_name(title)
        if name in columns:
            raise CalibrationError(f"{path}: the column {title} appears twice")
        if name:
            cells = [(number, cells[k]) for number, cells in rows]
            columns[name] = Column(title, units.get(title, unit), cells)
    return columns


def numbers(path: Path, column: Column, units: dict[str, float]) -> np.ndarray:
    """A column's values, scaled by its entry in `units`. Blank cells are NaN."""
    if column.unit not in units:
        raise CalibrationError(f"{path}: {column.title} has the unknown unit {column.unit!r}")
    cells = [(n, cell.replace("−", "-").lower()) for n, cell in column.cells]
    commas = [(n, cell) for n, cell in cells if "," in cell]
    if commas and (
        any("." in cell for _, cell in cells)
        or all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    ):
        raise CalibrationError(
            f"{path}: line {commas[0][0]}: the comma in {commas[0][1]!r} could mark decimals or "
            "thousands; write numbers with a decimal point and no grouping"
        )
    values = []
    for number, cell in cells:
        try:
            values.append(np.nan if cell in _BLANKS else float(cell.replace(",", ".")))
        except ValueError:
            raise CalibrationError(
                f"{path}: line {number}: {column.title} = {cell!r} is not a number"
            ) from None
    return np.array(values) * units[column.unit]


def _decode(path: Path) -> str:
    with path.open("rb") as stream:
        data = stream.read(_MAX_BYTES)
        if stream.read(1):
            if b"\0\0\0\0" not in data:
                raise WrongKind(f"{path}: is past the limit of {_MAX_BYTES >> 20} MiB for a table")
            data = bytes(4)
    if not data.strip():
        raise WrongKind(f"{path}: the file is empty")
    marks = {
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_UTF16_LE: "utf-16",
        codecs.BOM_UTF16_BE: "utf-16",
    }
    encoding = next((name for mark, name in marks.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = "\n".join(map(_decode_line, data.splitlines()))
        if "\0" not in text:
            log.info(f"{path}: is not UTF-8, so names may be misspelled; numbers are unaffected")
    if "\0" in text:
        raise WrongKind(
            f"{path}: neither a FITS file nor a table. If it is a pulsar archive in another "
            "format, such as Timer, convert it with PSRCHIVE's `psrconv -o PSRFITS`"
        )
    return re.sub("[\ufeff\u200b\x1a]", "", text).replace("\xa0", " ")


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8-sig")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip().strip("'") for cell in cells]


def _standard_name(title: str) -> tuple[str, str]:
    """A column's standard name, and the unit in its title."""
    match = re.fullmatch(
        r"(.*?)(?:\s*[(\[](.*)[)\]]|[_ ](deg|rad|[kmg]?hz))?", title.strip().lower(), re.DOTALL
    )
    assert match
    name = re.sub(r"stokes|[\s_-]", "", match[1])
    if error := re.fullmatch(f"([iquv](?:/i)?){_ERROR}|{_ERROR}([iquv](?:/i)?)", name):
        name = f"{error[1] or error[2]} error"
    elif name in ("error", "err", "sigma", "rms", "uncertainty"):
        name = "error"
    return _ALIASES.get(name, name), (match[2] or match[3] or "").strip()


def _ecsv_units(path: Path, lines: list[str]) -> dict[str, str]:
    if not lines[0].startswith("# %ECSV"):
        return {}
    from astropy.table import Table  # slow to import

    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(lines, format="ascii.ecsv")
    except Exception as error:  # the reader raises errors of many kinds
        raise CalibrationError(f"{path}: not valid ECSV: {error}".splitlines()[0]) from error
    return {name: str(c.unit).lower() for name, c in table.columns.items() if c.unit is not None}
