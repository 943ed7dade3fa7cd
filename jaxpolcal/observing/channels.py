"""Pairs the channels of a calibrator with those of the data, by frequency."""

from typing import NamedTuple

import numpy as np


def channel_blocks(channels: int, size: int = 16) -> list[slice]:
    return [slice(k, min(k + size, channels)) for k in range(0, channels, size)]


def channel_width(frequency: np.ndarray, bandwidth: float = 0.0) -> float:
    """From the spacing, since stated bandwidths are often stale."""
    if len(frequency) > 1 and (spacing := np.median(np.diff(np.sort(frequency)))) > 0:
        return float(spacing)
    return max(abs(bandwidth), 2e-3)


def band_edges(frequency: np.ndarray, width: float) -> tuple[float, float]:
    return float(frequency.min() - width / 2), float(frequency.max() + width / 2)


class Pairing(NamedTuple):
    """Each target channel is a weighted sum of a few source channels."""

    sources: np.ndarray  # (targets, k)
    weight: np.ndarray  # (targets, k); all zero for a target that has no valid source
    inside: np.ndarray  # (targets,) whether the source's band reaches it
    interpolated: bool

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From (sources, …) to (targets, …); NaN for a target that has no valid source."""
        total = np.zeros((len(self.sources), *values.shape[1:]), values.dtype)
        for index, weight in zip(self.sources.T, self.weight.T):
            total += np.where(weight != 0, weight * values[index].T, 0).T
        return np.where(self.weight.any(1), total.T, np.nan).T


def pair_channels(
    source: np.ndarray, source_width: float, valid: np.ndarray, target: np.ndarray, width: float
) -> Pairing:
    """Equal channels pair one to one, finer sources are averaged, and others are interpolated."""
    order = np.argsort(source)
    source, valid, last = source[order], valid[order], len(source) - 1
    nearest = np.searchsorted((source[1:] + source[:-1]) / 2, target)
    offset = (target - source[nearest]) / source_width
    inside = np.abs(offset) <= 0.501
    # Averaging channels moves their weighted frequencies, by up to half a channel.
    slack = 0.5 if len(source) == len(target) and abs(np.median(offset)) < 0.25 else 0.05
    equal = abs(width / source_width - 1) < 0.1 and np.all(np.abs(offset[inside]) < slack)

    if width > 1.5 * source_width:
        first, stop = (np.searchsorted(source, target + side * width / 2) for side in (-1, 1))
        index = first[:, None] + np.arange(max(np.max(stop - first), 1))
        weight = (index < stop[:, None]) & valid[index.clip(max=last)]
        weight = weight / np.maximum(weight.sum(1, keepdims=True), 1)
        return Pairing(order[index.clip(max=last)], weight, stop > first, False)
    usable = (inside & valid[nearest])[:, None]
    if equal:
        return Pairing(order[nearest, None], 1.0 * usable, inside, False)

    def adjacent(index: np.ndarray) -> np.ndarray:
        other = index.clip(0, last)
        apart = np.abs(source[other] - source[nearest])
        return valid[other] & (apart > 0) & (apart < 1.5 * source_width)

    # The neighbour on the target's side if it is valid, and otherwise the one behind.
    side = np.where(offset < 0, -1, 1)
    ahead, behind = adjacent(nearest + side), adjacent(nearest - side)
    other = nearest + side * np.select([ahead, behind], [1, -1], 0)
    distance = np.where(other == nearest, np.inf, source[other] - source[nearest])
    share = (target - source[nearest]) / distance
    weight = np.column_stack([1 - share, share]) * usable
    return Pairing(order[np.column_stack([nearest, other])], weight, inside, True)
