"""Each channel's covariance, for given amplitudes of the band's terms."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one, where_leading
from jaxpolcal.fitting import held
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.diagnosis import Diagnosis
from jaxpolcal.fitting.remarks import DIRECTIONS
from jaxpolcal.solver.quadratic import invert
from jaxpolcal.solver.step import Channels, Step

_NOISY = 2e-3  # of the states' moments: less noise than this changes no error by 0.1%
_MOSTLY_NOISE = 0.9  # of a track's power, beyond which its channel is as good as empty
_EXCESS = 3  # σ by which the band's residuals must exceed the radiometer's to be looked into
_OF_BAND = 1e-3  # of the mean curvature
_NOISE_BIAS = 0.01  # what the estimate of the noise may itself be out by


class Uncertainty(NamedTuple):
    own: Float[np.ndarray, "channels p p"]
    common: Float[np.ndarray, "channels p p"]  # the part that the channels have in common
    unit: Float[np.ndarray, "channels p p"]  # what a pattern adds for each χ² that the fit absorbed


def uncertainty(attempt: Attempt, diagnosis: Diagnosis) -> Uncertainty:
    """Noise in faint states and fluxes inflates the curvature H. With H₀ the curvature after
    that noise is taken out, and V the variance of the gradient, the covariance is H₀⁻¹ V H₀⁻¹."""
    (channels, denoised), directions = _with_and_without_noise(attempt), attempt.common.directions
    tracks = where_leading(attempt.quadratics.fitted, _tracked_curvature(attempt), 0)
    tracks, extra = (directions.T @ x @ directions for x in (tracks, _extra_variance(attempt)))
    own = Step(denoised, attempt.curves).covariance(channels.curvature + extra)
    unit = (
        _in_common(attempt, denoised, tracks * _relative_power(attempt)[:, None, None]) / DIRECTIONS
    )
    own, unit = (_symmetric(directions @ x @ directions.T) for x in (own, unit))
    widening = diagnosis.absorbed * bool(attempt.plan.options.reject)
    widening += DIRECTIONS * diagnosis.template_noise
    return Uncertainty(own, widening * unit + _symmetric(held.carried(attempt)), unit)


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
    own[:, attempt.plan.shared] = True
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
    fluxes = np.hstack([part.fit_flux for part in problem.parts]) & tracked
    # Each fitted flux adds the power of one value of noise to the model.
    of_fluxes = np.sum(fluxes & (attempt.data.values * fit.weight > 0), axis=1) / or_one(fit.power)
    if not np.any(fit.noisiness + of_fluxes > _NOISY):
        return attempt.channels, attempt.channels
    signal = 1 - np.minimum(np.nan_to_num(of_fluxes), _MOSTLY_NOISE)[:, None] * tracked
    without = attempt.with_common(denoise=np.True_).with_guess(weight=attempt.guess.weight * signal)
    return attempt.evaluated().channels, without.evaluated().channels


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
