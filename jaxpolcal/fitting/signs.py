"""Signs that a header has the feed's handedness or the backend's conjugation wrong."""

import numpy as np

from jaxpolcal.fitting.assumptions import nominal_diode, other_signs, reversing_signs
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.tracing import is_lost
from jaxpolcal.fitting.minima import (
    DECISIVE,
    in_doubt,
    misfit,
    restarted,
    retried,
    with_diode_followed,
)
from jaxpolcal.fitting.posing import MAX_ITERATIONS
from jaxpolcal.fitting.starts import PHASE_OFFSETS
from jaxpolcal.model.chain import LAG
from jaxpolcal.model.names import DIODE_POLARIZATION
from jaxpolcal.solution.advice import Grade
from jaxpolcal.solution.kinds import Assumption, Finding
from jaxpolcal.solution.statements import Statement, state
from jaxpolcal.solution.status import Status
from jaxpolcal.solver.problem import Problem

_POOR = 1.5  # χ²/ν, above which two more fits are worth their time
_FAR_BETTER = 4  # times less χ² in excess of ν, which jitter alone would never give
_TRIED = 8  # neighbouring channels, which the solver fits as one group
_CLEARLY_TURNING = 1e4  # χ² of a radian of rotation, at which its sense is beyond doubt
_FEW = 0.2  # of the channels
_SWAPPED, _CONJUGATED = np.array([1, -1, 1, -1], "f4"), np.array([1, 1, 1, -1], "f4")


def wrong_signs(attempt: Attempt, status: np.ndarray) -> tuple[Statement, ...]:
    plan, fit, solved = attempt.plan, attempt.fit, status == Status.OK
    run = plan.run
    if not run.inputs or not run.tracks:
        return ()
    # The response can imitate some wrong signs exactly, and then it is the answer that is odd.
    if np.sum(np.sign(fit.mueller[solved, 1, 1])) < 0:
        return (state(Finding.SWAPPED_RECEPTORS, signs=reversing_signs(run)),)
    if found := better_signs(attempt):
        return found
    if run.named("diode"):
        diode = fit.values[np.ix_(solved, plan.index(DIODE_POLARIZATION))]
        if np.sum(np.sign(diode @ nominal_diode(run))) < 0:
            return (state(Finding.REVERSED_DIODE, signs=other_signs(run)[0]),)
    return ()


def better_signs(attempt: Attempt) -> tuple[Statement, ...]:
    """A few channels of a poor fit are tried again under each other sign."""
    excess, run = _excess(attempt), attempt.plan.run
    fitted = np.flatnonzero((attempt.guess.max_iterations > 0) & np.isfinite(excess))
    if not (run.inputs and len(fitted) and np.median(excess[fitted]) > _POOR - 1):
        return ()
    if np.mean(in_doubt(attempt)[fitted]) < 0.5:  # jitter leaves far less than a wrong sign does
        return ()
    middle = fitted[len(fitted) // 2]
    tried = np.isin(np.arange(len(excess)), fitted[fitted // _TRIED == middle // _TRIED])

    def is_better(other: Attempt) -> bool:
        """A φ that winds can look somewhat like a reversed sign, but never all night."""
        far = _FAR_BETTER * np.median(_excess(other)[tried]) < np.median(excess[tried])
        return far and not is_lost(other)

    both = zip((_SWAPPED, _CONJUGATED), other_signs(run))
    better = [name for signs, name in both if is_better(_under(attempt, signs, tried))]
    return (state(Finding.BETTER_WITH_OTHER_SIGN, signs=" or ".join(better)),) if better else ()


def mirror_images(attempt: Attempt, status: np.ndarray) -> tuple[Statement, ...]:
    """With linear feeds, φ off by 90° reverses V and the sense in which the source turns. Only
    that sense tells the two apart, unless there is a diode, a quasar or a template."""
    run, fit, solved = attempt.plan.run, attempt.fit, status == Status.OK
    if (
        run.receiver.circular
        or run.named("diode")
        or run.known
        or attempt.plan.assumptions.include(Assumption.TEMPLATE)
    ):
        return ()
    variance = np.maximum(
        fit.chi_squared / np.maximum(attempt.guess.degrees_of_freedom, 1), run.errors_known
    )
    tried = solved & (fit.turning.sum(1) < _CLEARLY_TURNING * variance if run.tracks else True)
    ambiguous = np.zeros(len(solved), bool)
    for offset in PHASE_OFFSETS if tried.any() else ():
        other = (
            restarted(attempt, tried, offset)
            .with_guess(max_iterations=MAX_ITERATIONS * tried)
            .fitted()
        )
        reversed_v = np.sum(other.fit.mueller[:, 2:, 3] * fit.mueller[:, 2:, 3], axis=1) < 0
        as_good = misfit(other, variance) < misfit(attempt, variance) + DECISIVE * variance
        ambiguous |= tried & reversed_v & as_good
    if not ambiguous.any():
        return ()
    grade = Grade.NOT_USABLE if ambiguous.sum() > _FEW * solved.sum() else Grade.WITH_CARE
    return (state(Finding.MIRROR, count=int(ambiguous.sum()), grade=int(grade)),)


def _excess(attempt: Attempt) -> np.ndarray:
    """χ²/ν − 1 of each channel's median observation, which bursts do not move."""
    rows, values = attempt.data.rows.track >= 0, attempt.data.values
    ratio = np.ma.masked_where(values == 0, attempt.fit.misfit / np.maximum(values, 1))
    return np.ma.median(ratio[:, rows], axis=1).filled(np.nan) - 1


def _under(attempt: Attempt, signs: np.ndarray, tried: np.ndarray) -> Attempt:
    """The first fit of some channels as if each measured Stokes parameter had that sign. Of the
    band's terms only the lags are kept, since the rest were for the other sign."""
    start = attempt.for_problem(_flipped(attempt.data.problem, signs))
    start = with_diode_followed(start.with_common(amplitudes={LAG: attempt.amplitude(LAG)}))
    start = start.with_guess(max_iterations=MAX_ITERATIONS * tried)
    return retried(restarted(start, tried).fitted())


def _flipped(problem: Problem, signs: np.ndarray) -> Problem:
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
