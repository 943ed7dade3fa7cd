"""Several solutions, or several flux scales, on one figure."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import FigureBase

from jaxpolcal.model.names import DIODE_POLARIZATION, JONES_PARAMETERS
from jaxpolcal.report.figures import (
    PALETTE,
    display_unit,
    frequency_axis,
    plain,
    points,
    stack,
    symbol,
)
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.summary import response_names

Panels = dict[str, tuple[np.ndarray, np.ndarray]]  # values and errors, by the panel's label

_LONGEST_NAME = 44  # characters that fit in the legend


def overlays(records: Mapping[str, Any]) -> dict[str, Callable[[FigureBase], None]]:
    """Solutions in different models of seven parameters are all drawn in eq. 18's."""
    figures: dict[str, Callable[[Any], Panels]] = {"flux": _flux}
    if isinstance(next(iter(records.values())), Solution):
        if len({x.model for x in records.values()}) > 1:
            records = {name: _in_eq_18(x) for name, x in records.items()}
        figures = {"diode": _diode, "instrument": _instrument}
    return {
        name: partial(_overlay, records=records, panels=panels)
        for name, panels in figures.items()
        if any(map(panels, records.values()))
    }


def _in_eq_18(solution: Solution) -> Solution:
    whole = len(response_names(solution)) == JONES_PARAMETERS
    return solution.convert("phenomenological") if whole else solution


def _flux(scale: FluxScale) -> Panels:
    parts = {
        "Diode": (scale.diode, scale.diode_error),
        "System": (scale.system, scale.system_error),
    }
    return {
        f"{name} (Jy)": (values.sum(0) / 1000, np.linalg.norm(errors, axis=0) / 1000)
        for name, (values, errors) in parts.items()
    }


def _diode(solution: Solution) -> Panels:
    return {
        f"Diode ${name[-1]}/I$ (%)": (100 * solution.parameters[name], 100 * solution.errors[name])
        for name in DIODE_POLARIZATION
        if name in solution.names
    }


def _instrument(solution: Solution) -> Panels:
    panels = {}
    for name in response_names(solution)[::-1]:
        values, (unit, suffix) = solution.parameters[name], display_unit(name)
        if np.any(np.abs(values) > 1e-12):
            panels[symbol(name) + suffix] = unit * values, unit * solution.errors[name]
    return panels


def _overlay(
    figure: FigureBase, records: Mapping[str, Any], panels: Callable[[Any], Panels]
) -> None:
    """A few are named in a legend. More are coloured by their epochs."""
    each = {name: panels(x) for name, x in records.items()}
    labels = dict.fromkeys(x for own in sorted(each.values(), key=len, reverse=True) for x in own)
    axes = dict(
        zip(labels, stack(figure, len(labels), frequency_axis(next(iter(records.values())))[1]))
    )
    epochs, named = [x.epoch for x in records.values()], len(records) <= len(PALETTE)
    by_epoch = next(iter(axes.values())).scatter(
        [], [], c=[], cmap=colormaps["viridis"], vmin=min(epochs), vmax=max(epochs)
    )
    handles = []
    for k, (name, record) in enumerate(records.items()):
        colour = PALETTE[k] if named else by_epoch.to_rgba(record.epoch)
        for label, (values, errors) in each[name].items():
            points(axes[label], frequency_axis(record)[0], values, errors, colour)
            axes[label].set_ylabel(label)
        label = plain(name if len(name) <= _LONGEST_NAME else f"…{name[-_LONGEST_NAME:]}")
        handles += next(iter(axes.values())).plot([], [], "o", color=colour, ms=4, label=label)
    if named:
        figure.legend(handles=handles, loc="outside upper center")
    else:
        figure.colorbar(by_epoch, ax=list(axes.values()), location="top", label="MJD")
