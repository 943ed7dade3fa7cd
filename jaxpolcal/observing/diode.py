"""The two levels of a switched noise diode."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolcal.formats.archive import COHERENCE_TO_STOKES, Archive
from jaxpolcal.observing.noise import pooled_whitening

log = logging.getLogger(__name__)

_GUARD = 0.075  # turns left out on each side of each edge


class Level(NamedTuple):
    """The mean of the bins with the diode on, or off, for (channels, n) sub-integrations."""

    stokes: np.ndarray  # (channels, n, 4) in receptor order
    covariance: np.ndarray  # (channels, n, 4, 4) of that mean
    bins: np.ndarray  # (channels, n) how many went into it; 0 where flagged

    def whitening(self) -> np.ndarray:
        power = self.stokes[..., 0] ** 2 / np.maximum(self.bins, 1)
        return pooled_whitening(self.covariance, self.bins - 1, self.bins > 1, power)

    def averaged(self) -> "Level":
        """One observation in place of n. Each coherence product is weighted by its own variance,
        as in PSRCHIVE, so that a solution from the diode alone is the same as its."""
        to_products = np.linalg.inv(COHERENCE_TO_STOKES)
        variance = np.einsum("ki,cnij,kj->cnk", to_products, self.covariance, to_products)
        floor = (1e-9 * self.stokes[..., :1]) ** 2 + np.finfo(float).tiny ** 0.5
        weight = (self.bins > 1)[..., None] / (variance + floor)
        weight /= np.where(weight.any(1), weight.sum(1), 1)[:, None]
        share = COHERENCE_TO_STOKES * weight[..., None, :] @ to_products
        stokes = (share @ self.stokes[..., None])[..., 0]
        parts = stokes, share @ self.covariance @ share.swapaxes(2, 3), self.bins
        return Level(*(part.sum(1, keepdims=True) for part in parts))

    def minus(self, other: "Level") -> "Level":
        bins = np.minimum(self.bins, other.bins)
        return Level(self.stokes - other.stokes, self.covariance + other.covariance, 2 * bins)


def measure_levels(archives: Sequence[Archive]) -> tuple[Level, Level]:
    """High and low, with the sub-integrations of all the archives in a row."""
    pairs = []
    for archive in archives:
        found = [_levels(archive, row) for row in range(archive.table.rows)]
        if archive.usable.any() and not any(high.bins.any() for high, _ in found):
            log.warning(f"{archive.path}: shows no switched diode, so it is not used")
        pairs += found
    high, low = (Level(*(np.stack(part, 1) for part in zip(*level))) for level in zip(*pairs))
    return high, low


def _levels(archive: Archive, row: int) -> list[Level]:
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
    levels = []
    for bins in _plateaus(intensity, archive.primary.number("CAL_NPHS") == 3):
        count = max(len(bins), 2)
        values = samples.take(bins, axis=-1)
        mean = values.sum(-1, keepdims=True, dtype=float) / count
        values -= mean.astype(np.float32)
        covariance = values @ values.swapaxes(1, 2) / (count * (count - 1))
        stokes = origin + (mixing @ mean)[..., 0]
        levels.append(
            Level(stokes, mixing @ covariance @ mixing.swapaxes(1, 2), usable * len(bins))
        )
    return levels


def _plateaus(intensity: np.ndarray, three_phases: bool) -> tuple[np.ndarray, np.ndarray]:
    """The bins that are safely high and safely low, or none if nothing switches."""
    bins = intensity.shape[1]
    centred = intensity - intensity.mean(1, keepdims=True)
    spread = centred.std(1, keepdims=True)
    # Every channel has an equal say, and a spike has little, however strong its interference.
    wave = np.clip(centred / np.where(spread > 0, spread, 1), -3, 3).sum(0)
    running = np.cumsum(wave - wave.mean())
    rise, fall = int(running.argmin()) + 1, int(running.argmax()) + 1
    width = (fall - rise) % bins

    def inner(start: int, length: int) -> np.ndarray:
        guard = min(max(int(_GUARD * bins), 1), length // 4)
        return (start + np.arange(guard, length - guard)) % bins

    high, low = inner(rise, width // 2 if three_phases else width), inner(fall, bins - width)
    if min(len(high), len(low)) >= 2:
        error = np.sqrt(wave[high].var(ddof=1) / len(high) + wave[low].var(ddof=1) / len(low))
        if wave[high].mean() - wave[low].mean() > 6 * error:
            return high, low
    return high[:0], low[:0]
