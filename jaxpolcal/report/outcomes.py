"""The instrument against time, from the outcomes of a batch."""

from pathlib import Path

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from jaxpolcal.report.figures import display_unit, symbol
from jaxpolcal.report.plot import save_figure, style


def plot_outcomes(table: Table, path: Path) -> None:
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
                unit, suffix = display_unit(name)
                for band in np.unique(bands):
                    rows = solved[bands == band]
                    value, error = (
                        unit * np.ma.filled(rows[key], np.nan) for key in (name, f"{name}_error")
                    )
                    axis.errorbar(rows["epoch"], value, error, fmt="o", ms=3, label=f"{band:g} MHz")
                axis.set_ylabel(symbol(name) + suffix)
            axes[-1].set_xlabel("MJD")
            figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
        save_figure(figure, path, "png")
