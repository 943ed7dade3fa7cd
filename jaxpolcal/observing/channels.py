"""Pairs the channels of a calibrator with those of the data, by frequency."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.arrays import where_leading
from jaxpolcal.formats.scan import CHANNEL_ROUNDING

_BLOCK = 16  # channels read at a time, which keeps a long track to tens of MB
_NARROWEST = 2e-3  # MHz: the width given to a lone channel that states none
_SAME_WIDTH = 0.1  # the fraction by which equal channels may differ in width
_SAME_CENTRE = 0.05  # channels by which they may differ in frequency
# Averaging moves a channel's weighted frequency by up to half its width. That is allowed between
# bands of as many channels, if most have moved by less than this.
_TYPICAL_SHIFT = 0.25
_NEIGHBOUR = 1.5  # channel widths: half way between one channel and two


def channel_blocks(channels: int, size: int = _BLOCK) -> list[slice]:
    return [slice(k, min(k + size, channels)) for k in range(0, channels, size)]


def channel_width(frequency: np.ndarray, bandwidth: float = 0.0) -> float:
    """MHz, taken from the spacing, since stated bandwidths are often stale."""
    if len(frequency) > 1 and (spacing := np.median(np.diff(np.sort(frequency)))) > 0:
        return float(spacing)
    return max(abs(bandwidth), _NARROWEST)


def band_edges(frequency: np.ndarray, width: float) -> tuple[float, float]:
    return float(frequency.min() - width / 2), float(frequency.max() + width / 2)


class Pairing(NamedTuple):
    """Each target channel is a weighted sum of a few source channels."""

    sources: Int[np.ndarray, "targets k"]
    weight: Float[np.ndarray, "targets k"]  # all zero for a target that has no valid source
    inside: Bool[np.ndarray, " targets"]  # whether the source's band reaches it
    interpolated: bool

    def __call__(
        self, values: Float[np.ndarray, "sources ..."]
    ) -> Float[np.ndarray, "targets ..."]:
        """The values on the target channels; NaN for one that has no valid source."""
        total = np.zeros((len(self.sources), *values.shape[1:]), values.dtype)
        for index, weight in zip(self.sources.T, self.weight.T):
            total += where_leading(weight != 0, np.einsum("t,t...->t...", weight, values[index]), 0)
        return where_leading(np.any(self.weight, axis=1), total, np.nan)


def pair_channels(
    source: np.ndarray, source_width: float, valid: np.ndarray, target: np.ndarray, width: float
) -> Pairing:
    """Equal channels pair one to one, finer sources are averaged, and others are interpolated."""
    order = np.argsort(source)
    source, valid, last = source[order], valid[order], len(source) - 1
    nearest = np.searchsorted((source[1:] + source[:-1]) / 2, target)
    offset = (target - source[nearest]) / source_width
    inside = np.abs(offset) <= 0.5 + CHANNEL_ROUNDING
    averaged = len(source) == len(target) and abs(np.median(offset)) < _TYPICAL_SHIFT
    slack = 0.5 if averaged else _SAME_CENTRE
    equal = abs(width / source_width - 1) < _SAME_WIDTH and np.all(np.abs(offset[inside]) < slack)

    if width > _NEIGHBOUR * source_width:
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
        return valid[other] & (apart > 0) & (apart < _NEIGHBOUR * source_width)

    # The neighbour on the target's side if it is valid, and otherwise the one behind.
    side = np.where(offset < 0, -1, 1)
    ahead, behind = adjacent(nearest + side), adjacent(nearest - side)
    other = nearest + side * np.select([ahead, behind], [1, -1], 0)
    distance = np.where(other == nearest, np.inf, source[other] - source[nearest])
    share = (target - source[nearest]) / distance
    weight = np.column_stack([1 - share, share]) * usable
    return Pairing(order[np.column_stack([nearest, other])], weight, inside, True)
