"""Signs that a header has the feed's handedness or the backend's conjugation wrong."""

import numpy as np

from jaxpolcal.fitting.assumptions import nominal_diode
from jaxpolcal.fitting.driver.search import Layout, Piece, search
from jaxpolcal.fitting.plan import Plan, stokes_names
from jaxpolcal.fitting.results import Outcome
from jaxpolcal.formats.fits import parse_header
from jaxpolcal.solution.solution import Status
from jaxpolcal.solver.problem import Problem

_POOR = 1.5  # χ²/ν
_FAR_BETTER = 4  # times less χ² in excess of ν
_SWAPPED, _CONJUGATED = np.array([1.0, -1, 1, -1]), np.array([1.0, 1, 1, -1])


def suspicions(plan: Plan, outcome: Outcome, layout: Layout) -> list[str]:
    """Notes for the user. A poor fit is tried again in a few channels, under each other sign."""
    run, solved = plan.run, outcome.status == Status.OK
    phase = -1 if parse_header(run.header).get("BE_PHASE") == -1 else 1
    hand = f"handedness (--set FD_HAND={-run.receiver.hand})"
    cross_phase = f"cross-phase (--set BE_PHASE={-phase})"
    if not run.inputs or not run.tracks:
        return []

    # The response can imitate some wrong signs exactly, and then it is the answer that is odd.
    if np.sum(np.sign(outcome.mueller[solved, 1, 1])) < 0:
        other = f" or {cross_phase}" * run.receiver.circular
        return [f"the receptors come out swapped, so the data fit the opposite {hand}{other}"]
    fitted = np.flatnonzero(np.isfinite(outcome.chi_squared) & (outcome.chi_squared > 0))
    excess = outcome.chi_squared / np.maximum(outcome.degrees_of_freedom, 1) - 1
    if len(fitted) and np.median(excess[fitted]) > _POOR - 1:
        size = layout.channels
        first = min(fitted[len(fitted) // 2], max(len(excess) - size, 0))
        channels = slice(first, min(first + size, len(excess)))
        problem, compared = (
            plan.problem(channels),
            np.isin(np.arange(len(excess)), fitted)[channels],
        )
        better = []
        for signs, name in ((_SWAPPED, hand), (_CONJUGATED, cross_phase)):
            (fit,) = search([Piece(plan, channels, _flipped(problem, signs))], layout)
            other = fit.chi_squared / np.maximum(problem.degrees_of_freedom, 1) - 1
            if _FAR_BETTER * np.median(other[compared]) < np.median(excess[channels][compared]):
                better.append(name)
        if better:
            return [f"the fit is far better with the opposite {' or '.join(better)}"]
    if run.named("diode"):
        diode = outcome.values[np.ix_(solved, plan.index(stokes_names("diode")[1:]))]
        if np.sum(np.sign(diode @ nominal_diode(run))) < 0:
            return [
                "the diode's polarization comes out opposite to the header's, so the data fit the "
                f"opposite {hand}, unless FD_SANG or FD_XYPH is wrong"
            ]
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
