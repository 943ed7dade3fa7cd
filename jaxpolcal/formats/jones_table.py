"""Text tables of Jones matrices against time and frequency, as pac -Q and -Y read them.

A line has the MJD, the frequency in Hz, and the real and imaginary parts of J00, J01, J10 and J11.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.delimited import read_text

_NUMBERS = 10
_IN_DIODE_UNITS = "# SCALE = RefFlux"
_MOST_BYTES = 2**30  # a beam model has a line for each channel and minute
_SAMPLE = 2**16  # bytes in which a table's first line is looked for
_ROUNDING = 1e-6  # of the spacing


class Sample(NamedTuple):
    """The matrices of one epoch."""

    frequency: Float[np.ndarray, " k"]  # MHz, in order
    jones: Complex[np.ndarray, "k 2 2"]

    def at(self, frequency: np.ndarray) -> Complex[np.ndarray, "channels 2 2"]:
        """The nearest matrix, or NaN more than one spacing beyond the last."""
        own, gaps = self.frequency, np.diff(self.frequency)
        below, above = own[[0, -1]] + [-1, 1] * (gaps[[0, -1]] if len(gaps) else np.full(2, np.inf))
        inside = (frequency >= below) & (frequency <= above)
        middles = own[:-1] + gaps * (1 / 2 + _ROUNDING)
        return np.where(
            inside[:, None, None], self.jones[np.searchsorted(middles, frequency)], np.nan
        )


class JonesTable(NamedTuple):
    path: Path
    mjd: Float[np.ndarray, " epochs"]  # in order
    samples: list[Sample]
    in_diode_units: bool

    def nearest(self, mjd: np.ndarray) -> np.ndarray:
        """Which epoch each of those times takes."""
        return np.searchsorted((self.mjd[1:] + self.mjd[:-1]) / 2, mjd)

    def at(
        self, mjd: Float[np.ndarray, " n"], frequency: Float[np.ndarray, "channels n"]
    ) -> Complex[np.ndarray, "channels n 2 2"]:
        pairs = zip(self.nearest(mjd), frequency.T)
        return np.stack([self.samples[epoch].at(channels) for epoch, channels in pairs], axis=1)


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;]+", line.partition("#")[0])


def is_jones_table(path: Path) -> bool:
    """Whether a file is text whose first line, past any comments, begins with a number."""
    with path.open("rb") as stream:
        text = stream.read(_SAMPLE).replace(b"\0", b"").decode("ascii", "ignore")
    first = next(filter(None, map(_words, text.splitlines())), [""])
    return len(first) > 2 and bool(re.fullmatch(r"\d+\.?\d*(e\+?\d+)?", first[0].lower()))


def read_jones_table(path: Path) -> JonesTable:
    if not path.is_file():
        raise CalibrationError(f"{path}: no such file")
    lines, rows = read_text(path, _MOST_BYTES).splitlines(), []
    for number, line in enumerate(lines, 1):
        if words := _words(line):
            try:
                rows.append(row := [float(word) for word in words[:_NUMBERS]])
                if len(row) < _NUMBERS or not (row[0] > 0 and 0 < row[1] < np.inf):
                    raise ValueError
            except ValueError:
                raise CalibrationError(
                    f"{path}: line {number} of a Jones table needs ten numbers: the MJD, the "
                    "frequency in Hz, and the real and imaginary parts of J00, J01, J10 and J11"
                ) from None
    if not rows:
        raise CalibrationError(f"{path}: the Jones table has no lines of numbers")
    table = np.array(rows)
    table = table[np.lexsort([table[:, 1], table[:, 0]])]
    mjd, starts = np.unique(table[:, 0], return_index=True)
    samples = [
        Sample(part[:, 1] / 1e6, part[:, 2:].copy().view(complex).reshape(-1, 2, 2))
        for part in np.split(table, starts[1:])
    ]
    return JonesTable(path, mjd, samples, _IN_DIODE_UNITS in lines)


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
