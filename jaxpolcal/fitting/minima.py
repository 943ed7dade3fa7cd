"""Leads each channel out of a false minimum, and to the usual form of its answer."""

from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import or_one, where_leading, wrap_phase
from jaxpolcal.fitting.assumptions import nominal_diode
from jaxpolcal.fitting.attempt import Attempt, Start
from jaxpolcal.fitting.posing import MAX_ITERATIONS, first_fluxes
from jaxpolcal.fitting.starts import PHASE_OFFSETS, canonical_values, starting_values
from jaxpolcal.model.names import DIODE_POLARIZATION

Tree = TypeVar("Tree")

# A fit is in doubt if its χ² is above ν by more than the error of the noise's own estimate, chance,
# and a share of the turning polarization that is larger than any jitter's.
_NOISE_ERROR, _CHANCE, _UNEXPLAINED = 0.03, 4, 0.03
_EQUAL = 1e-3  # minima that differ by less χ², over χ²/ν, are the same in another guise
DECISIVE = 16  # and one that is 4σ better is told from the other
_SAME, _ROUNDING = 0.01, 1e-7  # σ, and radians, between values that are the same
_POOR, _WILD = 2, 10  # χ² for each value, and times the median channel's excess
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


def wild(attempt: Attempt) -> Bool[np.ndarray, " channels"]:
    """The channels that misfit far worse than the others, for the pulsar's strength."""
    fit, trusted = attempt.fit, attempt.channels.trusted
    if not trusted.any() or not attempt.plan.run.errors_known:
        return np.zeros(len(trusted), bool)
    values = attempt.data.values.sum(1)
    excess = np.nan_to_num((fit.chi_squared - values) / or_one(fit.power + values))
    return (fit.chi_squared > _POOR * values) & (excess > _WILD * np.median(excess[trusted]))


def misfit(attempt: Attempt, variance: np.ndarray | float = 1.0) -> Float[np.ndarray, " channels"]:
    """A measure by which fits with different weights can be compared: χ² where observations fit,
    and only its logarithm where they are far out."""
    fit, values = attempt.fit, attempt.data.values
    prior = np.sum(
        attempt.guess.prior_weight * (fit.values - attempt.guess.prior_mean) ** 2, axis=1
    )
    if attempt.plan.options.reject:
        scale = values * np.reshape(variance, (-1, 1))
        total = np.sum(scale * np.log1p(np.maximum(fit.misfit, 0) / or_one(scale)), axis=1)
    else:
        total = fit.misfit.sum(1)
    return np.nan_to_num(total + prior, nan=np.inf)


def _variance(attempt: Attempt) -> Float[np.ndarray, " channels"]:
    if attempt.plan.run.errors_known:
        return np.ones(len(attempt.fit.values))
    return np.nan_to_num(
        attempt.fit.chi_squared / np.maximum(attempt.guess.degrees_of_freedom, 1), nan=np.inf
    )


def restarted(start: Start, chosen: Bool[np.ndarray, " channels"], offset: float = 0.0) -> Start:
    """Those channels back at their first guess, for what the band now shares."""
    data, guess = start.data, start.guess
    values = starting_values(start.plan, data.problem, start.common, guess, offset)
    ones = np.ones(data.problem.levels.fit_flux.shape)
    weight = np.hstack([ones, *(part.weight for part in data.reduced)])
    return start.changed(
        values=where_leading(chosen, values, guess.values),
        flux=where_leading(chosen, first_fluxes(data.problem), guess.flux),
        weight=where_leading(chosen & guess.reweigh, weight, guess.weight),
    )


def retried(attempt: Attempt) -> tuple[Attempt, bool]:
    """Tries other values of φ where a fit is in doubt, and says whether any was better. If so, the
    evidence is out of date.

    The diode alone fits as well with φ turned by 90° and its own sign reversed, so the header's
    sign is kept unless the source is decisively against it.
    """
    improved = False
    for offset in PHASE_OFFSETS:
        if not (doubtful := in_doubt(attempt)).any():
            break
        other = (
            restarted(attempt, doubtful, offset)
            .changed(max_iterations=MAX_ITERATIONS * doubtful)
            .alone()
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
        attempt, improved = merged(attempt, other, better), improved or bool(better.any())
    return attempt, improved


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
        start = attempt.changed(
            values=where_leading(moved, values, fit.values), max_iterations=MAX_ITERATIONS * moved
        )
        other = start.alone()
        same = other.fit.converged & (
            other.fit.chi_squared <= fit.chi_squared * (1 + _EQUAL) + _EQUAL
        )
        attempt = merged(attempt, other, moved & same)
    return attempt
