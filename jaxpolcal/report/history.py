"""Figures of a receiver through a campaign."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from jaxpolcal.monitoring.history import History
from jaxpolcal.parallel import without_warnings
from jaxpolcal.report.figures import COLOURS, PALETTE, display_unit, stack, symbol
from jaxpolcal.solution.front_end import NAMES

_LABELS = {f"diode.{x}": f"Diode ${x}/I$ (%)".replace(" ", "\n", 1) for x in "QUV"}
_BY_GRADE = ["#1b7f4b", "#B26A00", "#D00000"]
_LEAST_RANGE = 0.02  # of a flux density, so that a steady one is not drawn as noise


def _median(values: np.ndarray) -> np.ndarray:
    """Over the band."""
    with without_warnings():
        return np.nanmedian(np.where(np.isfinite(values), values, np.nan), axis=-1)


def _shown(history: History) -> dict[str, float]:
    """The parameters that were measured, each with the factor by which it is drawn."""
    linear = not history.front_end.receiver.circular
    names = [x for x in NAMES[3:7] if not (linear and x == "orientation_0")]
    diode = ["diode.U", "diode.V"] if linear else [history.front_end.free[-1], "diode.V"]
    return {x: display_unit(x)[0] for x in names} | {
        x: 100 for x in diode if diode[0] in history.free
    }


def _label(name: str) -> str:
    return _LABELS.get(name) or symbol(name) + display_unit(name)[1]


def _time_axes(figure: FigureBase, history: History, count: int, title: str) -> list[Axes]:
    axes, mjd = stack(figure, count, "MJD"), history.nights.mjd
    for axis in axes:
        for change in history.eras.changes:
            axis.axvspan(
                mjd[change.first - 1], mjd[change.last], color="0.88", linewidth=0.8, zorder=0
            )
    axes[0].set_title(title)
    axes[-1].locator_params(axis="x", nbins=5)
    return axes


def _curves(axis: Axes, history: History, level: np.ndarray, error: np.ndarray) -> None:
    for own in history.placed_nights().values():
        mjd, low, high = history.nights.mjd[own], (level - error)[own], (level + error)[own]
        axis.fill_between(mjd, low, high, color=COLOURS["V"], alpha=0.25, linewidth=0)
        axis.plot(mjd, level[own], color=COLOURS["V"], linewidth=1)


def _points(axis: Axes, history: History, values: np.ndarray, large: np.ndarray) -> None:
    mjd = history.nights.mjd
    axis.plot(mjd[~large], values[~large], "o", color="0.35", ms=2, mew=0)
    axis.plot(mjd[large], values[large], "o", color=COLOURS["Q"], ms=4.5, mew=0)


def feed_against_time(figure: FigureBase, history: History) -> None:
    shown = _shown(history)
    medians = np.array([_median(history.values(k).T) for k in range(history.count)])
    for axis, (name, unit) in zip(
        _time_axes(figure, history, len(shown), "The receiver"), shown.items()
    ):
        level, variance = medians[:, NAMES.index(name)], 0 * history.boost.level.variance
        if (
            name.startswith("ellipticity")
            and "ellipticity_1" not in history.free
            or name == "diode.V"
        ):
            variance = history.boost.level.variance * (4 if name == "diode.V" else 1)
        # For linear feeds the common frame has only one ellipticity.
        own = "ellipticity_0" if name == "ellipticity_1" and name not in history.free else name
        if pooled := history.free.get(own):
            variance = variance + pooled.level.variance
            residual = _median(history.measurements[own].values - pooled.level.mean)
            _points(axis, history, unit * (level + residual), history.nights.are("track"))
        _curves(axis, history, unit * level, unit * np.sqrt(_median(variance)))
        axis.set_ylabel(_label(name))


def feed_against_frequency(figure: FigureBase, history: History) -> None:
    shown, frequency = _shown(history), history.nights.frequency
    axes = stack(figure, len(shown), "Frequency (MHz)")
    for number, own in history.placed_nights().items():
        values, colour = history.values(own[len(own) // 2]), PALETTE[(number - 1) % len(PALETTE)]
        for axis, (name, unit) in zip(axes, shown.items()):
            y = unit * values[:, NAMES.index(name)]
            axis.plot(
                frequency, y, ".-", color=colour, linewidth=0.8, ms=2.5, label=f"Era {number}"
            )
            axis.set_ylabel(_label(name))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def flux_against_time(
    figure: FigureBase, history: History, errors: Sequence[tuple[float, float, int]]
) -> None:
    """`errors` has each file's MJD, expected error and grade."""
    diode, system, quality = _time_axes(figure, history, 3, "Flux density, and the errors")
    candles, flux = history.nights.are("candle"), np.exp(history.flux.mean) / 1000
    ratio = np.exp(history.system_measurements.values)
    if np.isfinite(flux).any():
        measured = np.where(
            history.flux_measurements.measured, history.flux_measurements.values, np.nan
        )
        _curves(diode, history, _median(flux), _median(flux * np.sqrt(history.flux.variance)))
        _points(diode, history, _median(np.exp(measured)) / 1000, candles)
    else:
        diode.text(0.5, 0.5, "No flux calibrator", ha="center", transform=diode.transAxes)
        diode.set_yticks([])
    in_jansky = np.isfinite(flux).any()
    _points(system, history, _median(ratio * flux if in_jansky else ratio), candles)
    for axis in (diode, system) if in_jansky else (system,):
        low, high = axis.get_ylim()
        axis.set_ylim(low * (1 - _LEAST_RANGE), high * (1 + _LEAST_RANGE))
    diode.set_ylabel("Diode (Jy)")
    system.set_ylabel("System (Jy)" if in_jansky else "System (diodes)")
    if errors:
        mjd, error, grade = np.array(errors).T
        quality.scatter(mjd, 100 * error, s=9, c=[_BY_GRADE[int(x)] for x in grade], linewidths=0)
        quality.set_yscale("log")
        quality.set_ylim(min(0.1, 70 * error.min()), max(1.5, 150 * error.max()))
        quality.yaxis.set_major_formatter("{x:g}")
        quality.yaxis.set_minor_formatter("")
    quality.set_ylabel("Expected error (%)")
