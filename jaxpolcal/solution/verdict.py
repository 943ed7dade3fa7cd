"""Whether a solution is fit to use, in plain words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpolcal.solution.advice import ADVICE, FAULTS, FITTED, Figure, Grade, for_errors, for_misfit
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.misfit import POOR_FIT, reduced_chi_squared, rejected
from jaxpolcal.solution.record import SolutionRecord
from jaxpolcal.solution.response_error import response_error
from jaxpolcal.solution.statements import statements
from jaxpolcal.solution.status import Status

HEADLINES = {
    Grade.USABLE: "Usable",
    Grade.WITH_CARE: "Usable with care",
    Grade.NOT_USABLE: "Not usable",
}

# Thresholds for care, and for not using the solution at all. An error of 1% limits precise timing,
# and four times 3% is more than many sources' polarization.
ERROR_LIMITS = 0.01, 0.03
_FAILED = 0.2, 0.5  # of the channels that had data; more than interference usually takes, and most
_MISFIT = POOR_FIT, 100.0  # χ²/ν; the second is beyond any bright pulsar's jitter
# Of a source's observations: worth a look, and so many that the good could be taken for the bad.
_REJECTED = 0.1, 0.4
_EXPECTED = (Status.NO_DATA, Status.TRIMMED, Status.DEPOLARIZED, Status.FLAGGED, Status.NO_FEED)


class Concern(NamedTuple):
    grade: Grade
    finding: str
    remedy: str
    evidence: Figure | Finding | None  # a figure, or the finding whose trend shows it

    def __str__(self) -> str:
        return f"{self.finding} {self.remedy}"


class Verdict(NamedTuple):
    concerns: list[Concern]  # the gravest first
    response_error: float | None  # the median

    @property
    def grade(self) -> Grade:
        return max((concern.grade for concern in self.concerns), default=Grade.USABLE)

    @property
    def headline(self) -> str:
        return HEADLINES[self.grade]


def judge(solution: SolutionRecord) -> Verdict:
    errors = response_error(solution)
    errors = errors[np.isfinite(errors) & (errors > 0)]
    concerns = [
        *finding_concerns(solution),
        *_coverage(solution),
        *_precision(solution, errors),
        *_misfit(solution),
    ]
    concerns.sort(key=lambda concern: -concern.grade)
    return Verdict(concerns, float(np.median(errors)) if len(errors) else None)


def percent(fraction: float) -> str:
    """To two figures."""
    return f"{float(f'{100 * fraction:.2g}'):g}%"


def _grade(thresholds: tuple[float, float], value: float) -> Grade:
    return Grade(int(np.searchsorted(thresholds, value)))


def finding_concerns(solution: SolutionRecord) -> Iterator[Concern]:
    traced = {trend.finding for trend in solution.trends}
    for statement in statements(solution, *ADVICE):
        text, (grade, remedy, figure) = str(statement), ADVICE[statement.kind]
        text = text if text.startswith(solution.sources) else text[:1].upper() + text[1:]
        if bias := statement.details.get("bias"):
            text += f". That could bias the response by {percent(bias)}"
            grade = max(grade, _grade(ERROR_LIMITS, bias))
        grade = Grade(statement.details.get("grade", grade))
        if statement.kind in FAULTS:
            fitted = statement.details.get("fitted")
            remedy = f"{FITTED if fitted else 'Solve again, to have it fitted.'} {remedy}"
        evidence = Finding(statement.kind) if statement.kind in traced else figure
        yield Concern(grade, f"{text}.", remedy, evidence)
    if solution.model == "single":
        finding = "An ideal feed is assumed, so a real feed's leakage is not in these figures."
        yield Concern(
            Grade.WITH_CARE, finding, "Give solve --feed a solution from a long track.", None
        )


def _coverage(solution: SolutionRecord) -> Iterator[Concern]:
    tried = ~np.isin(solution.status, _EXPECTED) if solution.valid.any() else ~solution.valid
    failed = solution.status[tried & ~solution.valid]
    if grade := _grade(_FAILED, len(failed) / tried.sum()):
        names, tallies = np.unique(failed, return_counts=True)
        finding = f"{len(failed)} of the {tried.sum()} channels that had data were not solved."
        remedy = f"In most, {Status(names[tallies.argmax()]).reason}."
        yield Concern(grade, finding, remedy, Figure.ERRORS)


def _precision(solution: SolutionRecord, errors: np.ndarray) -> Iterator[Concern]:
    if not solution.valid.any():
        return
    if not len(errors):
        finding = "The file gives no error for the response."
        yield Concern(Grade.WITH_CARE, finding, "Check it on a known pulsar.", None)
    elif grade := _grade(ERROR_LIMITS, typical := float(np.median(errors))):
        finding = f"The response is uncertain by {percent(typical)} in a typical channel."
        yield Concern(grade, finding, for_errors(solution, typical), Figure.ERRORS)
    elif (poor := np.sum(errors > ERROR_LIMITS[1])) > _FAILED[0] * len(errors):
        finding = f"The response is uncertain by over {ERROR_LIMITS[1]:.0%} in {poor} channels."
        yield Concern(Grade.WITH_CARE, finding, for_errors(solution, typical), Figure.ERRORS)


def _misfit(solution: SolutionRecord) -> Iterator[Concern]:
    reduced, jitter = reduced_chi_squared(solution), statements(solution, Finding.JITTER)
    # Jitter whose size is known is in the errors, and has a note of its own.
    judged = np.isfinite(reduced).any() and not any("size" in x.details for x in jitter)
    if judged and (grade := _grade(_MISFIT, median := np.nanmedian(reduced))):
        grade = Grade(grade - bool(jitter))
        poor = f"χ²/ν is above {POOR_FIT:g} in {np.sum(reduced > POOR_FIT)} channel(s)"
        finding = f"The model does not fit to the noise: {poor}, with a median of {median:.3g}."
        yield Concern(grade, finding, for_misfit(solution), Figure.RESIDUALS)
    for name, (count, total) in rejected(solution).items():
        if level := _grade(_REJECTED, count / total):
            finding = f"{count / total:.0%} of the observations of {name} were rejected."
            remedy = "The report shows when and in which channels: look there for interference."
            yield Concern(Grade(level - 1), finding, remedy, Figure.RESIDUALS)
