"""Each channel's status."""

from typing import Any

import numpy as np

from jaxpolcal.calibration.plan import Plan, stokes_names
from jaxpolcal.calibration.starts import row_weights
from jaxpolcal.fitting.problem import Fit, Problem
from jaxpolcal.observing.run import diode_rows
from jaxpolcal.solution import Status

_DIODE_DETECTION = 5  # σ
_LEAST_POLARIZED = 0.5
# An error this large in an element of the gain-free Mueller matrix leaves it unknown.
_LARGEST_ERROR = 0.25


def status_before(plan: Plan, channels: slice, problem: Problem) -> np.ndarray:
    """What rules a channel out before it is fitted."""
    run, levels = plan.run, problem.levels
    never: Any = np.zeros(len(problem.start), bool)
    usable = [np.any(term.whitening, (1, 2, 3)) for term in problem.tracks or [levels]]
    pulsed = [track.states > 0 for track in problem.tracks] or [~never]
    no_diode = no_candle = never
    if run.named("diode"):
        weight = row_weights(levels, diode_rows(levels))
        total = np.sum(weight * levels.data[..., 0], axis=1)
        no_diode = ~(total > _DIODE_DETECTION * np.sqrt(weight.sum(1)))
    if {"candle-v", "on-off-v"} & set(plan.assumptions.names):
        candles = plan.index([f"{candle}.I" for candle in run.named("candle")])
        no_candle = ~plan.observed(levels)[:, candles].any(1)
    frequency = run.frequency
    half_channel = run.channel_width / 2
    inside = np.minimum(frequency - frequency.min(), frequency.max() - frequency) + half_channel
    reasons = {
        Status.TRIMMED: inside[channels] < (plan.options.trim_edges or 0),
        Status.NO_DATA: ~np.any(usable, 0),
        Status.NO_FEED: np.isnan(plan.offset[channels]).any(1),
        Status.NO_PULSE: ~np.any(pulsed, 0),
        Status.NO_DIODE: no_diode,
        Status.NO_CANDLE: no_candle,
    }
    return np.select(list(reasons.values()), list(reasons), Status.OK)


def measured_polarization(plan: Plan, problem: Problem) -> np.ndarray:
    """Of the diode, before calibration; 1 where there is none."""
    if not plan.run.named("diode"):
        return np.ones(len(problem.start))
    weight, stokes = row_weights(problem.levels, diode_rows(problem.levels)), problem.levels.data
    total = np.sum(weight * stokes[..., 0], axis=1)
    polarized = np.sum(weight * np.linalg.norm(stokes[..., 1:], axis=-1), axis=1)
    return polarized / np.where(total > 0, total, np.nan)


def hopeless(plan: Plan, problem: Problem) -> np.ndarray:
    """Whether the diode looks so depolarized that a poor fit is no surprise."""
    return measured_polarization(plan, problem) < _LEAST_POLARIZED / 2


def status_after(plan: Plan, channels: slice, problem: Problem, fit: Fit) -> np.ndarray:
    jacobian = fit.mueller_jacobian.reshape(*fit.values.shape, 16)
    variance = np.einsum("cpk,cpq,cqk->ck", jacobian, fit.covariance, jacobian).max(1)
    degenerate = fit.undetermined.any(1) | (variance > (_LARGEST_ERROR * fit.mueller[:, 0, 0]) ** 2)
    degenerate |= problem.degrees_of_freedom < (0 if plan.run.errors_known else 1)
    degenerate &= np.isfinite(fit.chi_squared)
    polarization = measured_polarization(plan, problem)
    if plan.run.named("diode") and not plan.feed:
        fitted = np.linalg.norm(fit.values[:, plan.index(stokes_names("diode")[1:])], axis=1)
        polarization = np.where(fit.converged & ~degenerate, fitted, polarization)
    before = status_before(plan, channels, problem)
    return np.select(
        [before != Status.OK, polarization < _LEAST_POLARIZED, degenerate, ~fit.converged],
        [before, Status.DEPOLARIZED, Status.DEGENERATE, Status.NOT_CONVERGED],
        Status.OK,
    )


def aliased_edges(polarization: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The channels at each end of the band in which the diode's polarization falls away.

    `polarization` is NaN where it is not known. An edge counts as aliased if its outermost known
    channel is 10% below those a little further in. It reaches inwards for as long as the
    shortfall stands out from their scatter, and over at most a fifth of the band.
    """
    channels = len(polarization)
    aliased = np.zeros(channels, bool)
    reach = channels // 5
    for order in (np.arange(channels), np.arange(channels)[::-1]):
        edge, inner = (
            part[np.isfinite(polarization[part])]
            for part in (order[:reach], order[reach : reach + max(channels // 6, 2)])
        )
        if not len(edge) or not len(inner):
            continue
        level = np.median(polarization[inner])
        scatter = 1.5 * np.median(np.abs(polarization[inner] - level))
        low = level - polarization[edge] > 3 * np.maximum(scatter, error[edge])
        if polarization[edge[0]] < 0.9 * level:
            aliased[edge[np.logical_and.accumulate(low)]] = True
    return aliased
