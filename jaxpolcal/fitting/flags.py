"""Each channel's status."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one, where_leading
from jaxpolcal.fitting.assumptions import is_off
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.model.names import DIODE_POLARIZATION
from jaxpolcal.observing.edges import aliased_edges
from jaxpolcal.observing.reduction import Reduced
from jaxpolcal.observing.run import diode_rows, row_weights
from jaxpolcal.solution.kinds import Assumption
from jaxpolcal.solution.misfit import POOR_FIT
from jaxpolcal.solution.status import LARGEST_ERROR, Status
from jaxpolcal.solver.problem import Fit, Guess

_DIODE_DETECTION = 5  # σ, which noise reaches in no channel of the widest band
_ONE_RECEPTOR = 0.9999  # of the diode's power, beyond which the other is dead
_LEAST_POLARIZED = 0.5  # as in PSRCHIVE
# A channel is spoilt if it loses this share of its observations, or misfits this many times worse
# than the median of at least so many others.
_MOSTLY_REJECTED, _FAR_WORSE, _FEWEST_COMPARED = 1 / 3, 10, 4


class Counted(Protocol):
    @property
    def status(self) -> np.ndarray:
        """Each channel's, before the fit."""

    @property
    def values(self) -> np.ndarray:
        """How many each observation measures."""


def status_before(plan: Plan, reduced: Sequence[Reduced]) -> np.ndarray:
    """What rules a channel out before it is fitted."""
    run, levels = plan.run, plan.run.levels
    never: Any = np.zeros(len(run.frequency), bool)
    terms: list[Any] = [part.track for part in reduced] or [levels]
    usable = [np.any(term.whitening, (1, 2, 3)) for term in terms]
    pulsed = [part.detected for part in reduced] or [~never]
    no_diode = no_candle = dead = never
    if run.named("diode"):
        weight = row_weights(levels, diode_rows(levels))
        total, imbalance = np.einsum("cn,cni->ic", weight, levels.data[..., :2])
        dead = np.abs(imbalance) > _ONE_RECEPTOR * total
        no_diode = ~(total > _DIODE_DETECTION * np.sqrt(weight.sum(1)))
    if plan.assumptions.include(Assumption.CANDLE_V, Assumption.ON_OFF_V):
        candles = plan.index([f"{name}.I" for name in run.named("candle") if not is_off(name)])
        no_candle = ~plan.observed[:, candles].any(1)
    frequency = run.frequency
    inside = (
        np.minimum(frequency - frequency.min(), frequency.max() - frequency) + run.channel_width / 2
    )
    reasons = {
        Status.TRIMMED: inside < (plan.options.trim_edges or 0),
        Status.NO_DATA: ~np.any(usable, 0),
        Status.NO_FEED: np.isnan(plan.offset).any(1),
        Status.NO_DIODE: no_diode,
        Status.NO_CANDLE: no_candle,
        Status.DEGENERATE: dead,
        Status.DEPOLARIZED: plan.aliased & (run.diode_polarization < _LEAST_POLARIZED),
        Status.NO_PULSE: ~np.any(pulsed, 0),
    }
    return np.select(list(reasons.values()), list(reasons), Status.OK).astype(
        f"U{max(map(len, Status))}"
    )


def response_variance(
    fit: Fit, covariance: Float[np.ndarray, "channels p p"]
) -> Float[np.ndarray, " channels"]:
    """The largest variance of an element of the gain-free Mueller matrix."""
    count = fit.mueller_jacobian.shape[1]
    with np.errstate(all="ignore"):  # flagged channels hold zeros
        jacobian = fit.mueller_jacobian.reshape(-1, count, 16) / fit.mueller[:, :1, :1]
        return np.sum(jacobian * (covariance[:, :count, :count] @ jacobian), axis=1).max(1)


def band_status(
    plan: Plan, data: Counted, guess: Guess, fit: Fit, covariance: Float[np.ndarray, "channels p p"]
) -> np.ndarray:
    """Each channel's status after the fit, by itself and then beside the others."""
    status = _own_status(plan, data, guess, fit, covariance)
    if plan.run.named("diode") and plan.options.trim_edges is None:
        solved, (calibrated, error) = status == Status.OK, _calibrated_diode(plan, fit)
        # Amplifiers change the measured polarization, so any calibrated one is used instead.
        measured = np.where(status == Status.DEPOLARIZED, plan.run.diode_polarization, np.nan)
        polarization, error = np.where(solved, calibrated, measured), np.where(solved, error, 0)
        status[aliased_edges(polarization, error)] = Status.DEPOLARIZED
    if plan.options.reject:
        status[_spoilt(data, fit, status)] = Status.INTERFERENCE
    for inwards in (status, status[::-1]):
        # A poor fit that adjoins a depolarized edge is more of the same.
        edge = np.logical_and.accumulate(inwards != Status.OK)
        edge &= np.logical_or.accumulate(inwards == Status.DEPOLARIZED)
        poor = np.isin(inwards, [Status.INTERFERENCE, Status.NOT_CONVERGED])
        inwards[edge & poor] = Status.DEPOLARIZED
    return status


def _calibrated_diode(plan: Plan, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The degree of polarization of the diode as it was observed, even if a stored one is held in
    its place, and the error of that."""
    levels, index = plan.run.levels, plan.index(DIODE_POLARIZATION)
    weight = row_weights(levels, diode_rows(levels)) * fit.weight[:, : levels.data.shape[1]]
    with np.errstate(all="ignore"):  # flagged channels hold zeros
        paths = fit.paths[:, : weight.shape[1]].astype(float)
        paths = where_leading(np.abs(np.linalg.det(paths)) > 0, paths, np.eye(4))
        stokes = np.einsum(
            "cn,cni->ci", weight, np.linalg.solve(paths, levels.data[..., None])[..., 0]
        )
        noise = weight.sum(1) / np.einsum("cn,cn->c", weight, levels.data[..., 0]) ** 2
        variance = np.maximum(np.abs(fit.covariance[:, index, index]).max(1), noise)
        return np.linalg.norm(stokes[:, 1:], axis=1) / stokes[:, 0], np.sqrt(variance)


def _own_status(
    plan: Plan, data: Counted, guess: Guess, fit: Fit, covariance: np.ndarray
) -> np.ndarray:
    degenerate = ~fit.determined | (response_variance(fit, covariance) > LARGEST_ERROR**2)
    degenerate |= guess.degrees_of_freedom < (0 if plan.run.errors_known else 1)
    degenerate &= np.isfinite(fit.chi_squared)
    polarization = plan.run.diode_polarization
    if plan.run.named("diode") and not plan.feed:
        fitted = np.linalg.norm(fit.values[:, plan.index(DIODE_POLARIZATION)], axis=1)
        polarization = np.where(fit.converged & ~degenerate, fitted, polarization)
    depolarized = (polarization < _LEAST_POLARIZED) | (plan.suspect & ~fit.converged)
    return np.select(
        [guess.max_iterations == 0, depolarized, degenerate, ~fit.converged],
        [data.status, Status.DEPOLARIZED, Status.DEGENERATE, Status.NOT_CONVERGED],
        Status.OK,
    )


def _spoilt(data: Counted, fit: Fit, status: np.ndarray) -> np.ndarray:
    """Channels that are bad all night: too much is rejected, or the rest still fits far worse than
    in other channels, for the pulsar's strength."""
    tried, solved = np.isin(status, [Status.OK, Status.NOT_CONVERGED]), status == Status.OK
    measured, kept = data.values > 0, fit.weight > 0
    # An impulse is rejected in every channel, and says nothing against any one.
    impulsive = 2 * np.sum((measured & ~kept)[tried], axis=0) > max(tried.sum(), _FEWEST_COMPARED)
    judged = measured & ~(impulsive & (2 * impulsive.sum() < len(impulsive)))
    mostly = np.sum(judged & ~kept, axis=1) > _MOSTLY_REJECTED * judged.sum(1)
    if not fit.states or solved.sum() < _FEWEST_COMPARED:
        return tried & mostly
    with np.errstate(invalid="ignore"):
        chi_squared, values = (np.sum(x * kept, axis=1) for x in (fit.misfit, data.values))
        excess = (chi_squared - values) / or_one(fit.power)
    chi_squared, excess = (np.nan_to_num(x, nan=np.inf) for x in (chi_squared, excess))
    poor = (data.status == Status.OK) & (chi_squared > POOR_FIT * values)
    poor &= excess > _FAR_WORSE * max(np.median(excess[solved]), 0)
    # Errors that allow for the misfit can be so large that the channel seems degenerate.
    return (tried & (mostly | poor)) | (poor & (status == Status.DEGENERATE))
