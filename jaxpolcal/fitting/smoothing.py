"""Smoothing inside the fit, so that channels too faint to be solved alone still contribute.

Each parameter is a curve across the band, plus a part of each channel's own.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.attempt import Attempt, Start
from jaxpolcal.fitting.flags import response_variance
from jaxpolcal.fitting.minima import restarted
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.posing import MAX_ITERATIONS
from jaxpolcal.model.names import BACKEND, DIODE_POLARIZATION
from jaxpolcal.solution.smoothing import FEWEST, TURNING_MODELS, unwrapped_phase
from jaxpolcal.solution.spectra import fit_spectra
from jaxpolcal.solution.status import Status
from jaxpolcal.solver.curves import no_curves

# An error in the Mueller matrix up to which a channel's own answer is a good place to linearize.
_LINEAR = 0.05
_WELL_KNOWN = 0.02  # a relative error that is small beside those of a faint band
_CONTRIBUTING = (Status.OK, Status.NO_PULSE, Status.DEGENERATE, Status.NOT_CONVERGED)
# On the variance of a calibrator's own part. Its noise is least scattered for an ideal feed, so any
# real prior would pull the feed there.
_UNTIED = 1e3
_VAGUE = 3.0  # a prior that is wider than any parameter's range, and keeps each estimate finite


def contributing(attempt: Attempt, status: np.ndarray) -> Bool[np.ndarray, " channels"]:
    """The channels whose data are sound, however faint; none if they are too few to smooth."""
    singular = ~attempt.fit.determined & (attempt.data.status == Status.OK)
    dead = singular & (status == Status.DEGENERATE) & (np.mean(singular) < 0.5)
    dead |= attempt.data.status == Status.DEGENERATE  # as the diode showed before the fit
    chosen = np.isin(status, _CONTRIBUTING) & ~dead
    enough = chosen.sum() >= FEWEST and np.ptp(attempt.plan.run.frequency[chosen]) > 0
    return chosen & enough


def is_inside(plan: Plan) -> bool:
    """Whether the plan is smoothed inside the fit, and not after it."""
    return plan.options.smooth and plan.response.name not in TURNING_MODELS


def is_faint(attempt: Attempt) -> bool:
    """Whether most channels know too little of their response to be linearized about it."""
    variance = response_variance(attempt.fit, attempt.fit.covariance)[attempt.guess.trusted]
    return bool(np.sum(variance > _LINEAR**2) > len(variance) / 2)


def near_the_truth(attempt: Attempt, chosen: Bool[np.ndarray, " channels"]) -> tuple[Attempt, bool]:
    """The fit with its poorly known channels back at an ideal feed, and whether there were any."""
    fit = attempt.fit
    known = response_variance(fit, fit.covariance) < _LINEAR**2
    poor = chosen & ~(fit.converged & fit.determined & known)
    if not poor.any():
        return attempt, False
    start = restarted(attempt, poor).with_guess(
        max_iterations=np.where(poor, 1, MAX_ITERATIONS) * chosen,
        trusted=chosen,
        reweigh=attempt.guess.reweigh & ~poor,
    )
    return start.fitted(), True


def _follows(plan: Plan, covariance: np.ndarray, free: np.ndarray) -> Bool[np.ndarray, " p"]:
    """The parameters that each channel knows well once others are given, the feed's coming first.

    The calibrators measure such combinations far better than a faint pulsar can. If they were held
    to a curve, their ripples and their noise would be pushed into what the pulsar has to measure.
    """
    feed = [name for name in plan.response.names if name.split(".")[-1] not in BACKEND]
    order = sorted(
        free, key=lambda k: (plan.names[k] not in feed, plan.names[k] not in DIODE_POLARIZATION)
    )
    left, given = covariance[:, order][..., order], []
    for k in range(len(order)):
        given.append(np.sqrt(np.median(np.abs(left[:, k, k]))))
        left = left - left[:, k, :, None] * left[:, k, None] / or_one(left[:, k, k, None, None])
    follows = np.zeros(len(plan.names), bool)
    follows[order] = np.array(given) < _WELL_KNOWN
    return follows


def with_curves(attempt: Attempt, chosen: Bool[np.ndarray, " channels"], faint: bool) -> Start:
    """Chooses how smooth each parameter is, from each channel's estimate about the present fit, and
    starts every channel from the result."""
    plan, channels = attempt.plan, attempt.channels
    free = np.flatnonzero(attempt.guess.own[chosen].all(0) & ~plan.spare)
    vague = np.zeros(channels.values.shape)
    size = np.maximum(np.abs(channels.values), 1)
    vague[:, free] = (_VAGUE * size[:, free]) ** -2
    covariance = channels.inverse(no_curves(len(chosen), len(plan.names))._replace(stiffness=vague))
    values = channels.values.copy()
    for column in plan.phases:
        error = np.sqrt(np.abs(covariance[chosen, column, column]))
        values[chosen, column] = unwrapped_phase(
            plan.run.frequency[chosen], values[chosen, column], error
        )
    estimates = values + (covariance @ channels.gradient[..., None])[..., 0]
    # A faint pulsar cannot show how rough a parameter is, so what it has to measure is smooth.
    rough = None
    if faint:
        rough = 1.0 * _follows(plan, (covariance / size[:, None] / size[..., None])[chosen], free)
        rough[len(plan.names) - 4 * len(plan.run.sources) :] *= _UNTIED
    spectra = fit_spectra(plan.run.frequency, estimates, covariance, chosen, free, rough)

    values[:, free] = spectra.values[:, free]
    held = np.nan_to_num(plan.offset) + values @ plan.directions.T
    start = attempt.with_guess(
        values=held,
        own=attempt.guess.own | np.isin(np.arange(len(plan.names)), free),
        max_iterations=MAX_ITERATIONS * chosen,
        trusted=chosen,
        reweigh=np.full(len(chosen), plan.options.reject),
    )
    if faint:  # its channels start far from where they will end, as before a first round
        start = replace(start, gain=np.nan)
    return replace(start, curves=spectra.curves.with_constants(plan.shared), curve=spectra.curve)
