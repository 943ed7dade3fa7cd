"""The HISTORY table, which says what has been done to a file."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpolcal.formats.fits import FitsFile
from jaxpolcal.formats.history_writer import COLUMNS
from jaxpolcal.formats.versions import CORRECTIONS, header_version

log = logging.getLogger(__name__)


class LastRow:
    """Called with a column, gives its cell in the last row, or None where there is none."""

    def __init__(self, file: FitsFile, given: Mapping[str, Any]):
        self._file, self._given, self._set = file, given, set(given)
        self._rows = table.records() if (table := file.get("HISTORY")) else None
        self._row = None if self._rows is None else self._rows[-1]
        if header_version(file.primary) < CORRECTIONS:
            self._given = {**self._old_corrections(), **given}

    def __call__(self, column: str) -> Any:
        if column in self._given:
            return self._given[column]
        if self._row is None or column not in self._row.dtype.names:
            return None
        cell = self._row[column]
        if isinstance(cell, bytes) != COLUMNS.get(column, ("i2",))[0].startswith("S"):
            raise self._file.primary.error(f"the HISTORY column {column} is of the wrong type")
        if isinstance(cell, bytes):
            return cell.split(b"\0")[0].decode("latin-1").strip()
        number = cell.size and cell.dtype.kind in "iuf" and np.isfinite(cell[0])
        return cell[0].item() if number else None

    def steps(self, columns: Sequence[str]) -> dict[str, str]:
        """The command that made each of those corrections, if the file itself says that it is done.
        They are in the order in which they were made, and within one row in the order given."""
        if (rows := self._rows) is None:
            return {}
        names, table = rows.dtype.names or (), self._file.get("HISTORY")
        commands = table.strings("PROC_CMD") if table and "PROC_CMD" in names else [""] * len(rows)

        def since(column: str) -> int:
            stored = column if column in names else "PAR_CORR"  # as an old file has it
            return int(
                np.flatnonzero(np.r_[True, rows[stored][:, 0] != 1])[-1].clip(max=len(rows) - 1)
            )

        done = [x for x in columns if x not in self._set and self(x) == 1]
        return {column: commands[since(column)] for column in sorted(done, key=since)}

    def _old_corrections(self) -> dict[str, int]:
        """Version 0.1.0 set the new columns in old files, and left their version as it was."""
        angle, feed = self("PAR_CORR"), self("FA_CORR")
        if (angle is None and feed is None) or (self("PROC_CMD") or "").startswith("jaxpolcal"):
            return {}
        if bool(angle) != bool(feed) and "PR_CORR" not in self._given:
            log.warning(
                f"{self._file.path}: HISTORY has PAR_CORR = {angle} but FA_CORR = {feed}. As in "
                "PSRCHIVE, neither correction is taken as done"
            )
        done = int(bool(angle and feed))
        return {"PR_CORR": done, "FD_CORR": done, "BE_CORR": 0}
