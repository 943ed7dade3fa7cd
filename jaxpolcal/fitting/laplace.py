"""The evidence for a whole model, in Laplace's approximation.

A parameter that has no prior is given one that holds the information of a single measured value
(Kass & Wasserman 1995). It then costs ½ ln N, as in BIC, whatever its units.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.arrays import or_one, where_leading
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.evidence import Evidence
from jaxpolcal.fitting.marginal.posterior import Posterior


class Laplace(NamedTuple):
    """Each solved channel has an equal part of what belongs to the band."""

    log_evidence: Float[np.ndarray, " channels"]  # less a constant of the data
    held_by_priors: Float[np.ndarray, " channels"]  # how many of the parameters, in effect


def laplace(
    attempt: Attempt,
    evidence: Evidence,
    posterior: Posterior,
    free: Int[np.ndarray, " channels"],
    solved: Bool[np.ndarray, " channels"],
) -> Laplace:
    """`free` counts each channel's own parameters, its fluxes and states among them."""
    plan, band, channels = attempt.plan, evidence.band, max(solved.sum(), 1)
    # The priors' weights, in the free directions.
    weight = where_leading(solved, attempt.counted.prior_weight, 0) @ plan.directions**2
    own, shared = weight * attempt.guess.own, weight.sum(0)[attempt.curves.owner]
    measured = np.sum(attempt.data.values * (attempt.guess.weight > 0), axis=1)
    cost = np.log(or_one(measured)) / 2
    without_prior = free - np.count_nonzero(own * ~plan.spare, axis=1)
    each = _log_likelihood(attempt, measured) + _occam(band.inverse, own) - cost * without_prior

    of_band = _occam(band.shared_inverse, shared) + _of_terms(attempt, evidence, posterior)
    of_band -= np.sum(shared == 0) * np.log(max(measured[solved].sum(), 1)) / 2
    held = np.diagonal(band.covariance(), axis1=1, axis2=2) * weight
    smoothed = np.nan if attempt.curves.stiffness.any() else 0  # whose priors came from the data
    return Laplace(each + of_band / channels + smoothed, held[:, ~plan.spare].sum(1))


def _log_likelihood(attempt: Attempt, measured: np.ndarray) -> Float[np.ndarray, " channels"]:
    """With the priors. A weight under 1 says that the pulse's own shapes are noisier."""
    fit, guess = attempt.fit, attempt.guess
    kept = guess.weight > 0
    weighed = (guess.weight - 1) * fit.inner - fit.inner_values * np.log(or_one(guess.weight))
    chi_squared = np.sum((fit.misfit + weighed) * kept, axis=1) + attempt.prior_chi_squared
    if attempt.plan.run.errors_known:
        return -chi_squared / 2
    return -measured * np.log(chi_squared / or_one(measured)) / 2


def _occam(
    covariance: Float[np.ndarray, "*n p p"], weight: Float[np.ndarray, "*n p"]
) -> Float[np.ndarray, "*n"]:
    """ln of the posterior's volume over the prior's, in the parameters that have one."""
    root = np.sqrt(weight)
    ratio = covariance * root[..., None] * root[..., None, :]
    return np.linalg.slogdet(ratio + (weight == 0)[..., None] * np.eye(weight.shape[-1]))[1] / 2


def _of_terms(attempt: Attempt, evidence: Evidence, posterior: Posterior) -> float:
    """What marginalizing them adds to the log likelihood at their present amplitudes."""
    (gradient, curvature), present = evidence.likelihood.quadratic, evidence.present
    found = evidence.likelihood.log_evidence(posterior.components)
    found += sum(x.hurdle for x in posterior.components)
    found += sum(np.logaddexp(0, x.total) for x in posterior.absent)
    # Those are odds against there being no component at all.
    priors = [x.prior for x in attempt.model.families if x.name in evidence.likelihood.places]
    found += sum(np.log1p(-x.probability) for x in priors if not x.is_certain)
    return found - (gradient @ present - present @ curvature @ present / 2)
