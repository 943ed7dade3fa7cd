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
        found = [
            _levels(archive, profiles, usable)
            for rows in archive.row_blocks()
            for profiles, usable in zip(archive.profiles(rows), archive.usable[rows])
        ]
        if archive.usable.any() and not any(high.bins.any() for high, _ in found):
            log.warning(f"{archive.path}: shows no switched diode, so it is not used")
        pairs += found
    high, low = (Level(*(np.stack(part, 1) for part in zip(*level))) for level in zip(*pairs))
    return high, low


def _levels(archive: Archive, profiles: np.ndarray, usable: np.ndarray) -> list[Level]:
    usable = usable & np.isfinite(profiles).all((1, 2))
    stokes = archive.to_receptors @ np.where(usable[:, None, None], profiles, 0)
    levels = []
    for bins in _plateaus(stokes[:, 0], archive.primary.number("CAL_NPHS") == 3):
        count = max(len(bins), 2)
        values = stokes[:, :, bins]
        mean = values.sum(-1) / count
        values = values - mean[..., None]
        covariance = values @ values.swapaxes(1, 2) / (count * (count - 1))
        levels.append(Level(mean, covariance, usable * len(bins)))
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
