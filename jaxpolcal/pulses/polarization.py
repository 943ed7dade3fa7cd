"""What is published of a pulse's polarization and flux density, with errors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize_scalar
from scipy.special import i0e, i1e
from scipy.stats import foldnorm

from jaxpolcal.arrays import LIGHT, or_one
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.algebra import ROTATIONS
from jaxpolcal.pulses.faraday import Faraday, Rotation
from jaxpolcal.pulses.fractions import Fractions
from jaxpolcal.pulses.scatter import scatter_of_slope, slope_levers, variance_between_channels
from jaxpolcal.pulses.window import Window

_STEEPEST = 30  # the largest spectral index that is tried. A burst may be no power law at all
_DEGREES = np.degrees(1)


class Quantity(NamedTuple):
    value: float
    variance: float  # from the radiometer's noise
    of_scatter: float  # from any more that the channels show
    # What it would gain by each element of a Mueller matrix near 1, on the sky in each channel.
    slopes: Float[np.ndarray, "channels 4 4"]


class Profile(NamedTuple):
    """The mean over the band, with position angles for one frequency."""

    stokes: Float[np.ndarray, "4 bins"]
    variance: Float[np.ndarray, "4"]  # of one bin
    frequency: float  # MHz
    turns: Float[np.ndarray, "channels 4 4"]  # from each channel's position angles to those


def band_profile(window: Window, measure: float) -> Profile:
    weights = window.band_weights
    frequency = float(weights @ window.frequency)
    turns = Receiver().projection(
        measure * ((LIGHT / window.frequency) ** 2 - (LIGHT / frequency) ** 2)
    )
    variance = weights**2 @ (turns**2 @ window.variance[..., None])[..., 0]
    return Profile(np.tensordot(weights, turns @ window.stokes, 1), variance, frequency, turns)


class Polarization:
    """`width` is that of a channel in MHz, and `headers` are the RMs that the files state.

    Attributes:
        rotation: None if no RM is detected. The profile then has the first header's.
    """

    def __init__(self, window: Window, width: float, headers: list[float], polarized: bool):
        self.window, self.polarized = window, polarized
        self.faraday: Faraday | None = None
        self.rotation: Rotation | None = None
        if polarized:
            self._fractions = Fractions(window)
            if np.count_nonzero(window.expected) > 1:
                self.faraday = Faraday(window, self._fractions, width, headers)
                self.rotation = self.faraday.measured()
        self.measure = self.rotation.measure if self.rotation else headers[0]
        self.profile = band_profile(window, self.measure)
        self._intensity = self.profile.stokes[0, window.on].sum()

    def quantities(self) -> dict[str, Quantity]:
        found = {"flux": self._flux()}
        if np.count_nonzero(self.window.expected) > 2:
            index = self._spectral_index()
            found |= {"spectral_index": index} if abs(index.value) < _STEEPEST - 1 else {}
        if not self.polarized:
            return found
        found |= self._circular()
        if self.rotation:
            found["rm"] = self._rotation_measure(self.rotation)
        if self.rotation or self.measure or not self.faraday:
            found |= self._linear()
        if self.rotation:
            found |= self._angles(found["position_angle"], found["rm"])
        return found

    def _of_profile(self, value: float, gradient: Float[np.ndarray, "4 bins"]) -> Quantity:
        """From its derivative in each bin of the mean profile."""
        window, profile = self.window, self.profile
        gradient = gradient * window.on
        squares = np.sum(gradient**2, axis=1) + gradient.sum(1) ** 2 / window.off.sum()
        share = window.band_weights * window.expected
        slopes = profile.turns.mT @ (gradient @ profile.stokes.T) @ profile.turns
        slopes *= (share / share.sum())[:, None, None]
        return Quantity(float(value), float(squares @ profile.variance), 0.0, slopes)

    def _fraction(self, total: float, **derivatives: np.ndarray) -> Quantity:
        """Of total intensity, given the derivatives of a sum over the pulse in Q, U or V."""
        fraction, zero = total / self._intensity, np.zeros(len(self.window.on))
        gradient = [zero - fraction, *(derivatives.get(name, zero) for name in "quv")]
        return self._of_profile(fraction, np.array(gradient) / self._intensity)

    def _flux(self) -> Quantity:
        bins = len(self.window.on)
        return self._of_profile(
            self._intensity / bins, np.outer(np.eye(4)[0], np.ones(bins)) / bins
        )

    def _posterior(self, values: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        scale = self.window.band_weights @ self.window.expected
        mean, variance = self._fractions.posterior(
            self._fractions.white(values) / scale, noise / scale**2, white=False
        )
        return scale * mean, scale**2 * variance

    def _circular(self) -> dict[str, Quantity]:
        """Noise would add to |V| in every bin, so that is the posterior mean of the true one."""
        values, fractions = self.profile.stokes[3], self._fractions
        mean, variance = self._posterior(values, self.profile.variance[3])
        sizes = foldnorm.mean(np.abs(mean) / np.sqrt(variance), scale=np.sqrt(variance))
        signs = fractions.spread(np.sign(mean))
        absolute = self._fraction(sizes @ fractions.widths, v=signs)
        return {
            "circular": self._fraction(values[self.window.on].sum(), v=np.ones(len(values))),
            "absolute_circular": absolute,
        }

    def _linear(self) -> dict[str, Quantity]:
        """L is the posterior mean too, which is that of a Rice distribution."""
        _, q, u, _ = self.profile.stokes
        mean, variance = self._posterior(q + 1j * u, self.profile.variance[1:3].mean())
        x = np.abs(mean) ** 2 / (4 * variance)
        sizes = np.sqrt(np.pi * variance / 2) * ((1 + 2 * x) * i0e(x) + 2 * x * i1e(x))
        along = self._fractions.spread(mean / sizes)
        total = np.sum((q + 1j * u)[self.window.on])
        turning = np.outer([0, -total.imag, total.real, 0], np.ones(len(q))) / abs(total) ** 2
        return {
            "linear": self._fraction(sizes @ self._fractions.widths, q=along.real, u=along.imag),
            "position_angle": self._of_profile(
                _DEGREES * np.angle(total) / 2, _DEGREES * turning / 2
            ),
        }

    def _rotation_measure(self, rotation: Rotation) -> Quantity:
        stokes = self.profile.stokes * self.window.on
        turning = -ROTATIONS[2] @ stokes
        slopes = turning @ stokes.T / np.sum(turning**2)
        slopes = self.profile.turns.mT @ slopes @ self.profile.turns
        return Quantity(*rotation[:3], rotation.levers[:, None, None] * slopes)

    def _angles(self, angle: Quantity, measure: Quantity) -> dict[str, Quantity]:
        """At the band's centre and at infinite frequency. Only at the mean λ² of the pulse would an
        error in RM leave it alone."""
        window = self.window
        mean = np.average(
            (LIGHT / window.frequency) ** 2, weights=window.band_weights * window.expected
        )
        centre, found = (LIGHT / self.profile.frequency) ** 2, {}
        for name, squared in [("position_angle", centre), ("intrinsic_angle", 0)]:
            value = angle.value + _DEGREES * measure.value * (squared - centre)
            lever = _DEGREES * (squared - mean)
            found[name] = Quantity(
                (value + 90) % 180 - 90,
                angle.variance + lever**2 * measure.variance,
                lever**2 * measure.of_scatter,
                angle.slopes + lever * measure.slopes,
            )
        return found

    def _spectral_index(self) -> Quantity:
        """Scintillation scatters the channels in proportion to their flux, and widens the error."""
        window, variance = self.window, self.window.amplitude_variance
        x, amplitudes = np.log(window.frequency / self.profile.frequency), window.amplitudes

        def power_law(index: float, weights: np.ndarray) -> np.ndarray:
            shape = np.exp(index * x)
            return shape * max((weights * shape) @ amplitudes, 0) / (weights @ shape**2)

        def misfit(index: float, weights: np.ndarray) -> float:
            return weights @ (amplitudes - power_law(index, weights)) ** 2

        weights = 1 / variance
        for _ in range(3):
            index = minimize_scalar(misfit, bounds=(-_STEEPEST, _STEEPEST), args=(weights,)).x
            model = or_one(power_law(index, weights))
            left = (amplitudes / model - 1)[None]
            excess = variance_between_channels(left, (model**2 / variance)[None], 2)
            weights = 1 / (variance + excess * model**2)
        levers = slope_levers(x, model**2 * weights)
        of_scatter = scatter_of_slope(levers, left[0], model**2 / variance)
        stokes = self.profile.stokes @ window.shape
        slopes = np.outer(np.eye(4)[0], stokes / stokes[0]) @ self.profile.turns
        own = levers**2 @ (variance / model**2)
        return Quantity(index, own, of_scatter, levers[:, None, None] * slopes)
