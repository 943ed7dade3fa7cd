"""Tables (CSV or ECSV) of Stokes parameters against parallactic angle."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.columns import MEGAHERTZ, RADIANS, Column, numbers, read_columns

_ABSOLUTE, _FRACTIONAL = ("i", "q", "u", "v"), ("q/i", "u/i", "v/i")
_SUMMARIES = ["total", "sum", "mean", "average"]  # of rows that a spreadsheet adds
_MOST_CHANNELS = 2**14  # which take a minute or two to solve
_LARGEST_FRACTION = 2  # noise may carry one past 1, but beyond this it is a percentage


class StokesTable(NamedTuple):
    parallactic_angle: Float[np.ndarray, " n"]  # radians
    stokes: Float[np.ndarray, "n 4"]  # I is 1 in a fractional table
    errors: Float[np.ndarray, "n 4"] | None
    fractional: bool
    source: Shaped[np.ndarray, " n"]  # names, which may be blank
    frequency: Float[np.ndarray, " n"]  # MHz; 0 where the table gives none
    remarks: list[str]  # on what was left out, for the log

    @property
    def contents(self) -> str:
        """What the table gives. Tables can be fitted together only if they agree in this."""
        return (
            f"{'Q/I, U/I, V/I' if self.fractional else 'I, Q, U, V'} "
            f"{'without' if self.errors is None else 'with'} errors and "
            f"{'with' if self.frequency.any() else 'without'} frequencies"
        )


def read_table(path: Path) -> StokesTable:
    columns = read_columns(path, "parallactic_angle")
    fractional = not all(name in columns for name in _ABSOLUTE)
    wanted = _FRACTIONAL if fractional else _ABSOLUTE
    if not all(name in columns for name in wanted):
        raise CalibrationError(
            f"{path}: needs the columns I, Q, U, V or Q/I, U/I, V/I, but has "
            + ", ".join(column.title for column in columns.values())
        )
    angle = numbers(path, columns.pop("parallactic_angle"), RADIANS)
    frequency = np.zeros(len(angle))
    if "frequency" in columns:
        frequency = numbers(path, columns.pop("frequency"), MEGAHERTZ)
        require_few_channels(path, frequency)
    source = np.full(len(angle), "")
    if "source" in columns:
        source = np.array(columns.pop("source").cells, str)
    used = [*wanted, *_error_names(path, columns, wanted)]
    values, errors = _values_and_errors(path, [columns[name] for name in used], fractional)

    keep = np.isfinite(np.column_stack([angle, frequency, values, errors])).all(axis=1)
    keep &= ~np.isin(np.char.lower(source), _SUMMARIES)
    if not keep.any():
        raise CalibrationError(f"{path}: has no complete row of data")
    remarks = []
    if not keep.all():
        remarks.append(f"{path}: left out {np.sum(~keep)} incomplete or summary row(s)")
    if unused := [column.title for name, column in columns.items() if name not in used]:
        remarks.append(f"{path}: ignored the columns {', '.join(unused)}")
    return StokesTable(
        parallactic_angle=angle[keep],
        stokes=_with_intensity(values[keep]),
        errors=_with_intensity(errors[keep]) if errors.size else None,
        fractional=fractional,
        source=source[keep],
        frequency=frequency[keep],
        remarks=remarks,
    )


def require_few_channels(path: Path, frequency: np.ndarray) -> None:
    if (count := len(np.unique(frequency))) > _MOST_CHANNELS:
        raise CalibrationError(
            f"{path}: {count} different frequencies are past the limit of {_MOST_CHANNELS} for "
            "tables. Each is solved as a channel of its own, so average, round or split them"
        )


def _error_names(path: Path, columns: dict[str, Column], wanted: tuple[str, ...]) -> list[str]:
    """The column with the errors of each one wanted, or none at all."""
    names = [f"{name} error" if f"{name} error" in columns else "error" for name in wanted]
    missing = [name for name, error in zip(wanted, names) if error not in columns]
    if missing and len(missing) < len(wanted):
        raise CalibrationError(f"{path}: has errors, but not for {missing[0].upper()}")
    return [] if missing else names


def _values_and_errors(
    path: Path, columns: list[Column], fractional: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in the columns of values, and in those of any errors after them."""
    units = {column.unit for column in columns} - {""}
    if len(units) > 1 or (fractional and units - {"%", "percent"}):
        raise CalibrationError(f"{path}: cannot reconcile the units {', '.join(sorted(units))}")
    scale = dict.fromkeys([*units, ""], 0.01 if fractional and units else 1.0)
    table = np.stack([numbers(path, column, scale) for column in columns], axis=1)
    values, errors = np.hsplit(table, [len(_FRACTIONAL if fractional else _ABSOLUTE)])
    places = columns[0].places
    if np.any(bad := np.any(errors <= 0, axis=1)):
        raise CalibrationError(f"{path}: {places[bad.argmax()]}: an error is not positive")
    if fractional and np.any(bad := np.any(np.abs(values) > _LARGEST_FRACTION, axis=1)):
        raise CalibrationError(
            f"{path}: {places[bad.argmax()]}: a fraction is far above 1; for percentages, title "
            "the columns 'Q/I (%)' and so on"
        )
    return values, errors


def _with_intensity(values: np.ndarray) -> Float[np.ndarray, "n 4"]:
    """Fractions gain a first column of ones."""
    return np.pad(values, [(0, 0), (4 - values.shape[1], 0)], constant_values=1)
