"""The two plateaus of a switched noise diode."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.arrays import or_one
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.scan import COHERENCE_TO_STOKES
from jaxpolcal.observing.noise import SIGMA_PER_MEDIAN_DEVIATION, pooled_noise
from jaxpolcal.observing.switching import find_switching

log = logging.getLogger(__name__)

_SPIKE = 7.0  # σ, which noise alone never reaches, even with σ taken from a few dozen bins
_SUSPECT_RANGE = 9  # σ from the lowest bin to the highest: a spike, and noise on the other side
_FEWEST_BINS = 8  # on a plateau, among which a spike can be told
_DIMMED = 0.03  # of the step: more than a diode changes within one scan
_TYPICAL = 0.75  # the quantile of the steps that is taken as whole
_PRECISION = 1e-9  # of total intensity: a floor that keeps weights finite for data without noise
_SIGMA_PER_MEAN_DIFFERENCE = 0.886  # √π / 2, between neighbours in Gaussian noise


class Plateau(NamedTuple):
    """The mean of the bins with the diode on, or off, in each sub-integration."""

    stokes: Float[np.ndarray, "channels n 4"]  # in receptor order
    covariance: Float[np.ndarray, "channels n 4 4"]  # of that mean
    bins: Int[np.ndarray, "channels n"]  # how many went into it; 0 where flagged
    spikes: Int[np.ndarray, "channels n"]  # how many were left out

    @staticmethod
    def joined(parts: Sequence["Plateau"]) -> "Plateau":
        """The observations of each, one after another."""
        return Plateau(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts)))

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


def measure_plateaus(
    archives: Sequence[Archive], reject: bool = True, quiet: bool = False
) -> tuple[Plateau, Plateau]:
    """High and low, with the sub-integrations of all the archives in a row."""
    pairs: list[list[Plateau]] = []
    for archive in archives:
        found, faults = zip(*(_measure(archive, row, reject) for row in range(archive.table.rows)))
        found = _without_dimmed(archive, found, quiet)
        if not quiet:
            _report(archive, [faults[row] for row in np.flatnonzero(archive.usable.any(1))])
        pairs += found
    high, low = (Plateau(*(np.stack(part, 1) for part in zip(*level))) for level in zip(*pairs))
    return high, low


def steady_levels(archive: Archive) -> Plateau:
    """The mean of all the bins, for a scan in which nothing switches."""
    rows = [_measure(archive, row, True, steady=True)[0][0] for row in range(archive.table.rows)]
    return Plateau(*(np.stack(part, 1) for part in zip(*rows)))


def diode_fault(archive: Archive) -> str:
    """Why a scan shows no levels, if it is not just flagged."""
    rows = np.flatnonzero(archive.usable.any(1))
    return _measure(archive, rows[0], reject=False)[1] if len(rows) else ""


def _report(archive: Archive, faults: Sequence[str]) -> None:
    """`faults` has an entry for each sub-integration that is not flagged."""
    for fault, count in Counter(filter(None, faults)).items():
        where = "" if count == len(faults) else f" in {count} of {len(faults)} sub-integrations"
        log.warning(
            f"{archive.path}: {fault}{where}, so {'those are' if where else 'it is'} not used"
        )


def _without_dimmed(
    archive: Archive, rows: Sequence[list[Plateau]], quiet: bool
) -> tuple[list[Plateau], ...]:
    """A diode that ran for part of a sub-integration makes too small a step in it. That shows
    against the low level, which a change of gain would move as well."""
    high, low = (np.stack([row[k].stokes[:, 0] for row in rows]) for k in (0, 1))
    usable = np.stack([row[0].bins > 1 for row in rows])
    seen = usable.any(1)
    common = usable[seen].all(0)
    if seen.sum() < 2 or not common.any():
        return tuple(rows)
    step = (high - low)[:, common]
    variance = np.stack([row[0].minus(row[1]).covariance[common, 0, 0] for row in rows])
    weight = 1 / or_one(np.abs(step[seen].mean(0)) + np.sqrt(variance[seen].mean(0)))
    size, error, level = step @ weight, np.sqrt(variance @ weight**2), low[:, common] @ weight
    best = np.argsort(np.where(seen, size, np.inf))[int(_TYPICAL * seen.sum())]
    gain = np.minimum(level / level[best], 1) if level[best] > 0 else np.ones(len(size))
    shortfall = gain * size[best] - size
    dim = seen & (
        shortfall > np.maximum(_DIMMED * size[best], _SPIKE * np.hypot(error, error[best]))
    )
    if dim.any() and not quiet:
        log.warning(
            f"{archive.path}: the diode is weaker in {dim.sum()} of {seen.sum()} sub-integrations, "
            "as when it runs for only part of them, so those are not used"
        )
    return tuple(
        [x._replace(bins=0 * x.bins) for x in row] if left_out else row
        for row, left_out in zip(rows, dim)
    )


def _measure(
    archive: Archive, row: int, reject: bool, steady: bool = False
) -> tuple[list[Plateau], str]:
    """The sums run over the stored samples, and only their results are scaled and mixed."""
    stored = archive.samples(slice(row, row + 1))[0].swapaxes(0, 1)
    mixing = archive.mixing(slice(row, row + 1))[0]
    with np.errstate(invalid="ignore", over="ignore"):
        first = stored[..., :1].astype(np.result_type(stored.dtype.newbyteorder("="), np.float32))
        samples = (stored - first).astype(np.float32, order="C", copy=False)
        scales, offsets = (x[row].T.astype(float) for x in (archive.scales, archive.offsets))
        origin = (mixing @ (first[..., 0] * scales + offsets)[..., None])[..., 0]
        power = np.einsum("cpb,cpb->c", samples, samples)
        usable = archive.usable[row] & np.isfinite(origin.sum(1) + power)
    samples[~usable] = origin[~usable] = scales[~usable] = 0
    mixing = mixing * scales[:, None]
    intensity = (mixing[:, :1].astype(np.float32) @ samples)[:, 0]
    plateaus = []
    switching = find_switching(intensity, archive.primary.number("CAL_NPHS") == 3)
    for bins in [np.arange(archive.bins)] if steady else (switching.high, switching.low):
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
    return plateaus, switching.fault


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
