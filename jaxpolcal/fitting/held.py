"""The errors of values that the fit holds: a stored feed's, and a candle's V."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxpolcal.fitting.assumptions import is_off
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.solution.advice import Grade
from jaxpolcal.solution.statements import Assumption, Finding, Statement, state
from jaxpolcal.solution.verdict import HEADLINES

_SIGNIFICANT = 4  # σ
_LEAST_POLARIZED = 0.01  # below which the effect on the response is under any usual error
# Its V is taken to be this share of its linear polarization: for linear feeds, and for circular
# ones, whose amplifiers' imbalance goes into V. A share of the feed's leakage into V adds to that.
_OF_LINEAR, _OF_LEAKAGE = (0.2, 1.0), 0.25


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
        covariance[:, circular, circular] = (_bias(attempt, size) * fit.values[:, intensity]) ** 2
    covariance = np.nan_to_num(covariance) * np.outer(held, held) + _without_off_scan(attempt)
    if not covariance.any():
        return covariance
    with np.errstate(invalid="ignore"):  # in channels that failed
        slope = np.nan_to_num(np.eye(len(held)) - fit.covariance @ fit.curvature)
    return slope @ covariance @ slope.swapaxes(1, 2)


def findings(attempt: Attempt) -> Iterator[Statement]:
    if size := max(_polarized_candles(attempt).values(), default=0):
        yield state(Finding.POLARIZED_NOISE, size=size, bias=_bias(attempt, size))
    feed = attempt.plan.feed
    if feed and (feed.grade or feed.beyond):
        verdict = HEADLINES[Grade(feed.grade)].lower()
        yield state(
            Finding.DOUBTFUL_FEED, verdict=verdict, grade=int(feed.grade), beyond=feed.beyond
        )


def _bias(attempt: Attempt, size: float) -> float:
    """The likely V/I of a candle that has that much linear polarization."""
    circular, mueller = attempt.plan.run.receiver.circular, attempt.fit.mueller
    mueller = mueller[attempt.channels.trusted]
    leakage = np.median(np.abs(mueller[:, 0, 3] / mueller[:, 0, 0]))
    return float(np.hypot(_OF_LINEAR[circular] * size, _OF_LEAKAGE * leakage))


def _without_off_scan(attempt: Attempt) -> Float[np.ndarray, "channels p p"]:
    """A channel that is flagged beside the candle has its V held at zero, as with candle-v. The
    other channels show how wrong that is."""
    plan, fit = attempt.plan, attempt.fit
    covariance = np.zeros(fit.curvature.shape)
    for off in filter(is_off, plan.run.named("candle")):
        (column,) = plan.index([f"{off}.V"])
        seen, direction = plan.observed[:, column], plan.directions[:, column]
        if (known := fit.values[seen & attempt.channels.trusted, column]).size:
            covariance[~seen] += np.mean(known**2) * np.outer(direction, direction)
    return covariance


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
