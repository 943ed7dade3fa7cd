"""A Kalman smoother for a quantity that is measured on many nights. Its cost is linear in them.

    measurement = level + nightly scatter + noise

The level's slope wanders about zero, and keeps its value for about half a year. Between any two
nights the level may also step. The backward pass also gives the evidence for a step before
each night, and for each night being an outlier.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

ByNight: TypeAlias = Float[np.ndarray, " nights *batch"]

_MEMORY = 0.5  # years, of the slope


class Shock(NamedTuple):
    """A shock of size x would add x · score − x² · information / 2 to the log likelihood."""

    score: ByNight
    information: ByNight

    def log_bayes_factor(self, variance: float) -> ByNight:
        """For a Gaussian prior on its size."""
        gained = variance * self.information
        return (variance * self.score**2 / (1 + gained) - np.log1p(gained)) / 2


class Smoothed(NamedTuple):
    log_likelihood: Float[np.ndarray, "*batch"]
    level: ByNight
    variance: ByNight
    step: Shock
    outlier: Shock


def _transition(years: float) -> tuple[np.ndarray, np.ndarray]:
    """Of the level and its slope, and the covariance that is added for a slope of unit variance."""
    lapse = years / _MEMORY
    lost = -np.expm1(-lapse)
    level, across = max(2 * (lapse - lost) - lost**2, 0) * _MEMORY**2, lost**2 * _MEMORY
    added = [[level, across], [across, lost * (2 - lost)]]
    return np.array([[1, _MEMORY * lost], [0, 1 - lost]]), np.array(added)


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("ij...,j...->i...", matrix, vector)


def _carried(matrix: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    half = np.einsum("ij...,jk...->ik...", matrix, covariance)
    return np.einsum("ik...,lk...->il...", half, matrix)


def smooth(
    years: Float[np.ndarray, " nights"],
    values: ByNight,
    variances: ByNight,
    steps: Float[np.ndarray, " nights"],
    slope_variance: Float[np.ndarray, "*batch"],
) -> Smoothed:
    """A variance is infinite where there is no measurement, and includes the nightly scatter.

    `steps` has the variance of the step before each night. The first is that of the level about 0.
    """
    shape = np.broadcast_shapes(values.shape[1:], variances.shape[1:], slope_variance.shape)
    slope_variance, zero = np.broadcast_to(slope_variance, shape), np.zeros(shape)
    state, covariance = np.array([zero, zero]), np.array([[zero, zero], [zero, slope_variance]])
    log_likelihood, forward = zero.copy(), []
    for lapse, value, variance, step in zip(
        np.diff(years, prepend=years[0]), values, variances, steps
    ):
        transition, added = _transition(lapse)
        state = _times(transition, state)
        covariance = _carried(transition, covariance) + np.multiply.outer(added, slope_variance)
        covariance[0, 0] += step
        weight = 1 / (covariance[0, 0] + variance)
        innovation = np.where(weight > 0, value - state[0], 0)
        log_likelihood += (np.log(np.where(weight > 0, weight, 1)) - weight * innovation**2) / 2
        forward.append((transition, state[0], covariance[0], weight, innovation))
        gain = covariance[0] * weight
        state = state + gain * innovation
        covariance = covariance - gain[:, None] * covariance[:1]

    score, information, backward = np.zeros(state.shape), np.zeros(covariance.shape), []
    for transition, level, row, weight, innovation in reversed(forward):
        gain = row * weight
        own_score = weight * innovation - np.sum(gain * score, axis=0)
        own_information = weight + np.sum(gain * _times(information, gain), axis=0)
        score[0] += own_score
        information = _carried(np.array([[1 - gain[0], -gain[1]], [zero, zero + 1]]), information)
        information[0, 0] += weight
        level = level + np.sum(row * score, axis=0)
        variance = row[0] - np.sum(row * _times(information, row), axis=0)
        backward.append([level, variance, score[0], information[0, 0], own_score, own_information])
        score, information = _times(transition.T, score), _carried(transition.T, information)
    level, variance, *shocks = np.array(backward[::-1]).swapaxes(0, 1)
    return Smoothed(log_likelihood, level, np.abs(variance), Shock(*shocks[:2]), Shock(*shocks[2:]))
