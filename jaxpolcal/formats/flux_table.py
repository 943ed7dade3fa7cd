"""A text table of the diode's flux density against frequency, as observatories publish."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.errors import CalibrationError, WrongKind
from jaxpolcal.formats.columns import MEGAHERTZ, Column, complete_rows, numbers, read_columns
from jaxpolcal.formats.delimited import read_text, without_comment

log = logging.getLogger(__name__)

_MILLIJANSKYS = {"": 1.0, "mjy": 1.0, "jy": 1000.0}


class FluxTable(NamedTuple):
    path: Path
    frequency: Float[np.ndarray, " k"]  # MHz, in order
    diode: Float[np.ndarray, "parts k"]  # mJy: the total, or each receptor's half of it

    def at(self, frequency: np.ndarray, width: float) -> Float[np.ndarray, "parts channels"]:
        """Interpolated linearly, and NaN more than half a spacing or a channel beyond its ends.
        A single frequency serves for a band that it is in, and for no other."""
        own = np.unique(self.frequency)
        if len(own) > 1:
            low, high = own[[0, -1]] + np.maximum(np.diff(own)[[0, -1]], width) * [-0.5, 0.5]
        else:
            inside = frequency.min() - width / 2 <= own[0] <= frequency.max() + width / 2
            low, high = (0, np.inf) if inside else (own[0], own[0])
        values = np.array([np.interp(frequency, self.frequency, part) for part in self.diode])
        return np.where((frequency >= low) & (frequency <= high), values, np.nan)


def read_flux_table(path: Path) -> FluxTable:
    """The columns are `frequency` and `flux`, which need no titles; or `flux_a` and `flux_b`."""
    try:
        columns = read_columns(path, "frequency")
    except WrongKind:
        if not (columns := _untitled(path)):
            raise
    total = [name for name in ("flux", "fluxdensity", "scal") if name in columns][:1]
    names = ["fluxa", "fluxb"] if {"fluxa", "fluxb"} <= set(columns) else total
    if not names:
        raise CalibrationError(f"{path}: needs the column flux, or flux_a and flux_b")
    if not all(columns[name].unit for name in names):
        log.warning(f"{path}: is taken to be in mJy; a title such as 'flux (Jy)' gives the unit")
    frequency = numbers(path, columns["frequency"], MEGAHERTZ)
    table = complete_rows(
        path, [frequency, *(numbers(path, columns[x], _MILLIJANSKYS) for x in names)]
    )
    table = table[
        :, np.all(table > 0, axis=0)
    ]  # an observatory gives 0 for a channel that it flagged
    if not table.size:
        raise CalibrationError(f"{path}: has no row with a positive frequency and flux density")
    return FluxTable(path, table[0], table[1:])


def _untitled(path: Path) -> dict[str, Column]:
    lines = (without_comment(line).strip() for line in read_text(path).splitlines())
    rows = {f"line {k}": re.split(r"\s*[,;\s]\s*", x) for k, x in enumerate(lines, 1) if x}
    if not rows or not all(len(row) == 2 and re.match(r"[\d#]", row[0]) for row in rows.values()):
        return {}
    cells = zip(("frequency", "flux"), zip(*rows.values()))
    return {name: Column(name, "", list(column), list(rows)) for name, column in cells}
