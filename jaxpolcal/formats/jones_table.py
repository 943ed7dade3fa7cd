"""Text tables of Jones matrices against time and frequency, as pac -Q and -Y read them.

A line has the MJD, the frequency in Hz, and the real and imaginary parts of J00, J01, J10 and J11.
"""

import re
from array import array
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.columns import MEGAHERTZ
from jaxpolcal.formats.delimited import each_line, without_comment

_NUMBERS = 10
_IN_DIODE_UNITS = "# SCALE = RefFlux"
_SAYS_DIODE_UNITS = re.compile(r'\s*"?#\s*SCALE\s*=\s*RefFlux\b.*', re.IGNORECASE | re.DOTALL)
_MOST_BYTES = 2**30  # a beam model has a line for each channel and minute
_SAMPLE = 2**16  # bytes in which a table's first line is looked for
_ROUNDING = 1e-6  # of the spacing


class JonesTable(NamedTuple):
    """Its lines are in order of epoch, and then of frequency."""

    path: Path
    mjd: Float[np.ndarray, " epochs"]
    starts: Int[np.ndarray, " epochs+1"]  # of each epoch's lines
    frequency: Float[np.ndarray, " lines"]  # MHz
    jones: Complex[np.ndarray, "lines 2 2"]
    spacing: float  # MHz, in the fullest epoch; infinite if each has only one frequency
    in_diode_units: bool

    def nearest(self, mjd: np.ndarray) -> np.ndarray:
        """Which epoch each of those times takes."""
        return np.searchsorted((self.mjd[1:] + self.mjd[:-1]) / 2, mjd)

    def frequencies(self, epoch: int) -> Float[np.ndarray, " k"]:
        return self.frequency[self.starts[epoch] : self.starts[epoch + 1]]

    def reach(self, epoch: int) -> Float[np.ndarray, " 2"]:
        """The lowest and highest frequency that an epoch serves: one spacing beyond its own."""
        own = np.unique(self.frequencies(epoch))
        return own[[0, -1]] + np.multiply(
            [-1, 1], np.diff(own)[[0, -1]] if own[1:].size else self.spacing
        )

    def at(
        self, mjd: Float[np.ndarray, " n"], frequency: Float[np.ndarray, "channels n"]
    ) -> Complex[np.ndarray, "channels n 2 2"]:
        """The nearest matrix, or NaN beyond its epoch's reach."""

        def one(epoch: int, channels: np.ndarray) -> np.ndarray:
            own, (low, high) = self.frequencies(epoch), self.reach(epoch)
            nearest = np.searchsorted(own[:-1] + np.diff(own) * (1 / 2 + _ROUNDING), channels)
            inside = (channels >= low) & (channels <= high)
            return np.where(inside[:, None, None], self.jones[self.starts[epoch] + nearest], np.nan)

        return np.stack(list(map(one, self.nearest(mjd), frequency.T)), axis=1)


def _words(line: str) -> list[str]:
    """Commas separate them, unless something else does. They are then decimal marks."""
    line = without_comment(line)
    line = re.sub('"([^",]*)"', r"\1", line) if '"' in line else line
    words = line.strip().rstrip(";").split(";") if ";" in line else line.split()
    if "," not in line:
        return words
    if len(words) >= _NUMBERS:
        return [word.strip(", ").replace(",", ".") for word in words]
    return line.replace(",", " ").split()


def _is_a_title(words: list[str]) -> bool:
    numbers = [word for word in words if re.fullmatch(r"\s*[-+]?\.?\d[-+.\deE]*\s*", word)]
    return 2 * len(numbers) <= len(words)


def _titled_unit(path: Path, title: str) -> float | None:
    """The MHz in the unit of frequency, if the title names one and does not just quote a value."""
    time, frequency = (re.search(x, title.lower()) for x in ("mjd|time|epoch", "freq"))
    if time and frequency and frequency.start() < time.start() and len(_words(title)) >= _NUMBERS:
        raise CalibrationError(f"{path}: a Jones table has the MJD first, and then the frequency")
    unit = re.search(r"(?<![\dkmg])(?<!\d )[kmg]?hz", title.lower())
    return MEGAHERTZ[unit[0]] if unit else None


def is_jones_table(path: Path) -> bool:
    """Whether a file is text that begins with numbers, or with titles and then ten of them."""
    with path.open("rb") as stream:
        text = stream.read(_SAMPLE).replace(b"\0", b"").decode("ascii", "ignore")
    for titles, words in enumerate(filter(None, map(_words, text.splitlines()))):
        if not _is_a_title(words):
            return len(words) >= (_NUMBERS if titles else 3)
    return False


def read_jones_table(path: Path) -> JonesTable:
    """A line at 0 Hz, with which a beam model may begin, is left out."""
    if not path.is_file():
        raise CalibrationError(f"{path}: no such file")
    values, in_diode_units, megahertz = array("d"), False, MEGAHERTZ["hz"]
    for number, line in enumerate(each_line(path, _MOST_BYTES), 1):
        in_diode_units |= "=" in line and bool(_SAYS_DIODE_UNITS.fullmatch(line))
        if not (words := _words(line)):
            continue
        try:
            row = list(map(float, words[:_NUMBERS]))
            if len(row) < _NUMBERS or not (0 < row[0] < np.inf and 0 <= row[1] < np.inf):
                raise ValueError
        except ValueError:
            if values or not _is_a_title(words):
                raise CalibrationError(
                    f"{path}: line {number} of a Jones table needs ten numbers: the MJD, the "
                    "frequency in Hz, and the real and imaginary parts of J00, J01, J10 and J11"
                ) from None
            megahertz = _titled_unit(path, line) or megahertz
            continue
        if row[1]:
            row[1] *= megahertz
            values.extend(row)
    if not values:
        raise CalibrationError(f"{path}: the Jones table has no lines of numbers")
    return _in_order(path, np.frombuffer(values).reshape(-1, _NUMBERS), in_diode_units)


def _in_order(path: Path, lines: Float[np.ndarray, "lines 10"], in_diode_units: bool) -> JonesTable:
    order = np.lexsort([lines[:, 1], lines[:, 0]])
    for column in lines.T:  # one at a time, since there may be no room for a second table
        column[:] = column[order]
    mjd, starts, counts = np.unique(lines[:, 0], return_index=True, return_counts=True)
    fullest = np.unique(lines[starts[counts.argmax()] :][: counts.max(), 1])
    spacing = float(np.median(np.diff(fullest))) if len(fullest) > 1 else np.inf
    jones = lines.view(complex)[:, 1:].reshape(-1, 2, 2)
    starts = np.append(starts, len(lines))
    return JonesTable(path, mjd, starts, lines[:, 1], jones, spacing, in_diode_units)


def jones_table_text(
    mjd: Float[np.ndarray, " n"],
    frequency: Float[np.ndarray, " channels"],
    jones: Complex[np.ndarray, "n channels 2 2"],
    in_diode_units: bool,
) -> str:
    """A flagged channel gets a matrix of zeros, so that a neighbour's is not taken for it."""
    lines = ["# MJD, Hz, and the real and imaginary parts of J00, J01, J10 and J11"]
    lines += [_IN_DIODE_UNITS] * in_diode_units
    parts = np.nan_to_num(np.ascontiguousarray(jones)).view(float).reshape(*jones.shape[:2], -1)
    for time, channels in zip(mjd, parts):
        for megahertz, numbers in zip(frequency, channels):
            lines.append(
                f"{time:.9f} {1e6 * megahertz:.3f} " + " ".join(f"{x:.9g}" for x in numbers)
            )
    return "\n".join(lines) + "\n"
