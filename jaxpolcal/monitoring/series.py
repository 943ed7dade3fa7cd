"""One quantity in every channel through a campaign, and how steady the data show it to be."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp, softmax

from jaxpolcal.arrays import evenly_spread
from jaxpolcal.monitoring.kalman import Smoothed, smooth
from jaxpolcal.parallel import without_warnings

# Each size has a half-Student prior with three degrees of freedom, as a term's has in a night.
_FACTORS = 2.0 ** np.arange(-2, 9)
_STUDENT = softmax(np.log(_FACTORS) - 2 * np.log1p(_FACTORS**2 / 3))
_DRIFT, _SCATTER = (x.reshape(-1, 1) for x in np.meshgrid(_FACTORS**2, _FACTORS**2))

_INDEPENDENT = 4  # the most channels that a band counts as, since their errors are partly shared
_SUB_BANDS, _SAMPLED = 8, 16  # in which changes are sought; channels that set the sizes
_STRAY = 5  # σ, beyond which one channel of one night loses weight


class Prior(NamedTuple):
    """Root mean square sizes."""

    part: Literal["feed", "diode", "strength"]  # of the receiver, which can change by itself
    drift: float  # in a year
    scatter: float  # from night to night
    step: float  # when the receiver is changed
    start: float = 1.0  # of the first night's value about zero
    faulty: float = 0.0  # the probability that the scatter has any size at all

    @property
    def of_sizes(self) -> Float[np.ndarray, " sizes"]:
        scatter = (1 - self.faulty) * _STUDENT + self.faulty / len(_FACTORS)
        return np.outer(scatter, _STUDENT).ravel()


class Gaussian(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray  # infinite where nothing is known

    def at(self, index: int) -> "Gaussian":
        return Gaussian(self.mean[index], self.variance[index])

    def widened(self, variance: np.ndarray | float) -> "Gaussian":
        return Gaussian(self.mean, self.variance + variance)

    def combined(self, other: "Gaussian") -> "Gaussian":
        share = self.variance / (self.variance + other.variance)
        change = np.where(share > 0, other.mean - self.mean, 0)
        return Gaussian(self.mean + share * change, self.variance * (1 - share))


class Pooled(NamedTuple):
    """Each is (nights, channels)."""

    level: Gaussian
    from_others: Gaussian  # a night's own value, as the other nights predict it
    scatter: float  # the variance from night to night
    drift: float  # the variance in a year


@dataclass(frozen=True, eq=False)
class Series:
    years: Float[np.ndarray, " nights"]
    values: Float[np.ndarray, "nights channels"]
    variances: Float[np.ndarray, "nights channels"]  # infinite where there is no measurement
    common: Float[np.ndarray, " nights"]  # the part of those that averaging does not reduce
    prior: Prior

    @cached_property
    def measured(self) -> Bool[np.ndarray, "nights channels"]:
        return np.isfinite(self.variances)

    def widened(self, variances: Float[np.ndarray, " nights"]) -> "Series":
        return replace(self, variances=self.variances + variances[:, None])

    def only(self, nights: np.ndarray) -> "Series":
        arrays = self.years, self.values, self.variances, self.common
        years, values, variances, common = (x[nights] for x in arrays)
        return Series(years, values, variances, common, self.prior)

    def in_sub_bands(self, count: int = _SUB_BANDS) -> "Series":
        """Medians, which interference does not move. Each channel's usual value is taken out
        first, so that flagging it changes nothing."""
        values, own = (
            np.where(self.measured, x, np.nan)
            for x in (self.values, np.maximum(self.variances - self.common[:, None], 0))
        )
        groups = np.array_split(np.arange(values.shape[1]), min(count, values.shape[1]))
        with without_warnings(), np.errstate(all="ignore"):
            values = values - np.nanmedian(values, axis=0, keepdims=True)
            medians = np.column_stack([np.nanmedian(values[:, k], axis=1) for k in groups])
            variances = np.column_stack([_variance_of_median(own[:, k]) for k in groups])
        variances = np.nan_to_num(variances + self.common[:, None], nan=np.inf, posinf=np.inf)
        return replace(self, values=medians, variances=variances)

    def for_every_size(self, steps: Float[np.ndarray, " nights"]) -> Smoothed:
        """Its arrays are (nights, sizes, channels), for each pair of drift and scatter."""
        variances = self.variances[:, None] + self.prior.scatter**2 * _SCATTER[None]
        return self._smoothed(self.values[:, None], variances, steps, self.prior.drift**2 * _DRIFT)

    def _smoothed(
        self, values: np.ndarray, variances: np.ndarray, steps: np.ndarray, drift: np.ndarray
    ) -> Smoothed:
        return smooth(self.years, values, variances, np.r_[self.prior.start**2, steps[1:]], drift)

    def summed(self, by_channel: Float[np.ndarray, "*n channels"]) -> Float[np.ndarray, "*n"]:
        """The band's log likelihood."""
        return by_channel.sum(-1) / max(self.measured.any(0).sum() / self._independent, 1)

    @cached_property
    def _independent(self) -> float:
        """How many channels the band counts as. It is one if they move together between nights."""
        values = np.where(self.measured, self.values, np.nan)[self.measured.any(1)]
        with without_warnings(), np.errstate(all="ignore"):
            moves = np.diff(values, axis=0)
            each, mean = np.nanmean(moves**2, axis=1), np.nanmean(moves, axis=1) ** 2
            return float(np.fmin(np.nanmedian(each) / np.nanmedian(mean), _INDEPENDENT))

    def log_posterior(self, smoothed: Smoothed) -> Float[np.ndarray, " sizes"]:
        joint = np.log(self.prior.of_sizes) + self.summed(smoothed.log_likelihood)
        return joint - logsumexp(joint)

    def pooled(self, steps: Float[np.ndarray, " nights"]) -> Pooled:
        """With the posterior mean variances, which allow for what the data cannot rule out."""
        counts = self.measured.sum(0)
        chosen = evenly_spread(np.flatnonzero(2 * counts >= counts.max()), _SAMPLED)
        sample = replace(self, values=self.values[:, chosen], variances=self.variances[:, chosen])
        weights = np.exp(sample.log_posterior(sample.for_every_size(steps)))
        drift, scatter = self.prior.drift**2 * weights @ _DRIFT, weights @ _SCATTER[:, 0]
        scatter = float(scatter * self.prior.scatter**2)

        variances = self.variances + scatter
        score, information = self._smoothed(self.values, variances, steps, drift).outlier
        with np.errstate(divide="ignore", invalid="ignore"):
            variances = variances * np.fmax(score**2 / information / _STRAY**2, 1)
            _, level, variance, _, own = self._smoothed(self.values, variances, steps, drift)
            others = Gaussian(
                np.where(self.measured, self.values - own.score / own.information, level),
                np.where(self.measured, np.abs(1 / own.information - variances), variance),
            )
        return Pooled(Gaussian(level, variance), others.widened(scatter), scatter, drift.item())


def _variance_of_median(variances: Float[np.ndarray, "nights k"]) -> Float[np.ndarray, " nights"]:
    count = np.isfinite(variances).sum(1)
    return np.nanmedian(variances, axis=1) / count * np.where(count > 2, np.pi / 2, 1)
