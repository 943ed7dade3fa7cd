"""An axis of time on which every night has room, however far apart they are."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxpolcal.solution.solution import Solution

HOURS = "Hours from the epoch"

_MARGIN = 0.5  # hours to each side of a night, which hold its calibrators
_GAP = 0.04  # of the axis, between two nights
_MOST_LABELS = 8


def by_night(axes: Sequence[Axes], solution: Solution) -> None:
    """For axes in hours from the epoch. The days between the nights shrink to grey bars."""
    if len(solution.spans) < 2 or not axes:
        return
    edges = (np.array(solution.spans) + [[-_MARGIN, _MARGIN]]).ravel()
    widths = np.diff(edges)
    widths[1::2] = widths[::2].sum() * min(_GAP, 0.25 / len(solution.spans))
    places = np.r_[0, widths.cumsum()]

    def stretched(x: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.interp(x, old, new) + x - np.clip(x, old[0], old[-1])

    functions = (lambda x: stretched(x, edges, places), lambda x: stretched(x, places, edges))
    middles = np.mean(solution.spans, axis=1)[:: -(-len(solution.spans) // _MOST_LABELS)]
    hours = np.concatenate([np.arange(start, stop + 1e-6) for start, stop in solution.spans])
    for axis in axes:
        axis.set_xscale("function", functions=functions)
        axis.set_xlim(edges[0], edges[-1])
        for start, stop in edges[1:-1].reshape(-1, 2):
            axis.axvspan(start, stop, color="0.9", linewidth=0, zorder=2.4)
    for axis in axes:
        axis.set_xticks(hours, minor=True)
        axis.set_xticks(middles, [f"{solution.epoch + x / 24:.1f}" for x in middles])
        axis.tick_params(axis="x", which="major", length=0, labelrotation=30 * (len(middles) > 4))
    axes[-1].set_xlabel("MJD of each night, with a tick every hour")
