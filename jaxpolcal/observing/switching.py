"""Finds the bins of a diode's scan in which it is on, and those in which it is off."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpolcal.observing.noise import SIGMA_PER_MEDIAN_DEVIATION

_GUARD = 0.075  # cycles left out on each side of each edge, as in PSRCHIVE
_CLIPPED = 16  # one bin in this many is clipped at each extreme
_SWITCHED = 6  # σ between high and low; the search for edges alone finds up to about 4
_SHORTEST_CYCLE = 8  # bins
_FUNDAMENTAL = (
    0.5  # of the strongest harmonic's power; a short pulse has many that are nearly equal
)
# A plateau's ends may be this share of the step from its middle; or, if only its middle third is
# used, so much less that a sine wave fails.
_FLAT, _FLAT_MIDDLE = 0.02, 0.005
_ONE_LEVEL = 0.2  # of the step, by which a plateau's thirds may differ, as when the levels droop
_SIGNIFICANT = 4  # σ
_MEDIAN_ERROR = 1.25  # of a median, over that of a mean


class Switching(NamedTuple):
    """The bins that are safely high and safely low; or none, and why."""

    high: Int[np.ndarray, " on"]
    low: Int[np.ndarray, " off"]
    fault: str = ""


def _unusable(fault: str) -> Switching:
    return Switching(np.zeros(0, int), np.zeros(0, int), fault)


def find_switching(intensity: Float[np.ndarray, "channels bins"], three_phases: bool) -> Switching:
    """A turn may hold any whole number of cycles, of any duty."""
    bins = intensity.shape[1]
    ranks = [bins // _CLIPPED, bins - 1 - bins // _CLIPPED]
    low, high = np.sort(intensity, axis=1)[:, ranks].T[..., None]
    # Every channel has an equal say, and a spike has little, however strong its interference.
    wave = np.clip(intensity, low, high) - (low + high) / 2
    wave = np.sum(wave / np.where(high > low, high - low, 1), axis=0)
    power = np.abs(np.fft.rfft(wave)[1 : max(bins // _SHORTEST_CYCLE, 1) + 1]) ** 2
    cycles = 1 + np.argmax(power >= _FUNDAMENTAL * power.max(initial=0)) if len(power) else 1
    order = np.argsort(cycles * np.arange(bins) % bins, kind="stable")

    running = np.cumsum(wave[order] - wave.mean())
    rise, fall = int(running.argmin()) + 1, int(running.argmax()) + 1
    width = (fall - rise) % bins
    stretches = (rise, width // 2 if three_phases else width), (fall, bins - width)
    for share, limit in ((1 / 4, _FLAT), (None, _FLAT_MIDDLE)):
        on, off = (order[_inside(start, length, share, bins)] for start, length in stretches)
        if share and not _switches(wave[on], wave[off]):
            return _unusable("shows no switched diode")
        if _is_flat(wave[on], wave[off], limit) and _is_flat(wave[off], wave[on], limit):
            return Switching(on, off)
    return _unusable(
        "has a diode with no flat high and low levels, as when it is folded at a wrong period or "
        "its phase slips"
    )


def _inside(start: int, length: int, share: float | None, bins: int) -> np.ndarray:
    """A plateau less its guards, each at most `share` of it; or else its middle third."""
    guard = min(max(int(_GUARD * bins), 1), int(length * share)) if share else length // 3
    return (start + np.arange(guard, length - guard)) % bins


def _switches(on: np.ndarray, off: np.ndarray) -> bool:
    if min(len(on), len(off)) < 2:
        return False
    error = np.sqrt(on.var(ddof=1) / len(on) + off.var(ddof=1) / len(off))
    return bool(on.mean() - off.mean() > _SWITCHED * error)


def _is_flat(level: np.ndarray, other: np.ndarray, limit: float) -> bool:
    if len(level) < _SHORTEST_CYCLE:
        return len(level) >= 2
    first, middle, last = map(np.median, np.array_split(level, 3))
    noise = SIGMA_PER_MEDIAN_DEVIATION * np.median(np.abs(np.diff(level))) / np.sqrt(2)
    chance = _SIGNIFICANT * _MEDIAN_ERROR * noise * np.sqrt(6 / len(level))
    step = abs(middle - np.median(other))
    curved = abs((first + last) / 2 - middle) > max(limit * step, chance)
    return not curved and abs(first - last) <= max(_ONE_LEVEL * step, chance)
