"""Each channel's status."""

from typing import Any

import numpy as np

from jaxpolcal.fitting.plan import Plan
from jaxpolcal.model.names import DIODE_POLARIZATION
from jaxpolcal.observing.run import diode_rows, row_weights
from jaxpolcal.solution.statements import Assumption
from jaxpolcal.solution.status import LARGEST_ERROR, Status
from jaxpolcal.solver.problem import Fit, Problem

_DIODE_DETECTION = 5  # σ, which noise reaches in no channel of the widest band
_LEAST_POLARIZED = 0.5  # as in PSRCHIVE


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
    if plan.assumptions.include(Assumption.CANDLE_V, Assumption.ON_OFF_V):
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
        Status.DEPOLARIZED: (plan.aliased & (run.diode_polarization < _LEAST_POLARIZED))[channels],
    }
    return np.select(list(reasons.values()), list(reasons), Status.OK)


def status_after(plan: Plan, channels: slice, problem: Problem, fit: Fit) -> np.ndarray:
    jacobian = fit.mueller_jacobian.reshape(*fit.values.shape, 16)
    variance = np.einsum("cpk,cpq,cqk->ck", jacobian, fit.covariance, jacobian).max(1)
    degenerate = fit.undetermined.any(1) | (variance > (LARGEST_ERROR * fit.mueller[:, 0, 0]) ** 2)
    degenerate |= problem.degrees_of_freedom < (0 if plan.run.errors_known else 1)
    degenerate &= np.isfinite(fit.chi_squared)
    polarization = plan.run.diode_polarization[channels]
    if plan.run.named("diode") and not plan.feed:
        fitted = np.linalg.norm(fit.values[:, plan.index(DIODE_POLARIZATION)], axis=1)
        polarization = np.where(fit.converged & ~degenerate, fitted, polarization)
    depolarized = (polarization < _LEAST_POLARIZED) | (plan.suspect[channels] & ~fit.converged)
    before = status_before(plan, channels, problem)
    return np.select(
        [before != Status.OK, depolarized, degenerate, ~fit.converged],
        [before, Status.DEPOLARIZED, Status.DEGENERATE, Status.NOT_CONVERGED],
        Status.OK,
    )
