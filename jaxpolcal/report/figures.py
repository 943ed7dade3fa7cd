"""The paper's figures. Each draws on a matplotlib figure or subfigure that it is given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from jaxpolcal.errors import CalibrationError
from jaxpolcal.model.names import is_angle
from jaxpolcal.observing.profiles import off_pulse
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.record import Residuals
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.status import Status
from jaxpolcal.solution.summary import response_names

# Told apart with any colour vision, and in grey.
COLOURS = dict(zip("IQUV", ["#222222", "#D55E00", "#009E73", "#0072B2"]))
_PAIR = [COLOURS["V"], "#E69F00"]
PALETTE = [*_PAIR, COLOURS["U"], "#CC79A7", COLOURS["Q"], "#56B4E9", COLOURS["I"]]
_CROWDED = 200  # points, from which they are drawn small
_SURE = 5  # σ of polarization, above which an angle is good to 6°
_FEWEST_BINS = 32  # in which the noise can be measured off the pulse
_TYPICAL = 2, 98  # percentiles that set an axis, which a fade or interference would otherwise rule
_SYMBOLS = {
    "gain": "$G$",
    "differential_gain": r"$\gamma$",
    "differential_phase": r"$\varphi$",
    **{f"ellipticity_{k}": rf"$\epsilon_{k}$" for k in (0, 1)},
    **{f"orientation_{k}": rf"$\theta_{k}$" for k in (0, 1)},
    **{f"boost_{k}": f"$b_{k}$" for k in (1, 2, 3)},
    **{f"rotation_{k}": rf"$\phi_{k}$" for k in (1, 2, 3)},
}


def plain(text: str) -> str:
    """Text from a header, made safe from matplotlib's mathematics."""
    return text.replace("$", r"\$")


def symbol(parameter: str) -> str:
    return _SYMBOLS.get(parameter, plain(parameter).replace("_", "\n", 1))


def display_unit(parameter: str) -> tuple[float, str]:
    """The factor by which a parameter is drawn, and what follows its label."""
    return (np.degrees(1), " (°)") if is_angle(parameter) else (1, "")


def stack(figure: FigureBase, count: int, label: str, **options: Any) -> list[Axes]:
    axes = list(figure.subplots(count, sharex=True, squeeze=False, **options)[:, 0])
    axes[-1].set_xlabel(label)
    return axes


def points(axis: Axes, x: Any, y: Any, error: Any, colour: Any, label: str | None = None) -> None:
    size = 3.5 if np.size(x) < _CROWDED else 1.5
    axis.errorbar(x, y, error, fmt="o", color=colour, ms=size, mew=0, elinewidth=0.6, label=label)


def frequency_axis(solution: Solution | FluxScale) -> tuple[np.ndarray, str]:
    if solution.frequency.any():
        return solution.frequency, "Frequency (MHz)"
    return np.arange(len(solution.frequency)), "Channel"


def choose_channel(solution: Solution, channel: int | None) -> int:
    """That channel, or by default the solved one nearest the middle of the band."""
    solved = np.flatnonzero(solution.status == Status.OK)
    if channel is None and len(solved):
        return solved[np.abs(solved - len(solution.valid) / 2).argmin()]
    if channel is None or channel not in solved:
        raise CalibrationError(f"channel {channel} is flagged or does not exist")
    return channel


def stokes_figure(figure: FigureBase, solution: Solution, channel: int | None = None) -> None:
    """Figure 1: a tracked source against parallactic angle, with the model and the residuals."""
    assert solution.residuals
    channel = choose_channel(solution, channel)
    own = Residuals(*(values[channel] for values in solution.residuals))
    source, time, angle = own.source, own.time, own.parallactic_angle
    seen = np.isfinite(own.measured).all(1) & (own.weight > 0)
    chosen = max(solution.tracked, key=lambda n: np.sum(seen[source == solution.sources.index(n)]))
    rows = np.flatnonzero(seen & (source == solution.sources.index(chosen)))
    rows = rows[np.argsort(time[rows] if np.isfinite(time[rows]).all() else angle[rows])]
    degrees = np.degrees(np.unwrap(angle[rows]))
    if np.ptp(degrees) > 360:  # several nights
        rows = rows[np.argsort(angle[rows])]
        degrees = np.degrees(angle[rows])
    gaps = np.ravel(solution.spans)[1:-1].reshape(-1, 2)
    night = np.searchsorted(gaps.mean(1), time[rows])
    order = np.argsort(solution.receiver.order)
    measured, model, error = (x[rows][:, order] for x in (own.measured, own.model, own.error))
    shown = [k for k in range(4) if error[:, k].any()]
    unit = model[:, 0].mean()
    axes = stack(figure, len(shown) + 1, "Parallactic angle (°)")
    for axis, k in zip(axes, shown):
        name, colour = list(COLOURS.items())[k]
        points(axis, degrees, measured[:, k] / unit, error[:, k] / unit, colour)
        for each in np.unique(night):
            line = night == each
            axis.plot(degrees[line], model[line, k] / unit, color="0.3", linewidth=0.9)
        axis.set_ylabel(rf"${name}\,/\,\langle I\rangle$")
        # Set by the typical point, since one from a fade can be far off and have no weight.
        margin = (4 * np.median(error[:, k]) + 0.05 * np.ptp(model[:, k])) / unit
        low, high = np.percentile(np.r_[measured[:, k], model[:, k]] / unit, _TYPICAL)
        axis.set_ylim(low - margin, high + margin)
        pull = (measured[:, k] - model[:, k]) / error[:, k]
        points(axes[-1], degrees, pull, None, colour)
    axes[-1].axhspan(-1, 1, color="0.9", zorder=0)
    axes[-1].set_ylabel(r"Residual ($\sigma$)")
    frequency = solution.frequency[channel]
    axes[0].set_title(f"{plain(chosen)} at {frequency:g} MHz" if frequency else plain(chosen))


def diode_figure(figure: FigureBase, solution: Solution) -> None:
    """Figure 2: the diode against frequency."""
    x, label = frequency_axis(solution)
    axes = stack(figure, 3, label)
    for axis, name in zip(axes, "QUV"):
        values, errors = (100 * d[f"diode.{name}"] for d in (solution.parameters, solution.errors))
        points(axis, x, values, errors, COLOURS[name])
        axis.set_ylabel(f"${name}/I$ (%)")
    axes[0].set_title("Noise diode")
    shade_flagged(axes, x, solution.valid)


def instrument_figure(
    figure: FigureBase, solution: Solution, truth: Mapping[str, np.ndarray] | None = None
) -> None:
    """Figure 3: the response against frequency. A parameter held at zero is left out."""
    x, label = frequency_axis(solution)
    parameters, errors = solution.parameters, solution.errors
    panels: dict[str, list[str]] = {}
    for name in response_names(solution)[::-1]:
        if np.any(np.abs(parameters[name]) > 1e-12) or not solution.valid.any():
            paired = name.startswith(("ellipticity_", "orientation_"))
            panels.setdefault(name[:-1] if paired else name, []).insert(0, name)
    axes = stack(figure, len(panels), label)
    for axis, names in zip(axes, panels.values()):
        unit, suffix = display_unit(names[0])
        symbols = list(map(symbol, names))
        for name, text, colour in zip(names, symbols, _PAIR):
            points(axis, x, unit * parameters[name], unit * errors[name], colour, text)
            if (filled := solution.status == Status.FILLED).any():
                axis.plot(x[filled], unit * parameters[name][filled], "o", ms=2, color="w", mew=0)
            if truth:
                axis.plot(x, unit * truth[name], color="0.5", linewidth=0.9)
        axis.set_ylabel(", ".join(symbols) + suffix)
        if len(names) > 1:
            axis.legend(ncols=2, loc="best", handletextpad=0, columnspacing=0.5, borderpad=0.2)
    axes[0].set_title(f"Instrument ({plain(solution.model)})")
    shade_flagged(axes, x, solution.valid)


def shade_flagged(axes: list[Axes], x: np.ndarray, valid: np.ndarray) -> None:
    if len(x) > 1:
        half = np.median(np.diff(x)) / 2
        edges = np.flatnonzero(np.diff(np.r_[True, valid, True])).reshape(-1, 2)
        spans = [(x[a] - half, x[b - 1] - x[a] + 2 * half) for a, b in edges]
        for axis in axes:
            across = axis.get_xaxis_transform()
            axis.broken_barh(spans, (0, 1), transform=across, color="0.93", linewidth=0, zorder=0)
            axis.set_xlim(*sorted([x[0] - half, x[-1] + half]))


def profile_figure(figure: FigureBase, stokes: np.ndarray, title: str) -> None:
    """Figure 4: a mean profile (4, bins), or (1, bins) of total intensity, in polar coordinates.

    Angles are drawn where the polarization is sure. Bins that were not fitted hold NaN.
    """
    bins = stokes.shape[1]
    complete = np.isfinite(stokes).all() and bins >= _FEWEST_BINS
    noise = stokes[0, off_pulse(stokes[0]) > 0].std() if complete else 0
    turn = bins // 2 - np.nanargmax(stokes[0])
    if not complete or abs(turn) <= bins // 4:  # only a pulse near phase 0 would be cut in two
        turn = 0
    phase, stokes = (np.arange(bins) - turn) / bins, np.roll(stokes, turn, axis=1)
    ratios = [1, 1, 2.2] if len(stokes) == 4 else [1]
    *angles, flux = stack(figure, len(ratios), "Pulse phase (turns)", height_ratios=ratios)
    style: dict[str, Any] = {"linewidth": 0.9} if complete else {"marker": "o", "ms": 2.5, "ls": ""}
    unit = noise or np.nanmax(stokes[0])
    flux.plot(phase, stokes[0] / unit, color=COLOURS["I"], label="$S_0$", **style)
    if angles:
        linear, polarized = np.hypot(*stokes[1:3]), np.linalg.norm(stokes[1:], axis=0)
        flux.plot(phase, polarized / unit, color=COLOURS["Q"], label="$S$", **style)
        orientation = np.arctan2(stokes[2], stokes[1]), linear, r"$\theta$ (°)", 90
        ellipticity = np.arctan2(stokes[3], linear), polarized, r"$\epsilon$ (°)", 45
        for axis, (twice, strength, label, limit) in zip(angles, (orientation, ellipticity)):
            sure = strength > _SURE * noise
            error = np.degrees(noise / strength[sure]) / 2
            points(axis, phase[sure], np.degrees(twice[sure]) / 2, error, COLOURS["V"])
            axis.set(ylabel=label, ylim=(-limit, limit), yticks=np.array([-2, 0, 2]) * limit / 3)
        flux.legend(loc="best")
    peak = np.nanmax(stokes[0]) / unit
    flux.set(yscale="log", ylim=(min(1, peak / 10) if noise else 1e-2, 1.5 * peak))
    flux.set_ylabel(r"Flux / $\sigma_0$" if noise else "Flux / peak")
    flux.margins(x=0 if complete else 0.05)
    [*angles, flux][0].set_title(plain(title))


def flux_figure(figure: FigureBase, scale: FluxScale) -> None:
    x, label = frequency_axis(scale)
    axes = stack(figure, 2, label)
    for axis, name in zip(axes, ("diode", "system")):
        values, errors = getattr(scale, name) / 1000, getattr(scale, f"{name}_error") / 1000
        for k, colour in zip(range(len(values)), _PAIR):
            points(axis, x, values[k], np.abs(errors[k]), colour, f"Receptor {k}")
        axis.set_ylabel(f"{name.capitalize()} (Jy)")
        if np.isfinite(values).any():  # interference would flatten the rest
            axis.set_ylim(0, 1.5 * np.nanpercentile(values, 97))
    if len(scale.diode) > 1:
        axes[0].legend(ncols=2)
    axes[0].set_title("Flux scale")
    shade_flagged(axes, x, scale.valid)


def correlation_figure(figure: FigureBase, solution: Solution) -> None:
    """The median over channels of the correlation between each pair of free parameters."""
    correlation = solution.correlation[solution.valid]
    free = np.flatnonzero(np.isfinite(np.diagonal(correlation, axis1=1, axis2=2)).any(0))
    matrix = np.ma.median(np.ma.masked_invalid(correlation[:, *np.ix_(free, free)]), axis=0)
    axis = figure.subplots()
    image = axis.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r")
    names = [plain(solution.names[k]) for k in free]
    axis.set_xticks(range(len(free)), names, rotation=90, fontsize=6)
    axis.set_yticks(range(len(free)), names, fontsize=6)
    axis.tick_params(which="both", length=0)
    axis.set_title("Correlation of the errors")
    figure.colorbar(image, shrink=0.5)


def demo_figure(
    solution: Solution, truth: Mapping[str, np.ndarray], raw: np.ndarray, calibrated: np.ndarray
) -> Figure:
    figure = Figure(figsize=(9, 6.2), layout="constrained")
    figure.suptitle("A simulated run: the fit in colour, the truth in grey")
    grid = figure.add_gridspec(1, 2)
    instrument_figure(figure.add_subfigure(grid[0]), solution, truth)
    axes = stack(figure.add_subfigure(grid[1]), 2, "Pulse phase (turns)", sharey=True)
    phase = np.arange(raw.shape[1]) / raw.shape[1]
    for axis, profile, title in zip(axes, (raw, calibrated), ("As recorded", "Calibrated")):
        axis.plot(phase, truth["profile"].T / truth["profile"][0].max(), color="0.8", linewidth=3)
        for values, (label, colour) in zip(profile / profile[0].max(), COLOURS.items()):
            axis.plot(phase, values, color=colour, linewidth=1, label=label)
        axis.set(title=title, ylabel="Flux / peak", xlim=(0.3, 0.75))
    axes[0].legend()
    return figure
