"""Noise beyond the radiometer's, as the scatter between channels shows it."""

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one

_MOST_SHARED = 0.9  # the correlation of neighbouring channels, beyond which it is not measured


def variance_between_channels(
    residuals: Float[np.ndarray, "n channels"],
    weights: Float[np.ndarray, "n channels"],
    fitted: int,
) -> float:
    """What each channel has beyond its own noise. That many numbers were `fitted` to each row."""
    freedom = np.maximum(np.sum(weights > 0, axis=1) - fitted, 0).sum()
    if not freedom:
        return 0.0
    total = weights.sum(1)
    left = np.sum(total - fitted * np.sum(weights**2, axis=1) / or_one(total))
    excess = np.sum(weights * residuals**2) - freedom
    return float(max(excess, 0) / max(left, total.sum() / (2 * weights.shape[1])))


def slope_levers(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What each value adds to the slope of a line that is fitted with those weights."""
    x = x - np.average(x, weights=weights)
    return weights * x / (weights @ x**2)


def scatter_of_slope(levers: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> float:
    """The variance that a slope across the band gets from what the channels have beyond their own
    noise. Scatter that neighbours share counts for more."""
    excess = variance_between_channels(residuals[None], weights[None], 2)
    white = (residuals * np.sqrt(weights / (1 + weights * excess)))[weights > 0]
    shared = np.clip(white[1:] @ white[:-1] / (white @ white or 1), 0, _MOST_SHARED)
    return float(excess * (levers @ levers) * (1 + shared) / (1 - shared))
