"""Leads each channel out of a false minimum, and to the usual form of its answer."""

from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxpolcal.arrays import or_one, where_leading, wrap_phase
from jaxpolcal.fitting.assumptions import nominal_diode
from jaxpolcal.fitting.attempt import AnyStart, Attempt
from jaxpolcal.fitting.posing import MAX_ITERATIONS, first_fluxes
from jaxpolcal.fitting.starts import (
    PHASE_OFFSETS,
    canonical_values,
    diode_amplitudes,
    starting_values,
)
from jaxpolcal.model import decompositions
from jaxpolcal.model.algebra import nearest_jones
from jaxpolcal.model.names import DIODE_POLARIZATION
from jaxpolcal.model.parameterizations import Phenomenological, phenomenological

Tree = TypeVar("Tree")

# A fit is in doubt if its χ² is above ν by more than the error of the noise's own estimate, chance,
# and a share of the turning polarization that is larger than any jitter's.
_NOISE_ERROR, _CHANCE, _UNEXPLAINED = 0.03, 4, 0.03
_EQUAL = 1e-3  # minima that differ by less χ², over χ²/ν, are the same in another guise
DECISIVE = 16  # and one that is 4σ better is told from the other
_SAME, _ROUNDING = 0.01, 1e-7  # σ, and radians, between values that are the same
_POOR, _FAR_WORSE = 2, 10  # χ² for each value, and times the median channel's excess
_NEIGHBOURS = 5  # channels, whose median outvotes two that are wrong
_FAR, _FAR_FOR_THE_BAND = 0.02, 8  # radians, and times the median channel's distance from them
_MOSTLY = 1 / 3  # of a channel's observations, which a false minimum could have had rejected


def in_doubt(attempt: Attempt) -> Bool[np.ndarray, " channels"]:
    """The channels that could be in a false minimum, which leaves a fair part of a pulsar's turning
    polarization unexplained. Fits without a pulsar are so cheap that they are always in doubt."""
    fit, problem, values = attempt.fit, attempt.data.problem, attempt.data.values
    tried = (attempt.guess.max_iterations > 1) & ~attempt.plan.suspect
    if not problem.tracks:
        return tried & bool(attempt.plan.run.angles and not attempt.plan.run.known)
    kept, turning = fit.weight > 0, np.zeros(len(tried))
    for track, rows in zip(problem.tracks, problem.slices[1:]):
        power = (fit.turning * kept)[:, rows] / 4
        steady = np.abs(np.sum(power * np.exp(2j * track.setting.angle), axis=1)) ** 2 / or_one(
            power.sum(1)
        )
        turning += power.sum(1) - (steady if track.template is None else 0)
    expected = np.sum(values * kept, axis=1)
    allowed = (
        (1 + _NOISE_ERROR) * expected + _CHANCE * np.sqrt(2 * expected) + _UNEXPLAINED * turning
    )
    sound = np.sum(fit.misfit * kept, axis=1) < allowed
    sound &= np.sum(~kept & (values > 0), axis=1) <= _MOSTLY * np.count_nonzero(values, axis=1)
    return tried & ~(fit.converged & sound)


def diverged(attempt: Attempt) -> Bool[np.ndarray, " channels"]:
    """The channels that misfit far worse than the others, for the pulsar's strength."""
    fit, trusted = attempt.fit, attempt.channels.trusted
    if not trusted.any() or not attempt.plan.run.errors_known:
        return np.zeros(len(trusted), bool)
    values = attempt.data.values.sum(1)
    excess = np.nan_to_num((fit.chi_squared - values) / or_one(fit.power + values))
    return (fit.chi_squared > _POOR * values) & (excess > _FAR_WORSE * np.median(excess[trusted]))


def misfit(attempt: Attempt, variance: np.ndarray | float = 1.0) -> Float[np.ndarray, " channels"]:
    """A measure by which fits with different weights can be compared: χ² where observations fit,
    and only its logarithm where they are far out."""
    fit, values = attempt.fit, attempt.data.values
    if attempt.plan.options.reject:
        scale = values * np.reshape(variance, (-1, 1))
        total = np.sum(scale * np.log1p(np.maximum(fit.misfit, 0) / or_one(scale)), axis=1)
    else:
        total = fit.misfit.sum(1)
    return np.nan_to_num(total + attempt.prior_chi_squared, nan=np.inf, posinf=np.inf)


def _variance(attempt: Attempt) -> Float[np.ndarray, " channels"]:
    if attempt.plan.run.errors_known:
        return np.ones(len(attempt.fit.values))
    return np.nan_to_num(
        attempt.fit.chi_squared / np.maximum(attempt.guess.degrees_of_freedom, 1), nan=np.inf
    )


def restarted(
    start: AnyStart,
    chosen: Bool[np.ndarray, " channels"],
    offset: float = 0.0,
    near: np.ndarray | None = None,
) -> AnyStart:
    """Those channels back at their first guess, for what the band now shares."""
    data, guess = start.data, start.guess
    values = starting_values(start.plan, data.problem, start.common, guess, offset, near)
    ones = np.ones(data.problem.levels.fit_flux.shape)
    weight = np.hstack([ones, *(part.weight for part in data.reduced)])
    return start.with_guess(
        values=where_leading(chosen, values, guess.values),
        flux=where_leading(chosen, first_fluxes(data.problem), guess.flux),
        weight=where_leading(chosen & guess.reweigh, weight, guess.weight),
    )


def with_diode_spared(start: AnyStart) -> AnyStart:
    """Until the backend's changes are known, a diode observation that strays is not rejected."""
    spared = start.data.rows.diode & start.plan.automatic
    return start.with_common(leeway=np.where(spared, np.inf, 1.0))


def with_diode_followed(start: AnyStart) -> AnyStart:
    """The backend changes as the diode shows it to."""
    data = start.data
    shown = diode_amplitudes(start.plan, data.problem, start.common, start.guess, data.rows)
    return with_diode_spared(start.with_amplitudes(shown))


def retried(attempt: Attempt) -> Attempt:
    """Tries other values of φ where a fit is in doubt. It is the same object if none is better.

    The diode alone fits as well with φ turned by 90° and its own sign reversed, so the header's
    sign is kept unless the source is decisively against it.
    """
    for offset in PHASE_OFFSETS:
        if not (doubtful := in_doubt(attempt)).any():
            break
        other = (
            restarted(attempt, doubtful, offset)
            .with_guess(max_iterations=MAX_ITERATIONS * doubtful)
            .fitted()
        )
        variance = np.minimum(_variance(attempt), _variance(other))
        before, after = misfit(attempt, variance), misfit(other, variance)
        margin = (
            _EQUAL
            * np.nan_to_num(before, posinf=0)
            / np.maximum(attempt.guess.degrees_of_freedom, 1)
        )
        margin *= np.where(_diode_reversed(other) & ~_diode_reversed(attempt), DECISIVE / _EQUAL, 1)
        finishes = other.fit.converged & ~attempt.fit.converged
        better = doubtful & np.where(finishes, after < before + margin, after < before - margin)
        attempt = merged(attempt, other, better)
    return attempt


def like_their_neighbours(attempt: Attempt) -> Attempt:
    """Channels whose feed is far from their neighbours' are started again from that, and keep the
    new answer unless it is decisively worse. It is the same object if none has changed."""
    good = np.flatnonzero(attempt.channels.trusted & attempt.fit.converged)
    if len(good) < _NEIGHBOURS or not attempt.plan.run.angles:
        return attempt
    before = _feeds(attempt)
    around = sliding_window_view(
        np.pad(before[good], [(_NEIGHBOURS // 2,) * 2, (0, 0)], "reflect"), _NEIGHBOURS, axis=0
    )
    usual = np.median(around, axis=2)[
        np.searchsorted(good, np.arange(len(before))).clip(max=len(good) - 1)
    ]
    apart = np.abs(before - usual).max(1)
    far = apart > max(_FAR, _FAR_FOR_THE_BAND * np.median(apart[good]))
    far &= (attempt.guess.max_iterations > 1) & ~attempt.plan.suspect
    if not far.any():
        return attempt
    near = phenomenological(Phenomenological._make([1 + 0 * apart, 0 * apart, 0 * apart, *usual.T]))
    other = (
        restarted(attempt, far, near=near).with_guess(max_iterations=MAX_ITERATIONS * far).fitted()
    )
    variance = np.minimum(_variance(attempt), _variance(other))
    as_good = misfit(other, variance) < misfit(attempt, variance) + DECISIVE * variance
    nearer = np.abs(_feeds(other) - usual).max(1) < apart / 2
    return merged(attempt, other, far & as_good & nearer & other.fit.converged)


def _feeds(attempt: Attempt) -> Float[np.ndarray, "channels 4"]:
    """The receptors' ellipticities and orientations."""
    with np.errstate(all="ignore"):  # flagged channels hold zeros
        return np.nan_to_num(
            decompositions.phenomenological(nearest_jones(attempt.fit.mueller))[:, 3:]
        )


def _diode_reversed(attempt: Attempt) -> Bool[np.ndarray, " channels"]:
    plan = attempt.plan
    if not plan.run.named("diode"):
        return np.zeros(len(attempt.fit.values), bool)
    return attempt.fit.values[:, plan.index(DIODE_POLARIZATION)] @ nominal_diode(plan.run) < 0


def merged(attempt: Attempt, other: Attempt, chosen: Bool[np.ndarray, " channels"]) -> Attempt:
    """`attempt`, with those channels taken from `other`."""
    if not chosen.any():
        return attempt

    def select(first: Tree, second: Tree) -> Tree:
        return jax.tree.map(lambda a, b: where_leading(chosen, a, b), first, second)

    guess = select(other.guess, attempt.guess)._replace(max_iterations=attempt.guess.max_iterations)
    return replace(attempt, guess=guess, fit=select(other.fit, attempt.fit))


def canonical(attempt: Attempt) -> Attempt:
    """The equivalent answer that is nearest an ideal feed."""
    plan, fit = attempt.plan, attempt.fit
    values = canonical_values(plan, fit)
    change = values - fit.values
    for column in plan.phases:  # a turn of 180° changes no derivative
        change[:, column] = wrap_phase(change[:, column])
    errors = np.sqrt(np.abs(np.diagonal(fit.covariance, axis1=1, axis2=2)))
    differs = np.abs(change) > _SAME * errors + _ROUNDING
    shared = ~attempt.guess.own & plan.directions.any(0)
    moved = fit.converged & differs.any(1) & ~(differs & shared).any(1)
    if moved.any():  # the covariance belongs to the parameters, so it has to follow them
        start = attempt.with_guess(
            values=where_leading(moved, values, fit.values), max_iterations=MAX_ITERATIONS * moved
        )
        other = start.fitted()
        same = other.fit.converged & (
            other.fit.chi_squared <= fit.chi_squared * (1 + _EQUAL) + _EQUAL
        )
        attempt = merged(attempt, other, moved & same)
    return attempt
