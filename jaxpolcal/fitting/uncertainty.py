"""Each channel's covariance, with the uncertainty of all that the band shares in it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes import lags, noise
from jaxpolcal.solver.band import Channels, covariance
from jaxpolcal.solver.problem import Effect
from jaxpolcal.solver.quadratic import invert

_NOISY = 2e-3  # of the states' moments: less noise than this changes no error by 0.1%
_MOSTLY_NOISE = 0.9  # of a track's power, beyond which its channel is as good as empty
_EXCESS = 3  # σ by which the band's residuals must exceed the radiometer's to be looked into
_NOISE_BIAS = 0.01  # what the estimate of the noise may itself be out by


class Uncertainty(NamedTuple):
    covariance: Float[np.ndarray, "channels p p"]
    effects: Float[np.ndarray, "effects rows"]  # the standard errors of the rotation and the lags
    shared: int  # how many parameters the band shares, counting each as far as the data set it


def uncertainty(attempt: Attempt) -> Uncertainty:
    """Noise in faint states and fluxes inflates the curvature H. With H₀ the curvature after
    that noise is taken out, and V the variance of the gradient, the covariance is H₀⁻¹ V H₀⁻¹."""
    (channels, denoised), directions = _with_and_without_noise(attempt), attempt.common.directions
    curves = attempt.curves.with_constants(attempt.drift_columns)
    variance = channels.curvature + directions.T @ _extra_variance(attempt) @ directions
    free = covariance(denoised, curves, variance)
    shared = float(np.sum(curves.precision == 0))

    errors = np.zeros(attempt.common.effects.shape)
    terms = [*attempt.sky.terms, *lags.lag_terms(attempt, attempt.lagging)]
    if terms:
        band, (design, precision) = attempt.band_for(curves), attempt.courses.design(terms)
        spread = invert(band.of_courses.on(design).with_prior(precision).curvature)
        shared += len(precision) - precision @ np.diagonal(spread)
        spread *= noise.scatter(attempt)[Effect.FLAT_ROTATION]
        slope = band.response_to(design)
        free += slope @ spread @ slope.swapaxes(1, 2)
        for effect, matrix in zip(Effect, attempt.courses.matrices):
            rows = matrix @ design[attempt.courses.places(effect)]
            errors[effect] = np.sqrt(np.abs(np.sum(rows @ spread * rows, axis=1)))
    total = directions @ free @ directions.T
    return Uncertainty((total + total.swapaxes(1, 2)) / 2, errors, round(shared))


def _with_and_without_noise(attempt: Attempt) -> tuple[Channels, Channels]:
    """Both at the very same values, or their stiff directions would leak into the weak ones."""
    fit, problem = attempt.fit, attempt.data.problem
    tracked = attempt.data.rows.track >= 0
    fluxes = np.hstack([term.fit_flux for term in problem.terms]) & tracked
    # Each fitted flux adds the power of one value of noise to the model.
    of_fluxes = np.sum(fluxes & (attempt.data.values * fit.weight > 0), axis=1) / or_one(fit.power)
    if not np.any(fit.noisiness + of_fluxes > _NOISY):
        return attempt.channels, attempt.channels
    once = np.minimum(attempt.guess.max_iterations, 1)
    start = attempt.changed(max_iterations=once, reweigh=np.zeros(len(once), bool))
    signal = 1 - np.minimum(np.nan_to_num(of_fluxes), _MOSTLY_NOISE)[:, None] * tracked
    without = start.changed(denoise=np.True_, weight=start.guess.weight * signal)
    return start.alone().channels, without.alone().channels


def _extra_variance(attempt: Attempt) -> Float[np.ndarray, "channels p p"]:
    """What self-noise and jitter add, if the band shows any."""
    fit, rows, good = attempt.fit, attempt.data.rows.track >= 0, attempt.channels.trusted
    weight = (fit.weight * (attempt.data.values > 0))[good][:, rows]
    if not attempt.plan.options.reject or not weight.any():
        return np.zeros(fit.curvature.shape)
    inner, values = (x[good][:, rows][weight > 0].sum() for x in (fit.inner, fit.inner_values))
    weighed_down = np.mean((weight > 0) & (weight < 1)) > _NOISE_BIAS
    if not weighed_down and inner < (1 + _NOISE_BIAS) * values + _EXCESS * np.sqrt(2 * values):
        return np.zeros(fit.curvature.shape)
    extra = attempt.data.residence.extra_variance(attempt.guess, attempt.common, fit.covariance)
    return np.nan_to_num(extra, posinf=0, neginf=0)
