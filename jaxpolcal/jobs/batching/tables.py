"""A table of outcomes, for a spreadsheet or a terminal."""

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from astropy.table import MaskedColumn, Table


def make_table(
    rows: Sequence[Mapping[str, Any]], names: Sequence[str], texts: Sequence[str]
) -> Table:
    """A cell that is missing or None is masked. `texts` are the columns that hold no numbers."""
    table = Table()
    for name in names:
        cells, blank = [row.get(name) for row in rows], "" if name in texts else 0
        filled = [blank if x is None else x for x in cells]
        table[name] = MaskedColumn(filled, mask=[x is None for x in cells])
    return table


def write_csv(table: Table, path: Path) -> None:
    """In which no spreadsheet takes text for a formula."""
    inert = table.copy()
    for name, column in table.columns.items():
        if column.dtype.kind == "U":
            cells = [re.sub(r"^(?=\s*[-=+@]|[\t\r])", "'", x) for x in column.filled("")]
            inert[name] = MaskedColumn(cells, mask=column.mask)
    inert.write(text := io.StringIO(), format="ascii.csv")
    path.write_bytes(text.getvalue().encode("utf-8", "backslashreplace"))
