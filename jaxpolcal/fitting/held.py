"""The errors of values that the fit holds: a stored feed's, and a candle's V."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.solution.advice import Grade
from jaxpolcal.solution.statements import Assumption, Finding, Statement, state
from jaxpolcal.solution.verdict import HEADLINES

_SIGNIFICANT = 4  # σ
_LEAST_POLARIZED = 0.01  # below which the effect on the response is under any usual error
_CIRCULAR_SHARE = 0.2  # of the linear polarization that noise after the feed gives a candle


def carried(attempt: Attempt) -> Float[np.ndarray, "channels p p"]:
    """Their covariance, and what it does to the values that were fitted beside them."""
    plan, fit = attempt.plan, attempt.fit
    held = np.count_nonzero(plan.directions, axis=1) == 0
    covariance = np.zeros(fit.curvature.shape)
    if plan.feed:
        names = [x for x in plan.feed.names if x in plan.names and x not in plan.options.hold]
        same = np.equal.outer(plan.names, plan.feed.names) & np.isin(plan.feed.names, names)
        covariance = same @ np.nan_to_num(plan.feed.covariance) @ same.T
    for candle, size in _polarized_candles(attempt).items():
        intensity, circular = plan.index([f"{candle}.I", f"{candle}.V"])
        covariance[:, circular, circular] = (_CIRCULAR_SHARE * size * fit.values[:, intensity]) ** 2
    covariance = np.nan_to_num(covariance) * np.outer(held, held)
    if not covariance.any():
        return covariance
    with np.errstate(invalid="ignore"):  # in channels that failed
        slope = np.nan_to_num(np.eye(len(held)) - fit.covariance @ fit.curvature)
    return slope @ covariance @ slope.swapaxes(1, 2)


def findings(attempt: Attempt) -> Iterator[Statement]:
    if size := max(_polarized_candles(attempt).values(), default=0):
        yield state(Finding.POLARIZED_NOISE, size=size, bias=_CIRCULAR_SHARE * size)
    feed = attempt.plan.feed
    if feed and (feed.grade or feed.beyond):
        verdict = HEADLINES[Grade(feed.grade)].lower()
        yield state(
            Finding.DOUBTFUL_FEED, verdict=verdict, grade=int(feed.grade), beyond=feed.beyond
        )


def _polarized_candles(attempt: Attempt) -> dict[str, float]:
    """Noise that enters after the feed is not polarized by it, so the fit polarizes the candle. Its
    Q and U can be measured, and show how far its V is likely to be from zero."""
    plan, fit, good = attempt.plan, attempt.fit, attempt.channels.trusted
    if not (plan.assumptions.include(Assumption.CANDLE_V) and plan.options.reject and good.any()):
        return {}
    found = {}
    for candle in plan.run.named("candle"):
        intensity, *linear = plan.index([f"{candle}.{stokes}" for stokes in "IQU"])
        seen = good & plan.observed[:, intensity] & (fit.values[:, intensity] > 0)
        if not seen.any():
            continue
        power = fit.values[seen, intensity] ** 2
        polarized = np.median(np.sum(fit.values[seen][:, linear] ** 2, axis=1) / power)
        noise = np.median(fit.covariance[seen][:, linear, linear].sum(1) / power)
        if polarized > max(_SIGNIFICANT * noise, _LEAST_POLARIZED**2):
            found[candle] = float(np.sqrt(polarized))
    return found
