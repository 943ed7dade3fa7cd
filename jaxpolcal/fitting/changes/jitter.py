"""What the pooled evidence shows of the pulsar's own noise."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.model.priors import Predicted
from jaxpolcal.model.term import is_constant, is_jitter, priors_of
from jaxpolcal.solver.evidence import Moments, Pooled
from jaxpolcal.solver.quadratic import invert
from jaxpolcal.solver.weights import FEWEST

_SIGNIFICANT = 3  # σ
_DISTINCT = 1e-3  # of an observation's information, that must be left beside what imitates it
_USUAL = 0.8  # the quantile that measures a scatter, which a few steps do not reach
_OF_QUANTILE = 2  # the error of its logarithm, times the root of the number of values

Sums = Float[np.ndarray, "terms n"]


def is_weighed_down(attempt: Attempt) -> bool:
    """Whether the channels by themselves find more than radiometer noise in the pulsars."""
    weight = attempt.fit.weight[attempt.channels.trusted][:, attempt.data.rows.sky]
    return bool(np.sum((weight > 0) & (weight < 1)) > weight.size / 2)


def shows_jitter(attempt: Attempt, pooled: Pooled) -> bool:
    """Whether the observations scatter in a way that no other term could follow."""
    terms = [x.term for x in attempt.model.space.values()]
    jitter = np.array([is_jitter(x) for x in terms])
    others = ~jitter & [not is_constant(x) or isinstance(priors_of(x)[0], Predicted) for x in terms]
    sky = attempt.data.rows.sky
    gradient, information = pooled.gradient.T[sky], pooled.information.transpose(2, 0, 1)[sky]
    coupling = information[:, jitter][..., others]
    slope = coupling @ invert(information[:, others][..., others], _DISTINCT**2)
    whole = np.diagonal(information, axis1=1, axis2=2)[:, jitter]
    left = whole - np.sum(slope * coupling, axis=2)
    pull = gradient[:, jitter] - (slope @ gradient[:, others, None])[..., 0]
    distinct = left > _DISTINCT * whole
    chi_squared, count = np.sum(distinct * pull**2 / or_one(left), axis=0), distinct.sum(0)
    return bool(np.any(chi_squared > count + _SIGNIFICANT * np.sqrt(2 * count)))


def between_channels(
    attempt: Attempt, pooled: Pooled, signal: Bool[np.ndarray, " rows"], jitters: bool
) -> float:
    """The variance of the pulse's changes from channel to channel, over what the weights say; 1
    unless it is surely more. Self-noise does that, and so does jitter that differs across the band.
    Either would pass for a delay, an ionosphere or each channel's own drift."""
    terms, rows = [x.term for x in attempt.model.space.values()], attempt.data.rows
    pulse = [is_jitter(x) and x.where == "pulse" for x in terms]
    order = rows.in_order(rows.sky & signal)
    if not any(pulse) or len(order) < FEWEST:
        return 1.0
    sums = np.stack([pooled.gradient, np.diagonal(pooled.information).T, *pooled.moments])
    gradient, weight, *moments = sums[:, pulse][..., order]
    slopes = _of_slopes(gradient, weight, Moments._make(moments))
    sure = jitters or slopes > np.exp(_SIGNIFICANT * _OF_QUANTILE / np.sqrt(len(order)))
    return max(_of_channels(gradient, weight, Moments._make(moments)), slopes * sure)


def _of_channels(gradient: Sums, weight: Sums, moments: Moments) -> float:
    """From the channels' scatter about their mean in each observation."""
    left = moments.chi_squared - gradient**2 / or_one(weight)
    freedom, share = np.maximum(moments.count - 1, 0), weight / or_one(weight.sum(1)[:, None])
    excess, chance = np.sum(share * (left - freedom), 1), np.sqrt(2 * np.sum(share**2 * freedom, 1))
    ratio = 1 + excess / or_one(np.sum(share * freedom, axis=1))
    return float(np.max(ratio, where=excess > _SIGNIFICANT * chance, initial=1))


def _of_slopes(gradient: Sums, weight: Sums, moments: Moments) -> float:
    """From the change in their slope across the band, from one observation to the next."""
    middle = moments.xw / or_one(weight)
    weight = moments.xxw - middle * moments.xw
    weight *= weight > _DISTINCT * moments.xxw
    slope = (moments.xg - middle * gradient) / or_one(weight)
    before, after = weight[:, :-1], weight[:, 1:]
    squares = np.diff(slope) ** 2 * before * after / or_one(before + after)
    return float(np.quantile(squares, _USUAL, axis=1).max() / special.chdtri(1, 1 - _USUAL))
