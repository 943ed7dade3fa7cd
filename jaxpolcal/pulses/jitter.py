"""Jitter, from the scatter of a pulsar's arrival times and of its shape."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import legendre
from scipy.special import logsumexp, softmax

from jaxpolcal.arrays import or_one

_HIGHEST_ORDER, _POINTS_PER_ORDER = 7, 4  # of the trend that an ephemeris leaves in a night
_STEP = 0.1  # between the logarithms of the variances that are tried
_FEWEST = 4  # pulses, from which a steady change of shape can be told from jitter
# Jitter moves a pulse about as far as it changes its shape. The logarithm of the ratio of those two
# variances has this standard deviation, and this limit.
_RATIO_SPREAD, _RATIO_LIMIT = 2.0, 7.0
_OTHER_NOISE = 0.05  # the probability that arrival times scatter for a reason that is not jitter


def without_steady_part(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Values (n, …) less their mean over the pulses, and as noisy as they were; if there are enough
    of them. A template's faults are steady, and move all arrival times alike."""
    total = or_one(weights.sum(0))
    moved = values - np.sum(weights * values, axis=0) / total
    moved /= np.sqrt(or_one(1 - weights / total))
    return np.where(np.sum(weights > 0, axis=0) >= _FEWEST, moved, values)


class Series(NamedTuple):
    """Measurements that should follow a smooth trend within each night."""

    values: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]
    seconds: Float[np.ndarray, " n"]  # of each one's integration
    time: Float[np.ndarray, " n"]
    night: Int[np.ndarray, " n"]

    @property
    def trials(self) -> Float[np.ndarray, " trials"]:
        """Variances of jitter in one second, from none to far more than any pulsar has."""
        usual = np.median(self.variance * self.seconds)
        return np.r_[0, usual * np.exp(np.arange(-4, 32, _STEP))]

    def log_likelihood(self, jitter: Float[np.ndarray, " trials"]) -> Float[np.ndarray, " trials"]:
        """With each night's trend marginalized."""
        total = np.zeros(len(jitter))
        for night in np.unique(self.night):
            own = Series(*(x[self.night == night] for x in self))
            trend, weight = own._trend(), 1 / (own.variance + jitter[:, None] / own.seconds)
            values = own.values - trend @ np.linalg.lstsq(trend, own.values)[0]
            curvature = np.einsum("tn,ni,nj->tij", weight, trend, trend, optimize=True)
            gradient = ((weight * values) @ trend)[..., None]
            explained = (gradient.mT @ np.linalg.solve(curvature, gradient))[:, 0, 0]
            total += np.log(weight).sum(1) - weight @ values**2 + explained
            total -= np.linalg.slogdet(curvature)[1]
        return total / 2

    def _trend(self) -> Float[np.ndarray, "n terms"]:
        """The polynomial that the Bayesian information criterion chooses."""
        count, span = len(self.time), np.ptp(self.time) or 1
        most = min(len(np.unique(self.time)) // _POINTS_PER_ORDER, _HIGHEST_ORDER)
        terms = legendre.legvander(2 * (self.time - self.time.min()) / span - 1, most)
        weight = 1 / np.sqrt(np.maximum(self.variance, np.median(self.variance)))
        white, basis = weight * self.values, np.linalg.qr(weight[:, None] * terms).Q
        left = white[:, None] - np.cumsum(basis * (white @ basis), axis=1)
        misfit = np.maximum(np.sum(left**2, axis=0), count / 2)
        order = np.argmin(count * np.log(misfit) + 2 * np.log(count) * np.arange(most + 1))
        return terms[:, : order + 1]


def _median(trials: np.ndarray, log_likelihood: np.ndarray) -> float:
    """Of the posterior. No jitter is as likely as any, and any is uniform in its logarithm."""
    prior = np.r_[0, np.full(len(trials) - 1, -np.log(max(len(trials) - 1, 1)))]
    return float(trials[np.searchsorted(softmax(log_likelihood + prior).cumsum(), 0.5)])


def _shape_given_lag(count: int) -> Float[np.ndarray, "trials trials"]:
    """The probability of each trial for the probes' jitter, given each for the lags'."""
    reach = round(_RATIO_LIMIT / _STEP)
    moves, trials = np.arange(-reach, reach + 1), np.arange(1, count)[:, None]
    weights = softmax(-((moves * _STEP / _RATIO_SPREAD) ** 2) / 2)
    found = np.zeros((count, count))
    np.add.at(found, (trials, np.clip(trials + moves, 0, count - 1)), weights)
    found[0, 0] = 1
    return found


def jitter_of(lags: Series, probes: Float[np.ndarray, "n 2"]) -> tuple[float, bool]:
    """Its variance in one second, and whether the lags scatter by more than that explains.

    The lags measure it best. But they also scatter if the ephemeris is poor, so they are believed
    only as far as the pulse's shape changes too. `probes` are such changes, as lags.
    """
    trials, weight = lags.trials, 1 / lags.variance[:, None] * np.ones(probes.shape)
    variance = lags.variance + trials[:, None] / lags.seconds
    power = np.sum(without_steady_part(probes, np.minimum(weight, np.median(weight))) ** 2, axis=1)
    of_shape = -(1 / variance @ power + probes.shape[1] * np.log(variance).sum(1)) / 2
    of_shape = logsumexp(of_shape[None], b=_shape_given_lag(len(trials)), axis=1)

    alone = lags.log_likelihood(trials)
    with_more = np.logaddexp.accumulate(alone[::-1])[::-1] + np.log(_OTHER_NOISE / len(trials))
    jitter = _median(trials, of_shape + np.logaddexp(alone, with_more))
    place = np.searchsorted(trials, jitter)
    return jitter, bool(with_more[place] > alone[place])


def scatter_of(series: Series, most: float) -> float:
    """The variance in one second that a series shows, up to the most that it could have."""
    trials = series.trials[series.trials <= most]
    return _median(trials, series.log_likelihood(trials))
