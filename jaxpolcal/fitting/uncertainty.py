"""Each channel's covariance, with the uncertainty of all that the band shares in it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one, where_leading
from jaxpolcal.fitting import held
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes import lags, noise
from jaxpolcal.fitting.checks.patterns import DIRECTIONS
from jaxpolcal.fitting.diagnosis import Diagnosis
from jaxpolcal.solver.band import Channels, covariance
from jaxpolcal.solver.problem import Effect
from jaxpolcal.solver.quadratic import invert

_NOISY = 2e-3  # of the states' moments: less noise than this changes no error by 0.1%
_MOSTLY_NOISE = 0.9  # of a track's power, beyond which its channel is as good as empty
_EXCESS = 3  # σ by which the band's residuals must exceed the radiometer's to be looked into
_OF_BAND = 1e-3  # of the mean curvature
_NOISE_BIAS = 0.01  # what the estimate of the noise may itself be out by


class Uncertainty(NamedTuple):
    covariance: Float[np.ndarray, "channels p p"]
    common: Float[np.ndarray, "channels p p"]  # the part of that which the channels have in common
    unit: Float[np.ndarray, "channels p p"]  # what a pattern adds for each χ² that the fit absorbed
    effects: Float[np.ndarray, "effects rows"]  # the standard errors of the rotation and the lags
    shared: int  # how many parameters the band shares, counting each as far as the data set it


def uncertainty(attempt: Attempt, diagnosis: Diagnosis) -> Uncertainty:
    """Noise in faint states and fluxes inflates the curvature H. With H₀ the curvature after
    that noise is taken out, and V the variance of the gradient, the covariance is H₀⁻¹ V H₀⁻¹."""
    (channels, denoised), directions = _with_and_without_noise(attempt), attempt.common.directions
    curves = attempt.curves.with_constants(attempt.drift_columns)
    tracks = where_leading(channels.fitted, _tracked_curvature(attempt), 0)
    tracks, extra = (directions.T @ x @ directions for x in (tracks, _extra_variance(attempt)))
    jitter = diagnosis.correlation * (tracks + extra)
    free = covariance(denoised, curves, channels.curvature + extra - jitter)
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
    unit = (
        _in_common(attempt, denoised, tracks * _relative_power(attempt)[:, None, None]) / DIRECTIONS
    )
    widening = (
        diagnosis.absorbed * bool(attempt.plan.options.reject)
        + DIRECTIONS * diagnosis.template_noise
    )
    common = _in_common(attempt, denoised, jitter) + widening * unit
    free, common, unit = (directions @ x @ directions.T for x in (free, common, unit))
    common = _symmetric(common + held.carried(attempt))
    return Uncertainty(_symmetric(free) + common, common, unit, errors, round(shared))


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.swapaxes(1, 2)) / 2


def _tracked_curvature(attempt: Attempt) -> Float[np.ndarray, "channels p p"]:
    return attempt.fit.of_tracks if attempt.plan.run.tracks else attempt.fit.curvature


def _relative_power(attempt: Attempt) -> Float[np.ndarray, " channels"]:
    """A pattern's χ² in each channel goes as the source's."""
    fit, good = attempt.fit, attempt.channels.trusted
    power = np.nan_to_num(
        np.sum((fit.turning * fit.weight)[:, attempt.data.rows.sky], axis=1), posinf=0
    )
    return power / or_one(power[good].sum() / max(good.sum(), 1))


def _in_common(attempt: Attempt, channels: Channels, variance: np.ndarray) -> np.ndarray:
    """The covariance from a gradient whose error is the same in every channel. What the band shares
    then does no better than one channel would, and neither does smoothing."""
    good = channels.trusted
    if not good.any() or not variance.any():
        return np.zeros(variance.shape)
    curvature, own = channels.curvature, channels.own.copy()
    own[:, attempt.drift_columns + attempt.plan.shared_response] = True
    mean = curvature[good].mean(0)
    if attempt.curves.stiffness.any():
        curvature, variance = (
            np.broadcast_to(x[good].mean(0), x.shape) for x in (curvature, variance)
        )
    else:  # a channel that lacks some observations still has the band's drift
        curvature = curvature + _OF_BAND * mean * ~(channels.own[:, None] | channels.own[..., None])
    inverse = invert(curvature * (own[:, None] & own[..., None]))
    return inverse @ variance @ inverse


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
