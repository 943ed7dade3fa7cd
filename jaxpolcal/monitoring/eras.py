"""Finds when the receiver was changed, and the nights that are unlike those on both sides.

Both are shocks to a series, and each is judged by its Bayes factor, with the series' drift and
scatter marginalized. So a slow change is not taken for several steps, nor one bad night for two.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp, softmax

from jaxpolcal.monitoring.kalman import Shock
from jaxpolcal.monitoring.series import Series

_CHANGES_A_YEAR, _ODD_NIGHTS = 1.0, 0.02
_LOG_ODDS = np.log(20)  # above which either is believed
# A shock leaves a series alone, or has one of these sizes in units of its prior's step.
_SIZES, _SIZE_PRIOR = np.array([0, 0.03, 0.1, 0.3, 1, 3]), np.array([0.5, 0.1, 0.1, 0.1, 0.1, 0.1])
_LOOK_AHEAD = 2  # shocks. Of two large ones, the first gains little until the second is there
_CERTAIN = 0.99

Sizes = Mapping[str, float]  # the variance of a shock to each series


class Change(NamedTuple):
    night: int  # the first after it, most likely
    first: int  # the earliest and the latest night that could be
    last: int
    of_polarization: bool  # and not only of the diode's strength


class Eras(NamedTuple):
    changes: list[Change]
    outliers: dict[int, Sizes]
    possible: Mapping[str, np.ndarray] = {}  # the expected square of an unproven step at each night

    def number(self, night: int) -> int:
        return 1 + sum(change.night <= night for change in self.changes)

    def doubt(self, night: int) -> Change | None:
        """The change on whose either side a night could lie."""
        return next((x for x in self.changes if x.first <= night < x.last), None)


class _Evidence(NamedTuple):
    """For a shock at each night."""

    log_factor: Float[np.ndarray, " nights"]
    variance: Float[np.ndarray, " nights"]  # the likeliest


@lru_cache(maxsize=64)
def _evidence(series: Series, steps: frozenset, outliers: tuple) -> tuple[_Evidence, _Evidence]:
    """For one more step, and for one more outlier."""
    sizes = series.prior.step**2 * np.isin(np.arange(len(outliers)), list(steps))
    smoothed = series.widened(np.array(outliers)).for_every_size(sizes)
    posterior, variances = series.log_posterior(smoothed), (series.prior.step * _SIZES) ** 2

    def weighed(shock: Shock) -> _Evidence:
        each = [posterior[None] + series.summed(shock.log_bayes_factor(x)) for x in variances]
        joint = logsumexp(each, axis=2) + np.log(_SIZE_PRIOR)[:, None]
        return _Evidence(logsumexp(joint, axis=0), variances[joint.argmax(0)])

    return weighed(smoothed.step), weighed(smoothed.outlier)


@dataclass(frozen=True)
class _Model:
    series: Mapping[str, Series]
    trusted: Bool[np.ndarray, " nights"]
    steps: frozenset[int] = frozenset()  # every series may step at each
    outliers: Mapping[int, Sizes] = field(default_factory=dict)

    def _shocks(self, kind: int) -> dict[str, _Evidence]:
        def outliers(name: str) -> tuple[float, ...]:
            return tuple(self.outliers.get(k, {}).get(name, 0.0) for k in range(len(self.trusted)))

        each = self.series.items()
        return {name: _evidence(x, self.steps, outliers(name))[kind] for name, x in each}

    def evidence(self, part: str) -> Float[np.ndarray, " nights"]:
        """The log Bayes factor of a change in that part of the receiver."""
        shocks = self._shocks(0).items()
        found = [x.log_factor for name, x in shocks if self.series[name].prior.part == part]
        return sum(found, np.zeros(len(self.trusted)))

    def step_odds(self) -> Float[np.ndarray, " nights"]:
        """The log odds of a change just before each night. It may spare any of the parts."""
        evidence = [self.evidence(part) for part in ("feed", "diode", "strength")]
        odds = np.sum(np.logaddexp(evidence, 0) - np.log(2), axis=0)
        years = next(iter(self.series.values())).years
        with np.errstate(divide="ignore"):
            odds += np.log(_CHANGES_A_YEAR * np.diff(years, prepend=years[0]))
        odds[list(self.steps)] = -np.inf
        return odds

    def outlier_odds(self) -> Float[np.ndarray, " nights"]:
        """A trusted night is no outlier unless there are measurements on both sides of it."""
        odds = np.full(len(self.trusted), np.log(_ODD_NIGHTS))
        for name, x in self._shocks(1).items():
            seen = self.series[name].measured.sum(1) > 0
            at_an_end = (seen.cumsum() == 1) | (seen[::-1].cumsum()[::-1] == 1)
            odds += np.where(self.trusted & at_an_end, 0, x.log_factor)
        odds[list(self.outliers)] = -np.inf
        return odds

    def possible_steps(self) -> dict[str, Float[np.ndarray, " nights"]]:
        """A change that is not believed is not taken to be absent."""
        probability = softmax(np.r_[self.step_odds(), 0])[:-1]
        return {name: probability * x.variance for name, x in self._shocks(0).items()}

    def with_step(self, night: int) -> "_Model":
        return replace(self, steps=self.steps | {night})

    def without_step(self, night: int) -> "_Model":
        return replace(self, steps=self.steps - {night})

    def with_outliers(self, nights: np.ndarray) -> "_Model":
        shocks = self._shocks(1).items()
        found = {
            int(k): {name: x.variance[k] for name, x in shocks if x.variance[k]} for k in nights
        }
        return replace(self, outliers={**self.outliers, **found})


def _grown(model: _Model, with_steps: bool) -> _Model:
    """Adds the likeliest shocks in turn, and keeps as many as the evidence is highest for."""
    best, surplus, misses = model, 0.0, 0
    while misses <= _LOOK_AHEAD:
        steps, outliers = model.step_odds(), model.outlier_odds()
        step = logsumexp(steps) if with_steps else -np.inf
        if max(step, outliers.max()) == -np.inf:
            break
        if step >= outliers.max():
            model, surplus = model.with_step(int(steps.argmax())), surplus + step - _LOG_ODDS
        else:  # all the clear ones at once, but not a neighbour that one has made look odd
            beside = np.fmax(np.r_[outliers[1:], np.nan], np.r_[np.nan, outliers[:-1]])
            clear = ~(outliers < beside) & (outliers > max(step, _LOG_ODDS))
            nights = np.union1d(np.flatnonzero(clear), outliers.argmax())
            surplus += np.sum(outliers[nights] - _LOG_ODDS)
            model = model.with_outliers(nights)
        best, surplus, misses = (model, 0.0, 0) if surplus > 0 else (best, surplus, misses + 1)
    return best


def _placed(model: _Model, night: int) -> tuple[_Model, Change | None]:
    """A step is taken out, and put back where it most likely was, if it is still needed."""
    model = model.without_step(night)
    odds, nights = model.step_odds(), np.arange(len(model.trusted))
    era = np.searchsorted(sorted(model.steps), nights, side="right")
    odds[era != era[night]] = -np.inf
    if logsumexp(odds) < _LOG_ODDS:
        return model, None
    quantiles = np.searchsorted(softmax(odds).cumsum(), [0.5, 1 - _CERTAIN, _CERTAIN])
    median, first, last = quantiles.tolist()
    of_polarization = any(model.evidence(part)[median] > 0 for part in ("feed", "diode"))
    return model.with_step(median), Change(median, first, last, of_polarization)


def find_eras(
    series: Mapping[str, Series],
    trusted: Bool[np.ndarray, " nights"],
    given: Sequence[int] | None = None,
) -> Eras:
    """`given` has the first night after each change, if those are known."""
    model, changes = _Model(series, trusted), []
    if given is not None:
        model = replace(model, steps=frozenset(given))
        changes = [Change(k, k, k, True) for k in given]
    if not series:
        return Eras(changes, {})
    if given is None:
        model = _grown(model, with_steps=True)
        for night in sorted(model.steps):
            model, change = _placed(model, night)
            changes += [change] if change else []
    model = _grown(replace(model, outliers={}), with_steps=False)
    eras = Eras(changes, dict(model.outliers), model.possible_steps())
    _evidence.cache_clear()
    return eras
