"""Pictures of a solution. They are drawn without pyplot, so they need no display."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpolcal.formats.output import staged
from jaxpolcal.solution import Solution

_COLOURS = dict(zip("IQUV", ["#222222", "#D55E00", "#009E73", "#0072B2"]))
_PANELS = {
    "$G$": ["gain"],
    r"$\gamma$": ["differential_gain"],
    r"$\varphi$ (°)": ["differential_phase"],
    r"$\epsilon_0, \epsilon_1$ (°)": ["ellipticity_0", "ellipticity_1"],
    r"$\theta_1$ (°)": ["orientation_1"],
}


def save_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    with staged([path], overwrite) as (draft,):
        figure.savefig(draft, format=path.suffix[1:], dpi=130)


def demo_figure(
    solution: Solution, truth: Mapping[str, np.ndarray], raw: np.ndarray, calibrated: np.ndarray
) -> Figure:
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    left, right = np.ravel(figure.subfigures(1, 2))  # type: ignore[arg-type]
    left.suptitle("Simulated instrument: fit (points) and truth (lines)")
    axes = left.subplots(len(_PANELS), sharex=True)
    for axis, (label, names) in zip(axes, _PANELS.items()):
        unit = np.degrees(1) if "°" in label else 1
        for name, colour in zip(names, [_COLOURS["V"], _COLOURS["Q"]]):
            axis.plot(truth["frequency"], unit * truth[name], color="0.6", linewidth=1)
            values, errors = unit * solution.parameters[name], unit * solution.errors[name]
            axis.errorbar(solution.frequency, values, errors, fmt=".", color=colour, markersize=4)
        axis.set_ylabel(label)
    axes[-1].set_xlabel("Frequency (MHz); the depolarized edges are flagged")

    right.suptitle("Simulated pulsar: data (colours) and truth (grey)")
    axes = right.subplots(2, sharex=True, sharey=True)
    for axis, profile, title in zip(axes, (raw, calibrated), ("As recorded", "Calibrated")):
        _profile(axis, profile, truth["profile"])
        axis.set(title=title, ylabel="Fraction of the peak", xlim=(0.3, 0.75))
    axes[0].legend(frameon=False)
    axes[1].set_xlabel("Pulse phase")
    return figure


def _profile(axis: Axes, profile: np.ndarray, truth: np.ndarray) -> None:
    phase = np.arange(profile.shape[1]) / profile.shape[1]
    axis.plot(phase, truth.T / truth[0].max(), color="0.8", linewidth=3)
    for values, (label, colour) in zip(profile / profile[0].max(), _COLOURS.items()):
        axis.plot(phase, values, color=colour, linewidth=1, label=label)
