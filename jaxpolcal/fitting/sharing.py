"""Brings the parameters that a response shares across the band near to their best."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxpolcal.arrays import where_leading
from jaxpolcal.fitting.attempt import Attempt, Start
from jaxpolcal.fitting.minima import misfit, restarted, retried
from jaxpolcal.model.algebra import nearest_jones
from jaxpolcal.solver.curves import no_curves
from jaxpolcal.solver.step import Step, step_from_here

_MAX_STEPS = 200  # a model that is nearly linear in them takes two, and a network a hundred
_FIRST_DAMPING, _EASED, _STIFFENED = 1e-8, 3, 4  # and the factors by which it changes
_NEAR = 0.01  # the χ² that a full step must promise, to be worth taking


def sharing(start: Start) -> Start:
    """The response's shared parameters start from the mean of their priors, or else from ideal."""
    plan, columns = start.plan, start.plan.shared_response
    values, mine = start.guess.values.copy(), start.guess.own.copy()
    known = plan.prior_weight[0, columns] > 0
    values[:, columns] = np.where(known, plan.prior_mean[0, columns], values[0, columns])
    mine[:, columns] = False
    return replace(
        start.with_guess(values=values, own=mine), curves=start.curves.with_constants(columns)
    )


def with_shared_fitted(start: Start, first_fit: Callable[[Start], Attempt]) -> Attempt:
    """From the better of two starts: that which is given, and the channels' own fits."""
    both = first_fit(start), first_fit(_from_channels(start, first_fit))
    good = start.guess.trusted
    return descended(min(both, key=lambda x: np.median(misfit(x)[good]) if good.any() else 0))


def _from_channels(start: Start, first_fit: Callable[[Start], Attempt]) -> Start:
    """Each channel fits the shared parameters by itself, and the band then pools those."""
    own, columns = start.guess.own.copy(), start.plan.shared_response
    own[:, columns] = True
    alone = first_fit(replace(start, curves=no_curves(*own.shape)).with_guess(own=own))
    if not start.data.rows.diode.any():  # φ has first to be found, and then made continuous
        alone = retried(alone)
        fitted = alone.channels.trusted & (alone.fit.mueller[:, 0, 0] > 0)
        near = where_leading(fitted, nearest_jones(alone.fit.mueller), np.eye(2))
        alone = restarted(alone, fitted, near=near).fitted()
    step = Step(alone.channels._replace(own=start.guess.own), start.curves)
    values = start.guess.values.copy()
    values[:, columns] = step.curves.at(step.best)[:, columns]
    return start.with_guess(values=start.plan.constrain(values))


def descended(attempt: Attempt) -> Attempt:
    """Levenberg–Marquardt on the band's χ², with the weights and the terms held."""
    if not attempt.plan.shared_response:
        return attempt
    reweigh, good, damping = attempt.guess.reweigh, attempt.channels.trusted, _FIRST_DAMPING
    attempt = attempt.with_guess(reweigh=np.zeros_like(reweigh))
    for _ in range(_MAX_STEPS):
        _, gradient, curvature, own, _ = attempt.channels
        step = step_from_here(gradient, curvature, own, good, attempt.plan.shared_response)
        least = attempt.fit.chi_squared[good].sum()
        move = step.shared.with_prior(damping * np.diagonal(step.shared.curvature)).best
        if not move @ step.shared.gradient > _NEAR * least / max(
            attempt.data.values[good].sum(), 1
        ):
            break
        followed = step.follow @ step.curves.at(move)[..., None]
        values = attempt.guess.values + followed[..., 0] @ attempt.common.directions.T
        trial = attempt.with_guess(values=values).fitted()
        if trial.fit.chi_squared[good].sum() < least:
            attempt, damping = trial, damping / _EASED
        else:
            damping *= _STIFFENED
    return attempt.with_guess(reweigh=reweigh)
