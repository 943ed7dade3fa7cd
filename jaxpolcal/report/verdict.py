"""Whether a solution is fit to use, in plain words."""

from typing import NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.solution.solution import Solution, Status
from jaxpolcal.solution.summary import POOR_FIT, reduced_chi_squared, rejected

# Thresholds for care, and for not using the solution at all.
_LEAKAGE = 0.01, 0.05
_FAILED = 0.2, 0.5  # of the channels that had data to fit
_MISFIT = POOR_FIT, 100.0
_REJECTED = 0.1
_HEADLINES = ("Usable", "Usable with care", "Not usable")
_EXPECTED = (Status.NO_DATA, Status.TRIMMED, Status.DEPOLARIZED, Status.FLAGGED, Status.NO_FEED)


class Concern(NamedTuple):
    level: int  # an index into the headlines
    finding: str
    remedy: str


class Verdict(NamedTuple):
    level: int
    headline: str
    leakage: np.ndarray | None  # medians of Q, U and V
    position_angle_error: float | None
    concerns: list[Concern]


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
        concerns.append(Concern(1, "The file gives no errors.", "Check it on a known pulsar."))
    elif level := int(np.searchsorted(_LEAKAGE, leakage.max())):
        smoothing = "" if solution.smoothed else "Solve again with --smooth, or "
        remedy = f"{smoothing}observe a brighter source, or through more parallactic angle."
        finding = f"Leakage of about {leakage.max():.1%} is left in each channel."
        concerns.append(Concern(level, finding, remedy[0].upper() + remedy[1:]))
    concerns += _misfit(solution) + _circumstances(solution)
    concerns.sort(key=lambda concern: -concern.level)
    level = max((concern.level for concern in concerns), default=0)
    return Verdict(level, _HEADLINES[level], leakage, angle, concerns)


def _coverage(solution: Solution) -> list[Concern]:
    if not solution.valid.any():
        return [Concern(2, "No channel was solved.", "The reasons are listed below.")]
    tried = ~np.isin(solution.status, _EXPECTED)
    failed = solution.status[tried & ~solution.valid]
    if not (level := int(np.searchsorted(_FAILED, len(failed) / tried.sum()))):
        return []
    names, tallies = np.unique(failed, return_counts=True)
    finding = f"{len(failed)} of the {tried.sum()} channels that had data were not solved."
    return [Concern(level, finding, f"In most, {Status(names[tallies.argmax()]).reason}.")]


def _misfit(solution: Solution) -> list[Concern]:
    reduced = reduced_chi_squared(solution)
    if not np.isfinite(reduced).any():
        return []
    if not (level := int(np.searchsorted(_MISFIT, median := np.nanmedian(reduced)))):
        return []
    # Errors already allow for the misfit if observations were weighed down for it.
    allowed = solution.residuals is not None and np.nanmedian(solution.residuals.weight) < 1
    remedy = (
        "If the residuals below show no pattern, it is the pulsar's own jitter, which the errors "
        "allow for. A pattern in time calls for --drift auto or --step."
        if allowed
        else "The errors are too small. Solve again with the default rejection and drift."
    )
    return [Concern(level, f"The model does not fit to the noise: χ²/ν is {median:.3g}.", remedy)]


def _circumstances(solution: Solution) -> list[Concern]:
    concerns = []
    for name, (count, total) in rejected(solution).items():
        if count > _REJECTED * total:
            finding = f"{count / total:.0%} of the observations of {name} were rejected."
            concerns.append(Concern(1, finding, "Look below for a cause in time or frequency."))
    for note in solution.notes:
        sentence = f"{note[0].upper()}{note[1:]}."
        if "opposite" in note:
            concerns.append(Concern(2, sentence, "Solve again with the card that is right."))
        elif "nearly degenerate" in note:
            concerns.append(Concern(1, sentence, "Add more of the track."))
    if solution.model == "single":
        finding = "An ideal feed is assumed, so a real feed's leakage is not in these figures."
        concerns.append(Concern(1, finding, "Use --feed with a solution from a long track."))
    return concerns
