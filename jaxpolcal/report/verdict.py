"""Whether a solution is fit to use, in plain words."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import WRONG_SIGNS, Finding, Kind, statements
from jaxpolcal.solution.status import Status
from jaxpolcal.solution.summary import POOR_FIT, reduced_chi_squared, rejected


class Grade(IntEnum):
    USABLE = 0
    WITH_CARE = 1
    NOT_USABLE = 2


_HEADLINES = {
    Grade.USABLE: "Usable",
    Grade.WITH_CARE: "Usable with care",
    Grade.NOT_USABLE: "Not usable",
}
# Thresholds for care, and for not using the solution at all.
_LEAKAGE = 0.01, 0.05  # 1% limits precise timing, and 5% is as much as many sources' polarization
_FAILED = 0.2, 0.5  # of the channels that had data; more than interference usually takes, and most
_MISFIT = POOR_FIT, 100.0  # χ²/ν; the second is beyond any bright pulsar's jitter
_REJECTED = 0.1  # of a source's observations: twice what bursts take on a bad night
_EXPECTED = (Status.NO_DATA, Status.TRIMMED, Status.DEPOLARIZED, Status.FLAGGED, Status.NO_FEED)
_CONSEQUENCES: dict[Kind, tuple[Grade, str]] = {
    **dict.fromkeys(WRONG_SIGNS, (Grade.NOT_USABLE, "Solve again with the card that is right.")),
    Finding.TURNING_BACKWARDS: (Grade.NOT_USABLE, "Solve again with the card that is right."),
    Finding.NOT_TURNING: (Grade.NOT_USABLE, "Check MOUNT, FD_MODE and PR_CORR, or use --template."),
    Finding.WRONG_CLOCK: (
        Grade.WITH_CARE,
        "The fit allows for it. Check STT_SMJD, RA and the site.",
    ),
    Finding.FLAT_ROTATION: (
        Grade.WITH_CARE,
        "The fit allows for it. Check MOUNT, FA_REQ, RA and DEC.",
    ),
    Finding.UNEXPLAINED: (Grade.WITH_CARE, "Look at the residuals below for when it occurs."),
    Finding.UNSETTLED: (Grade.WITH_CARE, "Give the model with --drift and --step."),
    Finding.FAINT: (Grade.WITH_CARE, "Solve again with --smooth."),
    Finding.SHORT_TRACK: (Grade.WITH_CARE, "Add more of the track."),
}


class Concern(NamedTuple):
    grade: Grade
    finding: str
    remedy: str


class Verdict(NamedTuple):
    grade: Grade
    headline: str
    leakage: np.ndarray | None  # medians of Q, U and V
    position_angle_error: float | None
    concerns: list[Concern]


def _grade(thresholds: tuple[float, float], value: float) -> Grade:
    return Grade(int(np.searchsorted(thresholds, value)))


def judge(solution: Solution) -> Verdict:
    leakage, angle = None, None
    concerns = _coverage(solution)
    try:
        if solution.valid.any() and np.nanmax(solution.covariance[solution.valid]) > 0:
            leakage = np.nanmedian(solution.leakage[solution.valid], axis=0)
            angle = float(np.nanmedian(solution.position_angle_error[solution.valid]))
    except CalibrationError:  # a user's model, whose code is not here
        pass
    if leakage is None:
        concerns.append(
            Concern(Grade.WITH_CARE, "The file gives no errors.", "Check it on a known pulsar.")
        )
    elif grade := _grade(_LEAKAGE, leakage.max()):
        smoothing = "" if solution.smoothed else "Solve again with --smooth, or "
        remedy = f"{smoothing}observe a brighter source, or through more parallactic angle."
        finding = f"Leakage of about {leakage.max():.1%} is left in each channel."
        concerns.append(Concern(grade, finding, remedy[0].upper() + remedy[1:]))
    concerns += _misfit(solution) + _circumstances(solution)
    concerns.sort(key=lambda concern: -concern.grade)
    grade = max((concern.grade for concern in concerns), default=Grade.USABLE)
    return Verdict(grade, _HEADLINES[grade], leakage, angle, concerns)


def _coverage(solution: Solution) -> list[Concern]:
    if not solution.valid.any():
        return [
            Concern(Grade.NOT_USABLE, "No channel was solved.", "The reasons are listed below.")
        ]
    tried = ~np.isin(solution.status, _EXPECTED)
    failed = solution.status[tried & ~solution.valid]
    if not (grade := _grade(_FAILED, len(failed) / tried.sum())):
        return []
    names, tallies = np.unique(failed, return_counts=True)
    finding = f"{len(failed)} of the {tried.sum()} channels that had data were not solved."
    return [Concern(grade, finding, f"In most, {Status(names[tallies.argmax()]).reason}.")]


def _misfit(solution: Solution) -> list[Concern]:
    reduced = reduced_chi_squared(solution)
    if not np.isfinite(reduced).any():
        return []
    if not (grade := _grade(_MISFIT, median := np.nanmedian(reduced))):
        return []
    # Errors already allow for the misfit if observations were weighed down for it.
    allowed = solution.residuals is not None and np.nanmedian(solution.residuals.weight) < 1
    remedy = (
        "If the residuals below show no pattern, it is the pulsar's own jitter, which the errors "
        "allow for. A pattern in time calls for --drift auto or --step."
        if allowed
        else "The errors are too small. Solve again with the default rejection and drift."
    )
    return [Concern(grade, f"The model does not fit to the noise: χ²/ν is {median:.3g}.", remedy)]


def _circumstances(solution: Solution) -> list[Concern]:
    concerns = []
    for name, (count, total) in rejected(solution).items():
        if count > _REJECTED * total:
            finding = f"{count / total:.0%} of the observations of {name} were rejected."
            concerns.append(
                Concern(Grade.WITH_CARE, finding, "Look below for a cause in time or frequency.")
            )
    for statement in statements(solution, *_CONSEQUENCES):
        text, (grade, remedy) = str(statement), _CONSEQUENCES[statement.kind]
        concerns.append(Concern(grade, f"{text[:1].upper()}{text[1:]}.", remedy))
    if solution.model == "single":
        finding = "An ideal feed is assumed, so a real feed's leakage is not in these figures."
        concerns.append(
            Concern(Grade.WITH_CARE, finding, "Use --feed with a solution from a long track.")
        )
    return concerns
