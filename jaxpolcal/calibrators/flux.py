"""The flux densities of the diode and the system, from a standard candle on and off."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.calibrators.candles import (
    Spectrum,
    candle_of,
    find_spectrum,
    flux_density,
    unknown_candle,
)
from jaxpolcal.calibrators.visits import is_on
from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.archive import Archive
from jaxpolcal.observing.bands import split_bands
from jaxpolcal.observing.diode import Plateau, diode_fault, measure_plateaus
from jaxpolcal.observing.noise import colouring
from jaxpolcal.solution.convert import convert
from jaxpolcal.solution.flux_scale import FluxScale
from jaxpolcal.solution.front_end import FrontEnd, values_of
from jaxpolcal.solution.regrid import each_band, width_of
from jaxpolcal.solution.solution import Solution

log = logging.getLogger(__name__)

_CHANGED_GAIN = 0.05  # about the error of a candle's spectrum, beside which less does not matter
_RECEPTORS = np.array([[0.5, 0.5, 0, 0], [0.5, -0.5, 0, 0]])  # AA and BB


class Estimate(NamedTuple):
    value: Float[np.ndarray, "receptors channels *n"]
    variance: Float[np.ndarray, "receptors channels *n"]

    def mean(self) -> "Estimate":
        """The mean over the last axis, weighted by inverse variance."""
        weight = np.nan_to_num(1 / self.variance)
        return Estimate(np.nansum(weight * self.value, -1) / weight.sum(-1), 1 / weight.sum(-1))

    def minus(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.variance + other.variance)

    def over(self, other: "Estimate") -> "Estimate":
        ratio = self.value / other.value
        return Estimate(ratio, (self.variance + ratio**2 * other.variance) / other.value**2)

    def times(self, factor: np.ndarray) -> "Estimate":
        return Estimate(self.value * factor, self.variance * factor**2)

    def per_excess(self) -> "Estimate":
        """1 / (x − 1)."""
        return Estimate(1 / (self.value - 1), self.variance / (self.value - 1) ** 4)


def measure_flux_scale(
    archives: Sequence[Archive],
    method: str = "variable-gain",
    candle: str | Sequence[float] | Spectrum | None = None,
) -> FluxScale:
    """From the scans of one visit to a candle."""
    archives = split_bands(archives)[0]
    on, off = ([x for x in archives if is_on(x) == side] for side in (True, False))
    if not on or not off:
        raise CalibrationError(
            f"{archives[0].path}: a flux scale needs observations both on and off the candle, and "
            f"none is {'off (OBS_MODE = FOF)' if on else 'on (OBS_MODE = FON)'}"
        )
    frequency = on[0].frequency
    half = 1000 / 2 * flux_density(_spectrum(on, candle), frequency, on[0].path)  # mJy a receptor
    if not np.any(half > 0):
        raise CalibrationError(f"{on[0].path}: the candle's spectrum is not known in this band")

    with np.errstate(all="ignore"):  # flagged channels become NaN
        powers = [_powers(x) for group in (on, off) for x in measure_plateaus(group)]
        solve = _variable_gain if method == "variable-gain" else _fixed_gain
        results = solve(half, *powers)
        valid = np.all(
            [results[name].value > np.sqrt(results[name].variance) for name in ("diode", "system")],
            axis=(0, 1),
        )
        arrays = {}
        for name, (value, variance) in results.items():
            arrays[name] = np.where(valid, value, np.nan)
            arrays[f"{name}_error"] = np.where(valid, np.sqrt(variance), np.nan)
    if (
        "ratio" in results
        and abs((ratio := np.nanmedian(results["ratio"].value)) - 1) > _CHANGED_GAIN
    ):
        log.warning(
            f"{on[0].path}: the gain is not fixed: the candle reads {ratio:.2f} times as strong "
            "with the diode on. Use the variable-gain method"
        )
    if not valid.any():
        faults = [f"; {x.path.name} {fault}" for x in archives if (fault := diode_fault(x))]
        raise CalibrationError(
            f"{on[0].path}: no channel shows both the candle and the diode{''.join(faults)}"
        )
    times = np.concatenate([archive.times for archive in archives])
    epoch = float(times.min() + times.max()) / 2
    return FluxScale(frequency, valid, epoch, on[0].primary.text, with_feed=False, **arrays)


def power_in_receptors(feed: Solution, scale: FluxScale) -> np.ndarray:
    """The factor by which a scale that takes the receptors to be orthogonal is too high. A channel
    that the feed lacks gets the median."""
    feed = convert(feed, "phenomenological")
    factor = FrontEnd.of(feed).power_in_receptors(values_of(feed))
    (paired,) = each_band({"": feed}, scale.frequency, width_of(scale))
    return np.nan_to_num(paired.pairing(factor), nan=np.median(factor[feed.valid]))


def through_feed(scale: FluxScale, feed: Solution) -> FluxScale:
    """Unless they are orthogonal, the receptors take in more or less of a polarized diode."""
    factor = power_in_receptors(feed, scale)[None]
    diode, error = scale.diode / factor, scale.diode_error / factor
    return replace(scale, diode=diode, diode_error=error, with_feed=True)


def _spectrum(on: Sequence[Archive], given: str | Sequence[float] | Spectrum | None) -> Spectrum:
    if given is not None:
        return find_spectrum(given)
    candles = list(map(candle_of, on))
    if other := next((x for x, candle in zip(on, candles) if candle != candles[0]), None):
        raise CalibrationError(
            f"{other.path}: is of {other.source}, but {on[0].path} is of {on[0].source}"
        )
    if candles[0] and candles[0].coefficients:
        return candles[0]
    raise CalibrationError(f"{on[0].path}: {unknown_candle(on[0].source)}")


def _powers(plateau: Plateau) -> Estimate:
    """The power in each receptor."""
    variance = np.sum((_RECEPTORS @ colouring(plateau.whitening())) ** 2, axis=-1)
    return Estimate(*(np.moveaxis(x, -1, 0) for x in (plateau.stokes @ _RECEPTORS.T, variance)))


def _variable_gain(
    half: np.ndarray, high_on: Estimate, low_on: Estimate, high_off: Estimate, low_off: Estimate
) -> dict[str, Estimate]:
    """In units of the diode the low power is 1 / (high/low − 1), whatever the gain."""
    on, off = high_on.over(low_on).mean().per_excess(), high_off.over(low_off).mean().per_excess()
    return {
        "diode": Estimate(half, 0 * half).over(on.minus(off)),
        "system": on.over(off).per_excess().times(half),
    }


def _fixed_gain(half: np.ndarray, *powers: Estimate) -> dict[str, Estimate]:
    high_on, low_on, high_off, low_off = (power.mean() for power in powers)
    with_diode = high_on.over(high_off).per_excess().times(half)
    system = low_on.over(low_off).per_excess().times(half)
    return {
        "diode": with_diode.minus(system),
        "system": system,
        "scale": low_on.minus(low_off).times(1 / half),
        "ratio": high_on.minus(high_off).over(low_on.minus(low_off)),
    }
