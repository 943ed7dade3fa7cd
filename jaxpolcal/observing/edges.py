"""Band edges at which aliasing has depolarized the diode."""

import numpy as np

# Aliasing takes about a ninth of the band at each edge. So an edge reaches over at most a fifth,
# and is compared with the sixth that lies further in.
_EDGE_PART, _INNER_PART = 5, 6
_FALL = 0.9  # the outermost channel must be this far down, which a diode's own ripple is not
_SIGNIFICANT = 3  # σ
_SIGMA_PER_DEVIATION = 1.5  # from the median deviation of a few channels


def aliased_edges(polarization: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The channels at each end of the band in which the diode's polarization falls away.

    `polarization` is NaN where it is not known. An edge counts as aliased if its outermost known
    channel is well below those a little further in. It reaches inwards for as long as the
    shortfall stands out from their scatter.
    """
    channels = len(polarization)
    aliased = np.zeros(channels, bool)
    reach = channels // _EDGE_PART
    for order in (np.arange(channels), np.arange(channels)[::-1]):
        edge, inner = (
            part[np.isfinite(polarization[part])]
            for part in (order[:reach], order[reach : reach + max(channels // _INNER_PART, 2)])
        )
        if not len(edge) or not len(inner):
            continue
        level = np.median(polarization[inner])
        scatter = _SIGMA_PER_DEVIATION * np.median(np.abs(polarization[inner] - level))
        low = level - polarization[edge] > _SIGNIFICANT * max(scatter, np.median(error[inner]))
        if polarization[edge[0]] < _FALL * level:
            aliased[edge[np.logical_and.accumulate(low)]] = True
    return aliased
