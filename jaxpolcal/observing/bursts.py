"""Cuts a burst out of a search-mode file, without its dispersion or Faraday rotation."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import binary_dilation

from jaxpolcal.arrays import LIGHT
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.formats.search import Search
from jaxpolcal.observing.pulsar import DISPERSION

_BINS = 256  # in time, at the most
_BRIGHT = 4  # σ over the band, above which a bin is left out of the baseline


class Burst(NamedTuple):
    seconds: Float[np.ndarray, " bins"]  # from the time that was asked for
    frequency: Float[np.ndarray, " channels"]  # MHz
    stokes: Float[np.ndarray, "4 channels bins"]  # less the baseline; NaN where there is none
    noise: Float[np.ndarray, " channels"]  # of I in one bin; infinite where flagged


def cut_burst(
    search: Search, time: float, dispersion: float, rotation: float, seconds: float | None
) -> Burst:
    """`time` is at the highest frequency, and position angles are for an infinite one."""
    if not 0 <= time <= search.seconds or not np.isfinite(dispersion + rotation):
        raise search.table.error(
            f"a burst needs a finite DM and RM, and a time within its {search.seconds:g} s"
        )
    if seconds is not None and not 2 * search.interval <= seconds < np.inf:
        raise search.table.error("the stretch around a burst must be at least two samples long")
    count = _BINS if seconds is None else round(min(seconds, 2 * search.seconds) / search.interval)
    each = -(-count // _BINS)  # samples in a bin
    bins, width, frequency = count // each, each * search.interval, search.frequency
    delay = DISPERSION * dispersion * (frequency**-2 - frequency.max() ** -2)
    first = (np.rint((time + delay) / search.interval) - bins * each // 2).astype(int)
    totals = _gathered(search, first, bins, each)
    products = totals[:4] / np.where(totals[4] > 0, totals[4], np.nan)

    to_sky = search.receiver.projection(basis=False).T @ search.to_receptors
    angle = 0 if search.corrected("RM_CORR") else rotation * (LIGHT / frequency) ** 2
    turn = Receiver().projection(angle + 0 * frequency)
    stokes = np.einsum("cij,jk,kcb->icb", turn, to_sky, products)
    middles = (np.arange(bins) + 0.5) * width - bins * each // 2 * search.interval
    burst = Burst(middles, frequency, *_less_baseline(stokes, np.ones(bins, bool)))
    if np.isinf(burst.noise).all():
        raise search.table.error(f"has no usable samples around {time:g} s")
    (intensity, *_), noise = band_mean(burst)
    bright = intensity > np.nanmedian(intensity) + _BRIGHT * noise
    quiet = ~binary_dilation(bright, iterations=max(bright.sum() // 2, 1))  # and its wings
    if quiet.sum() < max(bins // 4, 2):
        return burst
    return Burst(middles, frequency, *_less_baseline(stokes, quiet))


def _less_baseline(stokes: np.ndarray, quiet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With each channel's noise. Medians would not do for samples that have only a few levels."""
    values = np.ma.masked_invalid(stokes[..., quiet])
    noise = (np.ma.diff(values[0]).std(1) / np.sqrt(2)).filled(0)
    return stokes - values.mean(2, keepdims=True).filled(np.nan), np.where(noise > 0, noise, np.inf)


def _gathered(
    search: Search, first: np.ndarray, bins: int, each: int
) -> Float[np.ndarray, "5 channels bins"]:
    """Each product's sum in each bin, and then how many samples that is of."""
    totals, channels = np.zeros((5, search.channels * bins)), np.arange(search.channels)
    stretch = np.array([first.min(), first.max() + bins * each]) * search.interval
    for block in (x for parts in search.blocks(search.rows_between(*stretch)) for x in parts):
        starts = np.rint(search.row_starts[block.rows] / search.interval).astype(int)
        number = starts[:, None] + np.arange(block.samples.start, block.samples.stop)
        own = channels[(first <= number.max()) & (first + bins * each > number.min())]
        if not len(own):
            continue
        place = (number[..., None] - first[own]) // each
        wanted = (place >= 0) & (place < bins) & search.filled(block)[..., None]
        row, sample, k = np.nonzero(wanted & search.weighted(block.rows)[:, None, own])
        scales, offsets = search.conversion(block.rows)[:, row, :, own[k]].swapaxes(0, 1)
        values = search.read(block)[row, sample, :, own[k]] * scales + offsets
        index = own[k] * bins + place[row, sample, k]
        for total, weights in zip(totals, (*values.T, None)):
            total += np.bincount(index, weights, len(total))
    return totals.reshape(5, search.channels, bins)


def band_mean(burst: Burst, channels: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """I, Q, U, V (4, bins), weighted by the noise; and the noise of that in each bin."""
    stokes = burst.stokes[:, channels]
    weight = np.isfinite(stokes[0]) / burst.noise[channels, None] ** 2
    total = np.where(weight.any(0), weight.sum(0), np.nan)
    return np.sum(np.nan_to_num(stokes) * weight, axis=1) / total, total**-0.5
