"""The rotation measure, from its likelihood over all phases of the pulse.

    (Q + iU)[channel, phase] = amplitude[channel] · P[phase] · exp(2i RM λ²) + noise

The amplitudes are those of total intensity, and P is marginalized.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, signal
from scipy.special import logsumexp, softmax

from jaxpolcal.arrays import LIGHT, or_one
from jaxpolcal.pulses.fractions import Fractions
from jaxpolcal.pulses.scatter import scatter_of_slope, slope_levers
from jaxpolcal.pulses.window import Window

_DETECTED = np.log(100)  # the log Bayes factor against no polarization
_USUAL = 300.0  # rad/m². The prior is flat within this, and uniform in log |RM| beyond
_POINTS = 8  # of the search, from a peak to its first null
_GRID_ERROR = 0.1  # radians, from putting each λ² on the grid of an FFT
_PEAKS, _FINE, _ZOOMS = 6, 33, 16  # that are weighed; points across one; times that those close in
_RIVAL = 0.01  # the probability of another peak, and the power of a second component, worth naming
_DEPOLARIZED = 0.01


class Peak(NamedTuple):
    log_evidence: float
    measure: float  # rad/m²
    variance: float


class Rotation(NamedTuple):
    measure: float
    variance: float  # from the radiometer's noise
    of_scatter: float  # from any more that the channels' angles show
    levers: Float[np.ndarray, " channels"]  # what a radian in each channel adds to it
    notes: list[str]


class Faraday:
    """It is sought as far as half of the polarization survives in a channel of `width` MHz: about
    zero, and about any `headers`, since those channels may be the sums of finer ones."""

    def __init__(
        self, window: Window, fractions: Fractions, width: float, headers: Sequence[float]
    ):
        self.squared, self._fractions = (LIGHT / window.frequency) ** 2, fractions
        self._linear = fractions.white(window.stokes[:, 1] + 1j * window.stokes[:, 2])
        self._amplitudes, self._variance = window.expected, window.variance[:, 1:3].mean(1)
        self._say = window.expected**2 / self._variance
        self._noise = 1 / self._say.sum()
        self._offsets = self.squared - np.average(self.squared, weights=self._say)
        self._widths = 2 * self.squared * width / window.frequency
        self.limit = float(np.sqrt(3) / np.average(self._widths, weights=self._say))
        self._centres = [0.0, *{x for x in headers if abs(x) > self.limit / 2}]
        spread = np.sqrt(12 * np.average(self._offsets**2, weights=self._say))
        self.resolution = float(np.pi / spread) if spread else np.inf  # to the first null

    def _weighted(self, linear: np.ndarray) -> Complex[np.ndarray, "channels bins"]:
        return linear * (self._noise * self._amplitudes / self._variance)[:, None]

    def _profiles(self, linear: np.ndarray, measures: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.outer(measures, self._offsets)) @ self._weighted(linear)

    def spectrum(self, linear: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Rotation measures in order, and the polarized power at each, in σ²."""
        weighted = self._weighted(self._linear if linear is None else linear)
        patterns, measures, powers = self._fractions.for_search(self._noise), [], []
        step = _GRID_ERROR / self.limit
        size = fft.next_fast_len(int(_POINTS * np.pi / (step * self.resolution)) + 1)
        places, trials = np.rint(self._offsets / step).astype(int), fft.fftfreq(size, step / np.pi)
        inside = np.abs(trials) <= self.limit
        for centre in self._centres:
            power = np.zeros(size)
            for pattern in (weighted @ patterns).T * np.exp(-2j * centre * self._offsets):
                np.add.at(grid := np.zeros(size, complex), places % size, pattern)
                power += np.abs(fft.fft(grid)) ** 2
            measures.append(centre + trials[inside])
            powers.append(power[inside])
        order = np.argsort(np.concatenate(measures))
        return np.concatenate(measures)[order], np.concatenate(powers)[order]

    def _peaks(self, linear: np.ndarray) -> list[Peak]:
        """The likeliest first."""
        measures, power = self.spectrum(linear)
        score = np.r_[-np.inf, power / 2 + self._log_prior(measures), -np.inf]
        places = signal.find_peaks(score)[0]
        chosen: list[float] = []
        for measure in measures[places[np.argsort(-score[places])] - 1]:
            if all(abs(measure - x) > self.resolution for x in chosen):
                chosen.append(measure)
            if len(chosen) == _PEAKS:
                break
        return sorted((self._weighed(linear, x) for x in chosen), reverse=True)

    def _log_prior(self, measures: np.ndarray) -> np.ndarray:
        return -np.log(2 * np.log1p(self.limit / _USUAL) * (np.abs(measures) + _USUAL))

    def _weighed(self, linear: np.ndarray, centre: float) -> Peak:
        """The posterior within one peak, on a grid that closes in until it resolves that."""
        half = 0.75 * self.resolution
        for _ in range(_ZOOMS):
            measures, step = np.linspace(centre - half, centre + half, _FINE, retstep=True)
            each = self._fractions.log_bayes_factor(self._profiles(linear, measures), self._noise)
            weights = softmax(each := each + self._log_prior(measures))
            centre = weights @ measures
            if (variance := weights @ (measures - centre) ** 2) > step**2 / 2:
                break
            half = 4 * step
        return Peak(
            float(logsumexp(each) + np.log(step)), float(centre), max(variance, step**2 / 12)
        )

    def measured(self) -> Rotation | None:
        """None if no linear polarization is detected."""
        best, *others = self._peaks(self._linear)
        rest = logsumexp([-np.inf, *(x.log_evidence for x in others)])
        if best.log_evidence < _DETECTED:
            return None
        (profile,) = self._profiles(self._linear, np.array([best.measure]))
        pulse, _ = self._fractions.posterior(profile, self._noise)
        turned = np.exp(2j * best.measure * self._offsets)
        power = np.sum(np.abs(pulse) ** 2)
        angles = (self._linear @ pulse.conj() / turned).imag / or_one(2 * power * self._amplitudes)
        levers = slope_levers(self.squared, self._say)
        of_scatter = scatter_of_slope(levers, angles, 4 * power * self._say)

        notes = []
        if (rival := np.exp(rest - np.logaddexp(rest, best.log_evidence))) > _RIVAL:
            notes.append(f"a second peak, at RM {others[0].measure:.5g}, is {rival:.0%} likely")
        else:
            notes += self._second_component(np.outer(self._amplitudes * turned, profile), power)
        kept = np.average(np.sinc(best.measure * self._widths / np.pi), weights=self._say)
        if 1 - kept > _DEPOLARIZED:
            notes.append(
                f"this RM depolarizes the channels by {min(1 - kept, 1):.0%}, unless it was "
                "removed before they were averaged; L/I is not corrected for that"
            )
        return Rotation(best.measure, best.variance, of_scatter, levers, notes)

    def _second_component(self, model: np.ndarray, power: float) -> list[str]:
        second, *_ = self._peaks(left := self._linear - model)
        (profile,) = self._profiles(left, np.array([second.measure]))
        share = np.sum(np.abs(self._fractions.posterior(profile, self._noise)[0]) ** 2) / power
        if second.log_evidence < _DETECTED or share < _RIVAL:
            return []
        return [f"a second peak, at RM {second.measure:.5g}, is {share**0.5:.0%} as strong"]
