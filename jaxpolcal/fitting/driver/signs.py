"""Signs that a header has the feed's handedness or the backend's conjugation wrong."""

import numpy as np

from jaxpolcal.fitting.assumptions import nominal_diode
from jaxpolcal.fitting.driver.search import Padding, Piece, search
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.posing import pose
from jaxpolcal.fitting.results import Fitted
from jaxpolcal.formats.headers import parse_header
from jaxpolcal.model.names import DIODE_POLARIZATION
from jaxpolcal.solution.statements import Finding, Statement, state
from jaxpolcal.solution.status import Status
from jaxpolcal.solver.problem import Problem

_POOR = 1.5  # χ²/ν, above which two more fits are worth their time
_FAR_BETTER = 4  # times less χ² in excess of ν, which jitter alone would never give
_SWAPPED, _CONJUGATED = np.array([1.0, -1, 1, -1]), np.array([1.0, 1, 1, -1])


def suspicions(plan: Plan, result: Fitted, padding: Padding) -> list[Statement]:
    """Findings of a wrong sign. A few channels of a poor fit are tried under each other sign."""
    run, solved = plan.run, result.status == Status.OK
    phase = -1 if parse_header(run.header).get("BE_PHASE") == -1 else 1
    hand = f"handedness (--set FD_HAND={-run.receiver.hand})"
    cross_phase = f"cross-phase (--set BE_PHASE={-phase})"
    if not run.inputs or not run.tracks:
        return []

    # The response can imitate some wrong signs exactly, and then it is the answer that is odd.
    if np.sum(np.sign(result.mueller[solved, 1, 1])) < 0:
        suspects = f"{hand} or {cross_phase}" if run.receiver.circular else hand
        return [state(Finding.SWAPPED_RECEPTORS, signs=suspects)]
    fitted = np.flatnonzero(np.isfinite(result.chi_squared) & (result.chi_squared > 0))
    excess = result.chi_squared / np.maximum(result.degrees_of_freedom, 1) - 1
    if len(fitted) and np.median(excess[fitted]) > _POOR - 1:
        size = padding.channels
        first = min(fitted[len(fitted) // 2], max(len(excess) - size, 0))
        channels = slice(first, min(first + size, len(excess)))
        problem, compared = (
            pose(plan, channels),
            np.isin(np.arange(len(excess)), fitted)[channels],
        )
        better = []
        for signs, name in ((_SWAPPED, hand), (_CONJUGATED, cross_phase)):
            (fit,) = search([Piece(plan, channels, _flipped(problem, signs))], padding)
            other = fit.chi_squared / np.maximum(problem.degrees_of_freedom, 1) - 1
            if _FAR_BETTER * np.median(other[compared]) < np.median(excess[channels][compared]):
                better.append(name)
        if better:
            return [state(Finding.BETTER_WITH_OTHER_SIGN, signs=" or ".join(better))]
    if run.named("diode"):
        diode = result.values[np.ix_(solved, plan.index(DIODE_POLARIZATION))]
        if np.sum(np.sign(diode @ nominal_diode(run))) < 0:
            return [state(Finding.REVERSED_DIODE, signs=hand)]
    return []


def _flipped(problem: Problem, signs: np.ndarray) -> Problem:
    """As if each measured Stokes parameter had been multiplied by its sign."""
    levels = problem.levels
    return problem._replace(
        levels=levels._replace(data=levels.data * signs, whitening=levels.whitening * signs),
        tracks=tuple(
            track._replace(whitening=track.whitening * signs)
            if track.weights is None
            else track._replace(data=track.data * signs[:, None])
            for track in problem.tracks
        ),
    )
