"""Finds a switched diode in a series of total power: its period, and when it runs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft

from jaxpolcal.observing.noise import SIGMA_PER_MEDIAN_DEVIATION
from jaxpolcal.observing.switching import find_switching

FEWEST_SAMPLES = 16  # in a cycle
_FEWEST_CYCLES = 3
_PADDING = 4  # of the Fourier transform, after which a peak is a parabola
_CANDIDATES = 3  # peaks that are tried, since the mains or a pulsar may be stronger
_DETECTION = 30  # times the median power nearby, which noise reaches once in a billion
_STATED_WITHIN = 0.01  # the fraction by which CAL_FREQ may be rounded
MOST_BINS = 128
_MOSTLY = 0.6  # of the cycles in its stretch; at twice a pulsar's rate, only half have a pulse
_OVERTONES = 0.03  # the least power in harmonics 2 and 3, over the first's; a square wave has 0.11
_FLAT = 0.05  # of the step, by which the high level may vary beyond the noise
NARROWEST = 1 / 8  # the duty cycle below which flat levels cannot be told from a pulsar's pulse
_DIM = 0.1, 5  # the share of the step, and σ, by which a cycle must fall short to be left out


class Cycles(NamedTuple):
    period: float  # seconds
    used: Bool[np.ndarray, " cycles"]  # counted from the start of the series

    @property
    def end(self) -> float:
        return self.period * (np.flatnonzero(self.used)[-1] + 1)

    def bins(self, interval: float) -> int:
        """As many as leave a sample of each cycle in each."""
        return min(int(self.period / interval), MOST_BINS)


def find_cycles(
    halves: Float[np.ndarray, "2 n"], interval: float, stated: float | None, narrow: bool
) -> Cycles | None:
    """From the power in each half of the band, which is NaN where it is not known.

    `stated` is CAL_FREQ, and `narrow` says that the diode is on for less than `NARROWEST`.
    """
    if np.isfinite(halves[0]).sum() < _FEWEST_CYCLES * FEWEST_SAMPLES:
        return None
    halves = np.nan_to_num(halves - np.nanmedian(halves, axis=1, keepdims=True))
    power = halves.sum(0)
    for rate in _candidates(power, interval, stated):
        # The stretch and the period each sharpen the other.
        if first := _running(power, interval, 1 / rate):
            start, stop = np.flatnonzero(first.used)[[0, -1]] + [0, 1]
            inside = power[int(start / rate / interval) : int(stop / rate / interval)]
            rate = _peak(*_spectrum(inside, interval), rate, rate / (stop - start))
            if cycles := _running(power, interval, 1 / rate):
                waves = [_folded(x, interval, cycles)[cycles.used].mean(0) for x in halves]
                if _is_a_diode(np.array(waves), narrow):
                    return cycles
    return None


def _spectrum(power: np.ndarray, interval: float) -> tuple[np.ndarray, np.ndarray]:
    size = fft.next_fast_len(_PADDING * len(power), real=True)
    ramp = np.linspace(-1, 1, len(power))
    level = power - power.mean() - ramp * (power @ ramp) / (ramp @ ramp)
    return fft.rfftfreq(size, interval), np.abs(fft.rfft(level, size)) ** 2


def _peak(rates: np.ndarray, spectrum: np.ndarray, near: float, within: float) -> float:
    index = np.flatnonzero(np.abs(rates[1:-1] - near) <= max(within, rates[1])) + 1
    if not len(index):
        return near
    k = index[spectrum[index].argmax()]
    left, top, right = np.sqrt(spectrum[k - 1 : k + 2])
    bend = 2 * top - left - right
    return rates[k] + rates[1] * (np.clip((right - left) / bend / 2, -1, 1) if bend > 0 else 0)


def _candidates(power: np.ndarray, interval: float, stated: float | None) -> Iterator[float]:
    """Rates in Hz: the stated one, and then the strongest that stand out from their neighbours."""
    rates, spectrum = _spectrum(power, interval)
    lowest, highest = _FEWEST_CYCLES / (len(power) * interval), 1 / (FEWEST_SAMPLES * interval)
    if stated and lowest <= stated <= highest:
        yield _peak(rates, spectrum, stated, _STATED_WITHIN * stated)
    left = np.where((rates >= lowest) & (rates <= highest * (1 + _STATED_WITHIN)), spectrum, 0)
    peaks = 1 + np.flatnonzero((left[1:-1] > left[:-2]) & (left[1:-1] >= left[2:]))
    for _ in range(_CANDIDATES):
        if not len(peaks):
            return
        k = peaks[left[peaks].argmax()]
        nearby = spectrum[max(k // 2, 1) : 2 * k + 16 * _PADDING]
        if left[k] > _DETECTION * np.median(nearby):
            yield _peak(rates, spectrum, rates[k], 0)
        peaks = peaks[np.abs(peaks - k) > k / 4]


def _folded(power: np.ndarray, interval: float, cycles: Cycles) -> Float[np.ndarray, "cycles bins"]:
    bins = cycles.bins(interval)
    size = len(cycles.used) * bins
    index = ((np.arange(len(power)) + 0.5) * interval / cycles.period * bins).astype(int)
    totals, counts = (np.bincount(index, x, size)[:size] for x in (power, None))
    table = (totals / np.maximum(counts, 1)).reshape(-1, bins)
    return table - table.mean(1, keepdims=True)


def _running(power: np.ndarray, interval: float, period: float) -> Cycles | None:
    """The stretch of cycles that best shows one wave, less any in which that is weak."""
    count = int(len(power) * interval / period + 1 / FEWEST_SAMPLES)
    if count < _FEWEST_CYCLES:
        return None
    used = np.ones(count, bool)
    table = _folded(power, interval, Cycles(period, used))
    for _ in range(4):
        wave = np.median(table[used], axis=0) if used.sum() < count else table.mean(0)
        if not wave.any():
            return None
        sizes = table @ wave / (wave @ wave)
        # The stretch whose cycles most exceed half of the step.
        total = np.r_[
            0, np.cumsum(np.minimum(sizes, 2 * sizes[used].max()) - np.mean(sizes[used]) / 2)
        ]
        stop = np.argmax(total - np.minimum.accumulate(total))
        used = (np.arange(count) >= total[: stop + 1].argmin()) & (np.arange(count) < stop)
        if used.sum() < _FEWEST_CYCLES:
            return None
    noise = SIGMA_PER_MEDIAN_DEVIATION * np.median(np.abs(np.diff(sizes[used]))) / np.sqrt(2)
    step = np.median(sizes[used])
    # Where the stretch ends, the diode may have run for part of a cycle, and noise blurs that end.
    blur = 1 + int((3 * noise / step) ** 2) if step > 0 else count
    used = np.convolve(np.pad(~used, blur), np.ones(2 * blur + 1), "valid") == 0
    used &= sizes > step - max(_DIM[0] * step, _DIM[1] * noise)
    enough = max(_FEWEST_CYCLES - 1, _MOSTLY * np.ptp(np.flatnonzero(used)) if used.any() else 0)
    return Cycles(period, used) if used.sum() >= enough else None


def _is_a_diode(waves: Float[np.ndarray, "2 bins"], narrow: bool) -> bool:
    """The mains is a sine. A pulsar is peaked or narrow; or else dispersion has spread it into
    a flat pulse, and then the halves of the band are high at different times."""
    wave = waves.sum(0)
    power = np.abs(fft.rfft(wave)) ** 2
    whole, *halves = (find_switching(x[None], three_phases=False) for x in (wave, *waves))
    if whole.fault or power[2:4].sum() < _OVERTONES * power[1]:
        return False
    high, low = wave[whole.high], wave[whole.low]
    if high.std() > _FLAT * (high.mean() - low.mean()) + 2 * low.std():
        return False
    if len(high) < NARROWEST / 2 * len(wave) and not narrow:  # its edges take the other half
        return False
    return all(x.fault or np.isin(whole.high, x.high).mean() > 0.7 for x in halves)
