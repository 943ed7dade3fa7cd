"""Band edges at which aliasing has depolarized the diode."""

import numpy as np


def aliased_edges(polarization: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The channels at each end of the band in which the diode's polarization falls away.

    `polarization` is NaN where it is not known. An edge counts as aliased if its outermost known
    channel is 10% below those a little further in. It reaches inwards for as long as the
    shortfall stands out from their scatter, and over at most a fifth of the band.
    """
    channels = len(polarization)
    aliased = np.zeros(channels, bool)
    reach = channels // 5
    for order in (np.arange(channels), np.arange(channels)[::-1]):
        edge, inner = (
            part[np.isfinite(polarization[part])]
            for part in (order[:reach], order[reach : reach + max(channels // 6, 2)])
        )
        if not len(edge) or not len(inner):
            continue
        level = np.median(polarization[inner])
        scatter = 1.5 * np.median(np.abs(polarization[inner] - level))
        low = level - polarization[edge] > 3 * max(scatter, np.median(error[inner]))
        if polarization[edge[0]] < 0.9 * level:
            aliased[edge[np.logical_and.accumulate(low)]] = True
    return aliased
