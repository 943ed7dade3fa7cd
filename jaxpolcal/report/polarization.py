"""A calibrated pulse as papers show it, and its Faraday spectrum."""

import numpy as np
from matplotlib.figure import FigureBase

from jaxpolcal.pulses.polarization import Polarization, band_profile
from jaxpolcal.report.figures import COLOURS, plain, points, stack

_SURE = 4  # σ of linear polarization, above which its angle is drawn
_MARGIN = 0.25  # of the pulse's extent, that is drawn to each side
_NEAR = 5  # widths of the peak, to each side


def _nothing(figure: FigureBase, title: str, why: str) -> None:
    axis = figure.subplots()
    axis.text(0.5, 0.5, why, ha="center", transform=axis.transAxes)
    axis.set(title=plain(title), xticks=[], yticks=[])


def _rotation(found: Polarization) -> str:
    if not found.rotation:
        return "no RM is detected"
    measure, variance, of_scatter, *_ = found.rotation
    error = np.sqrt(variance + of_scatter)
    decimals = max(1 - int(np.floor(np.log10(error))), 0)
    return rf"RM = ${measure:.{decimals}f} \pm {error:.{decimals}f}$ rad m$^{{-2}}$"


def polarization_figure(
    figure: FigureBase, found: Polarization | None, title: str, unit: str, rm: float | None
) -> None:
    """Position angles are at the band's centre."""
    if found is None:
        return _nothing(figure, title, "No pulse is detected")
    profile = found.profile if rm is None else band_profile(found.window, rm)
    bins, on = profile.stokes.shape[1], np.flatnonzero(found.window.on)
    gaps = np.diff(on, append=on[0] + bins)
    first, extent = on[(gaps.argmax() + 1) % len(on)], bins - gaps.max()
    margin = min(int(_MARGIN * extent), (bins - extent) // 2)
    shown = np.arange(first - margin, first + extent + margin)
    shown -= bins * (shown.mean() > bins)
    phase, (i, q, u, v) = (shown + 0.5) / bins, profile.stokes[:, shown % bins]
    noise, total = np.sqrt(profile.variance[1:3].mean()), np.hypot(q, u)
    linear = np.sqrt(np.maximum(total**2 - noise**2, 0)) * (total > 1.57 * noise)

    angle, flux = stack(figure, 2, "Pulse phase (turns)", height_ratios=[1, 2.2])
    for name, values, colour in [("I", i, "I"), ("L", linear, "Q"), ("V", v, "V")]:
        flux.plot(phase, values, color=COLOURS[colour], linewidth=0.9, label=f"${name}$")
    flux.axhline(0, color="0.8", linewidth=0.6, zorder=0)
    flux.set(ylabel=f"Flux density ({unit})", xlim=phase[[0, -1]])
    flux.legend(loc="upper right")
    sure = linear > _SURE * noise
    degrees, error = np.degrees([np.arctan2(u, q)[sure], noise / linear[sure]]) / 2
    points(angle, phase[sure], degrees, error, COLOURS["I"])
    said = _rotation(found) if rm is None else f"RM = {rm:g}, as given"
    angle.set(ylabel="PA (°)", ylim=(-90, 90), yticks=[-60, 0, 60], title=f"{plain(title)}\n{said}")
    return None


def faraday_figure(figure: FigureBase, found: Polarization | None, title: str) -> None:
    """Over the whole range, and near the highest peak."""
    if found is None or found.faraday is None:
        return _nothing(figure, title, "No pulse is detected in more than one channel")
    measures, power = found.faraday.spectrum()
    peak = found.measure if found.rotation else measures[power.argmax()]
    near = np.abs(measures - peak) < _NEAR * found.faraday.resolution
    axes = figure.subplots(2)
    for axis, chosen in zip(axes, (slice(None), near)):
        axis.plot(measures[chosen], np.sqrt(power[chosen]), color=COLOURS["Q"], linewidth=0.9)
        axis.set(xlabel=r"RM (rad m$^{-2}$)", ylabel=r"Linear polarization ($\sigma$)")
        axis.set_ylim(bottom=0)
        axis.margins(x=0)
        if found.rotation:
            axis.axvline(peak, color="0.5", linewidth=0.6, linestyle="--", zorder=0)
    axes[0].set_title(f"{plain(title)}\n{_rotation(found)}")
    return None
