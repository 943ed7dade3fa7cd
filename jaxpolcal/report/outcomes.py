"""The outcomes of a batch, and the instrument against time."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table
from matplotlib.figure import Figure

from jaxpolcal.report.figures import symbol
from jaxpolcal.report.plot import style
from jaxpolcal.solution.summary import is_angle


def outcome_table(records: Sequence[dict[str, Any]]) -> Table:
    """A row for each band of each run, or one for a run that failed."""
    rows = [
        {"run": r["run"], "outcome": r["outcome"], "files": len(r.get("calibrated", [])), **band}
        | {"message": " ".join(r["message"].split())}
        for r in records
        for band in r["bands"] or [{}]
    ]
    names = [*dict.fromkeys(key for row in rows for key in row if key != "message"), "message"]
    return Table(
        {
            name: MaskedColumn(
                [0 if row.get(name) is None else row[name] for row in rows],
                mask=[row.get(name) is None for row in rows],
            )
            for name in names
        }
    )


def save_history(table: Table, path: Path) -> None:
    names = [n for n in table.colnames if f"{n}_error" in table.colnames and table[n].any()]
    with style():
        figure = Figure(figsize=(7, 1 + 1.1 * len(names)), layout="constrained")
        figure.suptitle(
            "The instrument in each run: medians over the band" if names else "No run was solved"
        )
        if names:
            solved = table[~table["epoch"].mask]
            bands = np.rint(solved["frequency"])
            axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
            for axis, name in zip(axes, names):
                unit = np.degrees(1) if is_angle(name) else 1
                for band in np.unique(bands):
                    rows = solved[bands == band]
                    value, error = (
                        unit * np.ma.filled(rows[key], np.nan) for key in (name, f"{name}_error")
                    )
                    axis.errorbar(rows["epoch"], value, error, fmt="o", ms=3, label=f"{band:g} MHz")
                axis.set_ylabel(symbol(name) + " (°)" * is_angle(name))
            axes[-1].set_xlabel("MJD")
            figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
        figure.savefig(path, format="png")
