"""Quasars of known linear polarization: built in, or from a user's numbers or table."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import LIGHT
from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.columns import MEGAHERTZ, RADIANS, complete_rows, numbers, read_columns
from jaxpolcal.formats.standards import named_candle


class Quasar(NamedTuple):
    name: str
    frequency: Float[np.ndarray, " k"]  # MHz, in order; empty if the values hold everywhere
    fraction: Float[np.ndarray, " k"]  # L / I
    angle: Float[np.ndarray, " k"]  # radians, as observed at each frequency, or else at λ = 0
    rotation_measure: float  # rad/m², by which the angle is carried between and beyond those

    def stokes(self, frequency: np.ndarray) -> Float[np.ndarray, "channels 4"]:
        """With I = 1 and V = 0."""
        fraction, angle = self.fraction, self.angle
        if len(self.frequency):
            rest = self.angle - self.rotation_measure * (LIGHT / self.frequency) ** 2
            fraction = np.interp(frequency, self.frequency, self.fraction)
            angle = np.interp(frequency, self.frequency, np.unwrap(rest, period=np.pi))
        linear = fraction * np.exp(2j * (angle + self.rotation_measure * (LIGHT / frequency) ** 2))
        return np.column_stack([np.ones(len(linear)), linear.real, linear.imag, 0 * linear.real])

    def outside(self, frequency: np.ndarray) -> Bool[np.ndarray, " channels"]:
        low, high = self.frequency[[0, -1]] if len(self.frequency) else (0, np.inf)
        return (frequency < low) | (frequency > high)


# Perley & Butler (2013), ApJS 206, 16, Table 3: GHz, and then per cent and degrees for each source.
_PUBLISHED = np.array(
    [
        [1.05, 0.3, 25, 5.6, -14, 8.6, 33],
        [1.45, 0.5, 140, 7.5, -11, 9.5, 33],
        [1.64, 0.7, -5, 8.4, -10, 9.9, 33],
        [1.95, 0.9, -150, 9.0, -10, 10.1, 33],
        [2.45, 1.4, -120, 10.4, -9, 10.5, 33],
        [2.95, 2.0, -100, 10.7, -10, 10.8, 33],
        [3.25, 2.5, -92, 10.0, -10, 10.9, 33],
        [3.75, 3.2, -84, np.nan, np.nan, 11.1, 33],
        [4.50, 3.8, -75, 10.0, -11, 11.3, 33],
        [5.00, 4.2, -72, 10.4, -11, 11.4, 33],
        [6.50, 5.2, -68, 9.8, -12, 11.6, 33],
        [7.25, 5.2, -67, 10.0, -12, 11.7, 33],
        [8.10, 5.3, -64, 10.4, -10, 11.9, 34],
        [8.80, 5.4, -62, 10.1, -8, 11.9, 34],
        [12.8, 6.0, -62, 8.4, -7, 11.9, 34],
        [13.7, 6.1, -62, 7.9, -7, 11.9, 34],
        [14.6, 6.4, -63, 7.7, -8, 12.1, 34],
        [15.5, 6.4, -64, 7.4, -9, 12.2, 34],
        [18.1, 6.9, -66, 6.7, -12, 12.5, 34],
        [19.0, 7.1, -67, 6.5, -13, 12.5, 35],
        [22.4, 7.7, -70, 6.7, -16, 12.6, 35],
        [23.3, 7.8, -70, 6.6, -17, 12.6, 35],
        [36.5, 7.4, -77, 6.6, -24, 13.1, 36],
        [43.5, 7.5, -85, 6.5, -27, 13.2, 36],
    ]
)
_REVISED = 0.856, 12.0  # GHz: from the foot of MeerKAT's L band


def _published(name: str, column: int, rotation_measure: float) -> Quasar:
    rows = _PUBLISHED[np.isfinite(_PUBLISHED[:, column])]
    percent, degrees = rows[:, column], rows[:, column + 1]
    return Quasar(name, 1000 * rows[:, 0], percent / 100, np.radians(degrees), rotation_measure)


def _revised_3c286() -> Quasar:
    """The model of Hugo & Perley (2024, SARAO memo SSA-0004E-001), which allows for the ionosphere
    and for the source's own rotation at long wavelengths. Above 12 GHz the table still holds."""
    ghz, table = np.geomspace(*_REVISED, 400), _published("3C286", 5, 0.0)
    squared, above = (LIGHT / (1000 * ghz)) ** 2, table.frequency > 1000 * _REVISED[1]
    degrees = np.where(
        ghz < 1.7, 29.53 + squared * (4005.88 * np.log10(ghz) ** 3 - 39.38), 32.64 - 85.37 * squared
    )
    fraction = np.where(
        ghz < 1.1,
        0.029 - 0.172 * squared - 0.067 * np.log10(squared),
        0.080 - 0.053 * squared - 0.015 * np.log10(squared),
    )
    return table._replace(
        frequency=np.r_[1000 * ghz, table.frequency[above]],
        fraction=np.r_[fraction, table.fraction[above]],
        angle=np.r_[np.radians(degrees), table.angle[above]],
    )


QUASARS = {
    x.name: x
    for x in (
        _published("3C48", 1, -68.0),
        _published("3C138", 3, 0.0),
        _revised_3c286(),
    )
}


def find_quasar(given: str | os.PathLike[str] | Sequence[float]) -> Quasar:
    """From a name, a table, or FRACTION,DEGREES[,RM] as text or numbers."""
    if isinstance(given, str | os.PathLike):
        if (named := named_candle(str(given))) and named[0].name in QUASARS:
            return QUASARS[named[0].name]
        if Path(given).is_file():
            return _from_table(Path(given))
    try:
        words = str(given).split(",") if isinstance(given, str | os.PathLike) else list(given)
        fraction, degrees, measure = map(float, words if len(words) == 3 else [*words, 0])
    except (TypeError, ValueError):
        raise CalibrationError(
            f"the quasar {given!r} is none of {', '.join(QUASARS)}, nor a table, nor the numbers "
            "FRACTION,DEGREES,RM"
        ) from None
    if not (0 < fraction <= 1 and np.isfinite(degrees + measure)):
        raise CalibrationError(
            "a quasar's fraction must be above 0 and at most 1, and its angle finite"
        )
    return Quasar("quasar", np.zeros(0), np.array([fraction]), np.radians([degrees]), measure)


def _from_table(path: Path) -> Quasar:
    columns = read_columns(path, "frequency")
    if not {"fraction", "angle"} <= set(columns):
        raise CalibrationError(f"{path}: needs the columns frequency, fraction and angle")
    units = {"frequency": MEGAHERTZ, "fraction": {"": 1.0, "%": 0.01}, "angle": RADIANS}
    frequency, fraction, angle = complete_rows(
        path, [numbers(path, columns[x], units[x]) for x in units]
    )
    if not len(angle) or not np.all((frequency > 0) & (fraction > 0) & (fraction <= 1)):
        raise CalibrationError(
            f"{path}: needs rows with a positive frequency and a fraction from 0 to 1; for "
            "percentages, title the column 'fraction (%)'"
        )
    return Quasar("quasar", frequency, fraction, angle, 0.0)
