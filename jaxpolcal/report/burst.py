"""The figure of one burst."""

import numpy as np
from matplotlib.figure import FigureBase

from jaxpolcal.observing.bursts import Burst, band_mean
from jaxpolcal.observing.channels import band_edges, channel_blocks, channel_width
from jaxpolcal.report.figures import COLOURS, plain, points, stack

_SUB_BANDS = 64
_SURE = 4  # σ of linear polarization, above which its angle is drawn


def burst_figure(figure: FigureBase, burst: Burst, title: str, unit: str) -> None:
    angle, flux, spectrum = stack(figure, 3, "Time (ms)", height_ratios=[1, 2, 3])
    time, ((i, q, u, v), noise) = 1000 * burst.seconds, band_mean(burst)
    linear = np.sqrt(np.maximum(q**2 + u**2 - noise**2, 0))  # without the noise's bias
    for name, values, colour in [("I", i, "I"), ("L", linear, "Q"), ("V", v, "V")]:
        flux.plot(time, values, color=COLOURS[colour], linewidth=0.9, label=f"${name}$")
    flux.set_ylabel(f"Flux ({unit})")
    flux.legend(loc="upper right")

    sure = linear > _SURE * noise
    degrees, error = np.degrees([np.arctan2(u, q)[sure], noise[sure] / linear[sure]]) / 2
    points(angle, time[sure], degrees, error, COLOURS["I"])
    angle.set(ylabel="PA (°)", ylim=(-90, 90), yticks=[-60, 0, 60], title=plain(title))

    count = len(burst.frequency)
    means = [band_mean(burst, x) for x in channel_blocks(count, -(-count // _SUB_BANDS))]
    sigmas = np.array([stokes[0] / own for stokes, own in means])
    half = (time[1] - time[0]) / 2
    spectrum.imshow(
        sigmas if burst.frequency[0] < burst.frequency[-1] else sigmas[::-1],
        extent=(
            time[0] - half,
            time[-1] + half,
            *band_edges(burst.frequency, channel_width(burst.frequency)),
        ),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        vmin=-2,
        vmax=max(np.nanquantile(sigmas, 0.999), 4),
    )
    spectrum.set_ylabel("Frequency (MHz)")
