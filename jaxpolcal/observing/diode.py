"""The two plateaus of a switched noise diode."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.formats.archive import COHERENCE_TO_STOKES, Archive
from jaxpolcal.observing.noise import SIGMA_PER_MEDIAN_DEVIATION, pooled_noise

log = logging.getLogger(__name__)

_GUARD = 0.075  # turns left out on each side of each edge, as in PSRCHIVE
_SPIKE = 7.0  # σ, which noise alone never reaches, even with σ taken from a few dozen bins
_SUSPECT_RANGE = 9  # σ from the lowest bin to the highest: a spike, and noise on the other side
_FEWEST_BINS = 8  # on a plateau, among which a spike can be told
_CLIPPED = 8  # one bin in this many is clipped at each extreme, in the search for edges
_SWITCHED = 6  # σ between high and low; the search for edges alone finds up to about 4
_PRECISION = 1e-9  # of total intensity: a floor that keeps weights finite for data without noise
_SIGMA_PER_MEAN_DIFFERENCE = 0.886  # √π / 2, between neighbours in Gaussian noise


class Plateau(NamedTuple):
    """The mean of the bins with the diode on, or off, in each sub-integration."""

    stokes: Float[np.ndarray, "channels n 4"]  # in receptor order
    covariance: Float[np.ndarray, "channels n 4 4"]  # of that mean
    bins: Int[np.ndarray, "channels n"]  # how many went into it; 0 where flagged
    spikes: Int[np.ndarray, "channels n"]  # how many were left out

    def whitening(self) -> np.ndarray:
        power = self.stokes[..., 0] ** 2 / np.maximum(self.bins, 1)
        scale, root = pooled_noise(self.covariance, self.bins - 1, self.bins > 1, power)
        return scale[..., None, None] * root[:, None]

    def averaged(self) -> "Plateau":
        """One observation in place of n. Each coherence product is weighted by its own variance,
        as in PSRCHIVE, so that a solution from the diode alone is the same as its."""
        to_products = np.linalg.inv(COHERENCE_TO_STOKES)
        variance = np.einsum("ki,cnij,kj->cnk", to_products, self.covariance, to_products)
        floor = (_PRECISION * self.stokes[..., :1]) ** 2 + np.finfo(float).tiny ** 0.5
        weight = (self.bins > 1)[..., None] / (variance + floor)
        weight /= np.where(weight.any(1), weight.sum(1), 1)[:, None]
        share = COHERENCE_TO_STOKES * weight[..., None, :] @ to_products
        stokes = (share @ self.stokes[..., None])[..., 0]
        parts = stokes, share @ self.covariance @ share.swapaxes(2, 3), self.bins, self.spikes
        return Plateau(*(part.sum(1, keepdims=True) for part in parts))

    def minus(self, other: "Plateau") -> "Plateau":
        bins = np.minimum(self.bins, other.bins)
        return Plateau(
            self.stokes - other.stokes,
            self.covariance + other.covariance,
            2 * bins,
            self.spikes + other.spikes,
        )


def measure_plateaus(archives: Sequence[Archive], reject: bool = True) -> tuple[Plateau, Plateau]:
    """High and low, with the sub-integrations of all the archives in a row."""
    pairs = []
    for archive in archives:
        found = [_measure(archive, row, reject) for row in range(archive.table.rows)]
        if archive.usable.any() and not any(high.bins.any() for high, _ in found):
            log.warning(f"{archive.path}: shows no switched diode, so it is not used")
        pairs += found
    high, low = (Plateau(*(np.stack(part, 1) for part in zip(*level))) for level in zip(*pairs))
    return high, low


def _measure(archive: Archive, row: int, reject: bool) -> list[Plateau]:
    """The sums run over the stored samples, and only their results are scaled and mixed."""
    stored = archive.samples(slice(row, row + 1))[0].swapaxes(0, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        first = stored[..., :1].astype(np.result_type(stored.dtype.newbyteorder("="), np.float32))
        samples = (stored - first).astype(np.float32, order="C", copy=False)
        scales, offsets = (x[row].T.astype(float) for x in (archive.scales, archive.offsets))
        origin = (first[..., 0] * scales + offsets) @ archive.to_receptors.T
        power = np.einsum("cpb,cpb->c", samples, samples)
        usable = archive.usable[row] & np.isfinite(origin.sum(1) + power)
    samples[~usable] = origin[~usable] = scales[~usable] = 0
    mixing = archive.to_receptors * scales[:, None]
    intensity = (mixing[:, :1].astype(np.float32) @ samples)[:, 0]
    plateaus = []
    for bins in _high_and_low(intensity, archive.primary.number("CAL_NPHS") == 3):
        values = samples.take(bins, axis=-1)
        kept = np.ones((len(values), len(bins)), bool)
        if reject and len(bins) >= _FEWEST_BINS:
            kept = ~_spikes(values)
        count = np.maximum(kept.sum(1), 2)[:, None, None]
        values *= kept[:, None]
        mean = values.sum(-1, keepdims=True, dtype=float) / count
        values -= mean.astype(np.float32) * kept[:, None]
        covariance = mixing @ (values @ values.swapaxes(1, 2)) @ mixing.swapaxes(1, 2)
        stokes, covariance = origin + (mixing @ mean)[..., 0], covariance / (count * (count - 1))
        plateaus.append(
            Plateau(stokes, covariance, usable * kept.sum(1), usable * np.sum(~kept, 1))
        )
    return plateaus


def _spikes(values: Float[np.ndarray, "channels 4 bins"]) -> Bool[np.ndarray, "channels bins"]:
    """The bins of one plateau that stand far out from it."""
    spikes = np.zeros(values.shape[::2], bool)
    # Medians are slow, so they are taken only where the range is too wide for the noise.
    noise = np.abs(np.diff(values)).mean(-1) * _SIGMA_PER_MEAN_DIFFERENCE
    suspect = np.any(np.ptp(values, axis=-1) > _SUSPECT_RANGE * noise, axis=1)
    if suspect.any():
        distance = np.abs(values[suspect] - np.median(values[suspect], axis=-1, keepdims=True))
        spread = SIGMA_PER_MEDIAN_DEVIATION * np.median(distance, axis=-1, keepdims=True)
        spikes[suspect] = np.any((distance > _SPIKE * spread) & (spread > 0), axis=1)
    return spikes


def _high_and_low(intensity: np.ndarray, three_phases: bool) -> tuple[np.ndarray, np.ndarray]:
    """The bins that are safely high and safely low, or none if nothing switches."""
    bins = intensity.shape[1]
    ranks = [bins // _CLIPPED, bins - 1 - bins // _CLIPPED]
    low, high = np.sort(intensity, axis=1)[:, ranks].T[..., None]
    # Every channel has an equal say, and a spike has little, however strong its interference.
    wave = np.clip(intensity, low, high) - (low + high) / 2
    wave = np.sum(wave / np.where(high > low, high - low, 1), axis=0)
    running = np.cumsum(wave - wave.mean())
    rise, fall = int(running.argmin()) + 1, int(running.argmax()) + 1
    width = (fall - rise) % bins

    def inner(start: int, length: int) -> np.ndarray:
        guard = min(max(int(_GUARD * bins), 1), length // 4)
        return (start + np.arange(guard, length - guard)) % bins

    on, off = inner(rise, width // 2 if three_phases else width), inner(fall, bins - width)
    if min(len(on), len(off)) >= 2:
        error = np.sqrt(wave[on].var(ddof=1) / len(on) + wave[off].var(ddof=1) / len(off))
        if wave[on].mean() - wave[off].mean() > _SWITCHED * error:
            return on, off
    return on[:0], off[:0]
