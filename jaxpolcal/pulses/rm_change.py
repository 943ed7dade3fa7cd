"""The change in RM since a template, which a match leaves in the feed as a turn about V.

That turn is counted from the feed's usual zero: θ0 = 0, or the diode's angle for circular feeds.
If the template has the same zero, the turn itself gives the RM. If not, only its slope does.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpolcal.arrays import LIGHT, differentiated
from jaxpolcal.pulses.scatter import scatter_of_slope, slope_levers, variance_between_channels
from jaxpolcal.solution.convert import convert
from jaxpolcal.solution.front_end import NAMES, FrontEnd, has_diode, transformed, values_of
from jaxpolcal.solution.kinds import Assumption
from jaxpolcal.solution.leakage import propagate
from jaxpolcal.solution.record import SkyRotation, columns_of
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import state, statements

_MODELS = "phenomenological", "algebraic", "bri00e19", "bri00e19iso", "van02eA1"
_OTHER_ZERO = np.radians(10)  # r.m.s., if the template has one
_USUAL_CHANGE = 1.0  # rad/m², the scale of a Cauchy prior
_LOG_ODDS = np.log(20)
_HARMLESS = 0.0025  # radians by which an error in RM may turn the feed: 0.5% in a Mueller matrix
_FEWEST = 4  # channels


class _Change(NamedTuple):
    log_evidence: float
    value: float
    variance: float
    log_evidence_of_none: float


def _fitted(squared: np.ndarray, angles: np.ndarray, weights: np.ndarray, zero: float) -> _Change:
    """`zero` is the prior variance of an angle that all channels share."""
    shared = zero / (1 + zero * weights.sum())

    def product(x: np.ndarray, y: np.ndarray) -> float:
        return weights @ (x * y) - shared * (weights @ x) * (weights @ y)

    variance = 1 / product(squared, squared)
    value = variance * product(squared, angles)
    none = -(product(angles, angles) + np.log1p(zero * weights.sum())) / 2
    scale = np.sqrt(_USUAL_CHANGE**2 + variance)
    prior = 1 / (np.pi * scale * (1 + (value / scale) ** 2))
    gain = value**2 / variance / 2 + np.log(np.sqrt(2 * np.pi * variance) * prior)
    return _Change(none + gain, value, variance, none)


def _turns(solution: Solution) -> tuple[np.ndarray, np.ndarray, float]:
    """In each solved channel, with its own variance; and the variance that they have in common."""
    move, slopes = differentiated(FrontEnd.of(solution).to_common_frame, values_of(solution))
    own = columns_of(solution, [name for name in NAMES if name in solution.names])
    slope, common = slopes[:, 1, : len(own)], solution.common_covariance
    whole, shared = (
        np.einsum("ci,cij,cj->c", slope, x[:, own][..., own], slope)[solution.valid]
        for x in (solution.covariance, 0 * solution.covariance if common is None else common)
    )
    angles = np.unwrap(move[solution.valid, 1], period=np.pi)
    return angles, np.maximum(whole - shared, whole / len(whole)), float(np.median(shared))


def with_rm_change(solution: Solution) -> Solution:
    """It goes from the feed to the sky if it is believed, and is well enough known."""
    matched = statements(solution, Assumption.TEMPLATE)
    if len(matched) != 1 or len(solution.tracked) != 1 or solution.model not in _MODELS:
        return solution
    if solution.valid.sum() < _FEWEST or (solution.receiver.circular and not has_diode(solution)):
        return solution
    angles, variance, common = _turns(convert(solution, "phenomenological"))
    if not np.all(variance > 0):  # the feed's angle was held
        return solution
    squared = (LIGHT / solution.frequency[solution.valid]) ** 2
    line = np.polynomial.Polynomial.fit(squared, angles, 1, w=variance**-0.5)
    left, angles = angles - line(squared), angles - np.pi * np.rint(line(0) / np.pi)
    ripple = variance_between_channels(left[None], 1 / variance[None], 2)
    weights = 1 / (variance + ripple)
    same, other = (_fitted(squared, angles, weights, x) for x in (common + ripple, _OTHER_ZERO**2))
    absolute = same.log_evidence > other.log_evidence
    best = same if absolute else other
    of_ripple = scatter_of_slope(slope_levers(squared, weights), left, 1 / variance)
    error = float(np.sqrt(best.variance + of_ripple * (not absolute)))
    none = np.logaddexp(same.log_evidence_of_none, other.log_evidence_of_none)
    known = absolute or error * squared.max() < _HARMLESS
    removed = known and best.log_evidence - none > _LOG_ODDS and solution.model == _MODELS[0]
    if removed:
        solution = _on_the_sky(solution, best.value, error)
    change = {"value": float(best.value), "error": error}
    change |= {"absolute": bool(absolute), "removed": bool(removed)}
    reported = state(Assumption.TEMPLATE, **matched[0].details, rm_change=change)
    each = statements(solution, *Assumption)
    return replace(solution, assumptions=[reported if x.kind is reported.kind else x for x in each])


def _on_the_sky(solution: Solution, change: float, error: float) -> Solution:
    angle, front_end = change * (LIGHT / solution.frequency) ** 2, FrontEnd.of(solution)
    moved = transformed(solution, lambda x: front_end.moved(x, 0 * x[..., 0], angle))
    times = np.unique(solution.spans)
    sky = solution.sky_rotation or SkyRotation(times, *np.zeros((4, len(times))))
    sky = sky._replace(
        rotation_measure=sky.rotation_measure + change,
        rotation_measure_error=np.hypot(sky.rotation_measure_error, error),
    )
    return replace(moved, sky_rotation=sky, profiles=solution.profiles, propagated=propagate(moved))
