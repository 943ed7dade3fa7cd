"""Figures that show how a fit went. Each draws on a figure that it is given."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import FigureBase

from jaxpolcal.model.names import BACKEND
from jaxpolcal.model.parameterizations import BUILT_IN
from jaxpolcal.report.figures import COLOURS, frequency_axis, plain, points, shade_flagged, stack
from jaxpolcal.report.time_axis import HOURS, by_night
from jaxpolcal.solution.links import changing, links_at
from jaxpolcal.solution.misfit import reduced_chi_squared
from jaxpolcal.solution.pointing import circumstances
from jaxpolcal.solution.record import Trend
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.status import Status
from jaxpolcal.solution.verdict import ERROR_LIMITS

_DOUBTFUL, _REJECTED = "#B26A00", "#D00000"
_LOGARITHMIC = 10  # χ²/ν above which a linear axis would hide the good channels
_LONGEST_LEGEND = 7  # sources, beyond which it would cover the points
_ONE_SIGMA = 16, 50, 84  # percentiles


def has_leakage(solution: Solution) -> bool:
    computable = solution.propagated is not None or solution.response or solution.model in BUILT_IN
    return bool(computable and np.any(solution.leakage > 0))


def quality_figure(figure: FigureBase, solution: Solution) -> None:
    (x, label), errors = frequency_axis(solution), 100 * solution.response_error
    axes = stack(figure, 1 + bool(np.any(errors > 0)) + 2 * has_leakage(solution), label)
    reduced = reduced_chi_squared(solution)
    points(axes[0], x, reduced, None, COLOURS["I"])
    axes[0].axhline(1, color="0.6", linewidth=0.8, zorder=0)
    axes[0].set(ylabel=r"$\chi^2/\nu$", title="Fit, and the errors that it leaves")
    if np.any(reduced > _LOGARITHMIC):
        axes[0].set_yscale("log")
    if np.any(errors > 0):
        points(axes[1], x, errors, None, COLOURS["I"])
        axes[1].set(ylabel="Response (%)", ylim=(0, 1.25 * np.nanmax(errors)))
        for limit, colour in zip(ERROR_LIMITS, (_DOUBTFUL, _REJECTED)):
            axes[1].axhline(100 * limit, color=colour, linewidth=0.8, linestyle="--", zorder=0)
    if has_leakage(solution):
        for name, values in zip("QUV", solution.leakage.T):
            points(axes[-2], x, 100 * values, None, COLOURS[name], f"$I \\to {name}$")
        axes[-2].legend(ncols=3, handletextpad=0, columnspacing=0.6, borderpad=0)
        points(axes[-1], x, np.degrees(solution.position_angle_error), None, COLOURS["I"])
        for axis, title in zip(axes[-2:], ["Leakage (%)", "Position angle (°)"]):
            axis.set(ylabel=title, ylim=(0, 1.4 * axis.get_ylim()[1]))
    shade_flagged(axes, x, solution.valid)


def trend_figure(figure: FigureBase, solution: Solution, trend: Trend) -> None:
    axis, order = figure.subplots(), np.argsort(trend.x)
    points(axis, trend.x, trend.y, trend.error, COLOURS["V"], "Measured")
    axis.plot(trend.x[order], trend.model[order], color=COLOURS["Q"], linewidth=1, label="Model")
    axis.set(xlabel=plain(trend.x_label), ylabel=plain(trend.y_label))
    axis.legend(ncols=2, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    if trend.x_label == HOURS:
        by_night([axis], solution)


def _tracked_rows(solution: Solution, name: str) -> np.ndarray:
    assert solution.residuals
    return solution.residuals.source == solution.sources.index(name)


def coverage_figure(figure: FigureBase, solution: Solution) -> None:
    assert solution.residuals
    residuals = solution.residuals
    channel = np.isfinite(residuals.weight).sum(1).argmax()
    time, degrees = residuals.time[channel], np.degrees(residuals.parallactic_angle[channel])
    timed = np.isfinite(time).all()
    track, spread = figure.subplots(2)
    for k, name in enumerate(solution.tracked):
        rows = _tracked_rows(solution, name)[channel] & np.isfinite(residuals.weight[channel])
        x = time[rows] if timed else np.flatnonzero(rows)
        points(track, x, degrees[rows], None, f"C{k}", plain(name))
        spread.hist(
            (degrees[rows] + 90) % 180 - 90, np.arange(-90, 91, 10), color=f"C{k}", alpha=0.8
        )
    if "diode" in solution.sources and timed:
        moments = np.unique(time[_tracked_rows(solution, "diode")[channel]])
        track.plot(
            moments,
            np.full(len(moments), 0.03),
            "^",
            color="0.3",
            label="Diode",
            transform=track.get_xaxis_transform(),
        )
    track.set(xlabel=HOURS if timed else "Row", ylabel="Parallactic angle (°)")
    by_night([track] if timed else [], solution)
    track.set_title("Coverage in parallactic angle")
    if len(solution.tracked) <= _LONGEST_LEGEND:
        track.legend()
    spread.set(xlabel="Parallactic angle, modulo 180° (°)", ylabel="Observations", xlim=(-90, 90))


def residual_figure(figure: FigureBase, solution: Solution, name: str) -> None:
    """Each observation's χ² for each value, with those rejected in red, and its mean each way."""
    assert solution.residuals
    residuals, own = solution.residuals, _tracked_rows(solution, name)
    columns = own.any(0)
    chi_squared = np.where(
        own & (solution.status == Status.OK)[:, None], residuals.chi_squared, np.nan
    )[:, columns]
    rejected = (own & (residuals.weight == 0))[:, columns]
    kept = np.ma.masked_invalid(np.where(rejected, np.nan, chi_squared))
    grid = figure.add_gridspec(2, 2, width_ratios=[4, 1], height_ratios=[3, 1])
    image = figure.add_subplot(grid[0, 0], facecolor="0.93")
    by_time, by_frequency = (
        figure.add_subplot(grid[1, 0], sharex=image),
        figure.add_subplot(grid[0, 1], sharey=image),
    )

    y, label = frequency_axis(solution)
    x = np.arange(1, columns.sum() + 1)
    reach = max(float(np.percentile(kept.compressed(), 99)), 1.5) if kept.count() else 2
    cells: dict[str, Any] = {"shading": "nearest", "rasterized": True}
    mesh = image.pcolormesh(x, y, kept, cmap="BrBG_r", norm=LogNorm(1 / reach, reach), **cells)
    image.pcolormesh(
        x, y, np.ma.masked_equal(rejected, 0), cmap=ListedColormap([_REJECTED]), **cells
    )
    bar = figure.colorbar(
        mesh, ax=image, location="top", label=f"{plain(name)}: $\\chi^2$ per value; red is rejected"
    )
    bar.set_ticks([1 / reach, 1, reach], labels=[f"{x:.2g}" for x in (1 / reach, 1, reach)])
    bar.minorticks_off()
    image.set_ylabel(label)
    image.tick_params(labelbottom=False)
    points(by_time, x, kept.mean(0).filled(np.nan), None, COLOURS["I"])
    by_time.set(xlabel="Observation, in order of time" if solution.epoch else "Row", ylabel="Mean")
    points(by_frequency, kept.mean(1).filled(np.nan), y, None, COLOURS["I"])
    by_frequency.set_xlabel("Mean")
    by_frequency.tick_params(labelleft=False)


def drift_figure(figure: FigureBase, solution: Solution) -> None:
    """The median change over channels, with the range that holds two thirds of them."""
    hours = np.concatenate([[*np.linspace(*span, 400), np.nan] for span in solution.spans])
    links, varying = links_at(solution, circumstances(solution, hours)), changing(solution)
    axes = stack(figure, len(varying), HOURS)
    labels = [r"$\Delta G/G$ (%)", r"$\Delta\gamma$", r"$\Delta\varphi$ (°)"]
    for axis, k in zip(axes, map(BACKEND.index, varying)):
        change = [100, 1, np.degrees(1)][k] * links[BACKEND[k]][solution.valid]
        low, middle, high = np.percentile(change, _ONE_SIGMA, axis=0)
        axis.fill_between(hours, low, high, color=COLOURS["V"], alpha=0.25, linewidth=0)
        axis.plot(hours, middle, color=COLOURS["V"])
        axis.set_ylabel(labels[k])
    axes[0].set_title("Change with time")
    by_night(axes, solution)


def sky_figure(figure: FigureBase, solution: Solution) -> None:
    sky = solution.sky_rotation
    assert sky
    parts = [
        (r"$\Delta$RM (rad m$^{-2}$)", sky.rotation_measure, sky.rotation_measure_error),
        ("Flat rotation (°)", np.degrees(sky.angle), np.degrees(sky.angle_error)),
    ]
    parts = [part for part in parts if part[1].any()] or parts
    axes = stack(figure, len(parts), HOURS)
    for axis, (label, change, error) in zip(axes, parts):
        points(axis, sky.time, change, error, COLOURS["V"])
        axis.set_ylabel(label)
    axes[0].set_title("The sky's rotation")
    by_night(axes, solution)
