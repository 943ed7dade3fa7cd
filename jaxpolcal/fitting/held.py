"""The errors of values that the fit holds: a stored feed's, a candle's V and a quasar's."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.assumptions import is_off
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.observing.noise import colouring
from jaxpolcal.solution.advice import Grade
from jaxpolcal.solution.kinds import Assumption, Finding
from jaxpolcal.solution.statements import Statement, state
from jaxpolcal.solution.verdict import HEADLINES

_SIGNIFICANT = 4  # σ
_QUASAR_WITHIN = 0.03, 0.3  # of its polarization: about what a table is good to, and far more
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
        names = [x for x in plan.feed.names if x in plan.names and x not in plan.held]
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
    yield from _of_quasar(attempt)
    feed = attempt.plan.feed
    if feed and (feed.grade or feed.beyond):
        verdict = HEADLINES[Grade(feed.grade)].lower()
        yield state(
            Finding.DOUBTFUL_FEED, verdict=verdict, grade=int(feed.grade), beyond=feed.beyond
        )


def _of_quasar(attempt: Attempt) -> Iterator[Statement]:
    """What is wrong with the size of its cross products is likely to be wrong with their phase."""
    run, good = attempt.plan.run, attempt.channels.trusted
    if not run.known or not good.any():
        return
    name = run.known.quasar.name
    if count := int(run.known.quasar.outside(run.frequency).sum()):
        yield state(Finding.QUASAR_RANGE, source=name, count=count)
    seen, model = (np.sum(x[good, 0, 2:] ** 2, 1) for x in (run.levels.data, attempt.fit.levels))
    noise = np.sum(colouring(run.levels.whitening)[good, 0, 2:] ** 2, (1, 2))
    ratios = np.nan_to_num((seen - noise) / or_one(model))
    ratio = float(np.sqrt(max(np.median(ratios), 0)))
    chance = _SIGNIFICANT * np.median(np.sqrt(np.nan_to_num(noise) / or_one(model) / len(model)))
    if (excess := abs(ratio - 1)) > max(_QUASAR_WITHIN[0], chance):
        grade = Grade.NOT_USABLE if excess > _QUASAR_WITHIN[1] else Grade.WITH_CARE
        yield state(
            Finding.QUASAR_MISMATCH, source=name, ratio=ratio, beyond=excess, grade=int(grade)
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
