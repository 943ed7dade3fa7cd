"""A prior on a pulse's polarization: its total intensity, times a fraction that varies smoothly.

The fraction is a Gaussian process in pulse phase, whose size and scale are marginalized. So all of
a faint pulse adds up, and a bright one may jump between modes from one bin to the next.
"""

import numpy as np
from jaxtyping import Float, Inexact
from scipy.special import logsumexp, softmax

from jaxpolcal.pulses.window import Window

_MOST_BINS = 512  # on the pulse; more are added up
_SCALE_STEP = 3  # between the lengths that are tried, from the pulse's to half a bin
_SIZES = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.5])  # r.m.s. of one of Q/I, U/I and V/I
_FLOOR = 1e-3  # of the peak, so that a bin with no intensity is not held to no polarization
_SEARCHED, _TYPICAL = 24, 0.3  # patterns in a search, and the size that it takes


class Fractions:
    """Values are (…, bins) from `white`, and in units of the window's shape."""

    def __init__(self, window: Window):
        places, count = np.flatnonzero(window.on), len(window.on)
        each = -(-len(places) // _MOST_BINS)
        groups = np.unique(places // each, return_inverse=True)[1]
        self._sums = np.zeros((count, groups[-1] + 1))
        self._sums[places, groups] = 1 / np.sqrt(np.bincount(groups)[groups])
        self.widths = self._sums.sum(0)  # what a binned value counts for, in a sum over the pulse
        phase = (np.arange(count) @ self._sums) / self.widths / count
        apart = count * np.abs(np.sin(np.pi * (phase[:, None] - phase))) / np.pi
        shape = np.maximum(window.shape @ self._sums, _FLOOR * window.shape.max())
        # The baseline's error is common to all the bins, so their mean is noisier by this factor.
        factor = np.sqrt(1 + len(places) / window.off.sum())
        mean = np.outer(self.widths, self.widths) / len(places)
        self._whitening, self._colouring = (
            np.eye(len(shape)) + (x - 1) * mean for x in (1 / factor, factor)
        )
        self._patterns = []
        for length in len(places) / _SCALE_STEP ** np.arange(
            np.emath.logn(_SCALE_STEP, 6 * len(phase))
        ):
            covariance = np.outer(shape, shape) * np.exp(-0.5 * (apart / length) ** 2)
            powers, vectors = np.linalg.eigh(self._whitening @ covariance @ self._whitening)
            self._patterns.append((np.maximum(powers[::-1], 0), vectors[:, ::-1]))

    def white(self, values: Inexact[np.ndarray, "*n all"]) -> Inexact[np.ndarray, "*n bins"]:
        """The bins on the pulse, with independent noise that is as large as it was."""
        return values @ self._sums @ self._whitening

    def spread(self, values: Inexact[np.ndarray, " bins"]) -> Inexact[np.ndarray, " all"]:
        """Each value in all the bins that it stands for."""
        return (self._sums > 0) @ values

    def for_search(self, noise: float) -> Float[np.ndarray, "bins k"]:
        """A few patterns, whose power is nearly twice the log likelihood."""
        powers, vectors = self._patterns[min(2, len(self._patterns) - 1)]
        signal = _TYPICAL**2 * powers[:_SEARCHED]
        return vectors[:, :_SEARCHED] * np.sqrt(signal / (signal + noise) / noise)

    def _each(self, values: np.ndarray, noise: float) -> tuple[np.ndarray, list[np.ndarray]]:
        """The log Bayes factors (…, scales, sizes); and each pattern's share of signal."""
        parts, factors, shares = 1 + np.iscomplexobj(values), [], []
        for powers, vectors in self._patterns:
            ratio = np.outer(powers, _SIZES**2) / noise
            shares.append(ratio / (1 + ratio))
            power = np.abs(values @ vectors) ** 2 / noise
            factors.append((power @ shares[-1] - parts * np.log1p(ratio).sum(0)) / 2)
        return np.stack(factors, axis=-2), shares

    def log_bayes_factor(self, values: np.ndarray, noise: float) -> np.ndarray:
        """Against no polarization. `noise` is the variance of a value's real part."""
        factors, _ = self._each(values, noise)
        return logsumexp(factors, axis=(-2, -1)) - np.log(len(self._patterns) * len(_SIZES))

    def posterior(
        self, values: np.ndarray, noise: float, white: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean in each bin, and the variance of its real part."""
        factors, shares = self._each(values, noise)
        mean, variance = 0 * values, np.zeros(len(values))
        for (_, vectors), share, weights in zip(self._patterns, shares, softmax(factors)):
            shown = vectors if white else self._colouring @ vectors
            mean += shown @ ((share @ weights) * (values @ vectors))
            variance += noise * shown**2 @ (share @ weights)
        return mean, variance
