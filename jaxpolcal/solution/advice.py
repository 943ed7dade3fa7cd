"""What to do about each concern, how grave it is at the least, and which figure shows it."""

from enum import Enum, IntEnum, auto
from typing import NamedTuple

from jaxpolcal.solution.kinds import WRONG_SIGNS, Assumption, Finding, Kind
from jaxpolcal.solution.record import SolutionRecord
from jaxpolcal.solution.statements import statements


class Grade(IntEnum):
    USABLE = 0
    WITH_CARE = 1
    NOT_USABLE = 2


class Figure(Enum):
    ERRORS = auto()
    RESIDUALS = auto()
    STOKES = auto()
    COVERAGE = auto()
    DRIFT = auto()
    SKY = auto()


class Advice(NamedTuple):
    grade: Grade
    remedy: str
    evidence: Figure = Figure.RESIDUALS  # unless the finding has a trend of its own


_FINE, _CARE, _BAD = Grade
_RIGHT_CARD = Advice(_BAD, "Solve again with the card that is right.", Figure.STOKES)
_LOWER_LEVELS = "Observe with more attenuation or more bits."
_KNOWN_SOURCE = "Check the degree of polarization of a source for which that is known."
_A_TRACK = "Add a track from this era."
_OWN_MODEL = "A model of your own can fit it (solve --model FILE.py:NAME)"

# What is said first of a fault that is a term. A solution from an earlier release only named it.
FITTED = "That is fitted, and apply removes it as far as it can, though pac cannot."
FAULTS = Finding.COMPRESSION, Finding.CROSS_LOSS, Finding.ELEVATION_LEAKAGE

ADVICE: dict[Kind, Advice] = {
    **dict.fromkeys((*WRONG_SIGNS, Finding.TURNING_BACKWARDS), _RIGHT_CARD),
    Finding.NOT_TURNING: Advice(
        _BAD, "Check MOUNT, FD_MODE and PR_CORR, or use solve --template.", Figure.STOKES
    ),
    Finding.WRONG_CLOCK: Advice(
        _CARE, "The fit allows for it. Check STT_SMJD, RA and the site.", Figure.SKY
    ),
    Finding.FLAT_ROTATION: Advice(
        _CARE, "The fit allows for it. Check MOUNT, FA_REQ, RA and DEC.", Figure.SKY
    ),
    Finding.UNEXPLAINED: Advice(_CARE, "Solve again, to have its cause named."),
    Finding.UNSETTLED: Advice(_CARE, "Give the model with solve --drift and --step.", Figure.DRIFT),
    Finding.FAINT: Advice(_CARE, "Solve again with --smooth.", Figure.ERRORS),
    Finding.SHORT_TRACK: Advice(_CARE, "Add more of the track.", Figure.COVERAGE),
    Finding.MODES: Advice(_FINE, "The fit allows for it. Keep the modes apart when you average."),
    Finding.UNPLACED_STEP: Advice(
        _FINE,
        "Only those are in doubt, and apply gives them no weight if the step is large. If you know "
        "when it came, use solve --step MJD.",
        Figure.DRIFT,
    ),
    Finding.MIRROR: Advice(
        _BAD,
        "Add an observation of the diode, or track a source with more linear polarization.",
        Figure.STOKES,
    ),
    Finding.UNKNOWN_TIMES: Advice(
        _FINE,
        "Only those are in doubt, and apply gives them no weight. If you know of a step there, "
        "use solve --step MJD.",
        Figure.DRIFT,
    ),
    Finding.IMPLAUSIBLE: Advice(
        _CARE, "Look for a source that varies, interference or a wrong header.", Figure.SKY
    ),
    Finding.POOR_SOURCE: Advice(_CARE, "Look at those scans, and leave out any that is spoilt."),
    Finding.COMPRESSION: Advice(_FINE, _LOWER_LEVELS),
    Finding.CROSS_LOSS: Advice(_FINE, "Use narrower channels or shorter sub-integrations."),
    Finding.DOUBTFUL_CROSS: Advice(_CARE, _KNOWN_SOURCE),
    Finding.CROSS_NOISE: Advice(_CARE, _KNOWN_SOURCE),
    Finding.ELEVATION_LEAKAGE: Advice(_FINE, "Check the pointing."),
    Finding.DIODE_DISAGREES: Advice(
        _FINE, "Do not take gain and phase from this diode alone; use solve --template instead."
    ),
    Finding.TEMPLATE_MISMATCH: Advice(
        _FINE, "Use a template from nearer the time and frequency, or solve a track without one."
    ),
    Finding.TURNED_TEMPLATE: Advice(
        _FINE,
        "That is right for this pulsar. For other sources, solve the track without the template.",
        Figure.SKY,
    ),
    Finding.TIME_PATTERN: Advice(
        _FINE,
        "Leave out the stretch that strays, and leave the drift and the sky's rotation to the fit.",
    ),
    Finding.ANGLE_PATTERN: Advice(
        _FINE, "Check MOUNT, FD_POLN, RA and DEC, and that the whole feed is fitted."
    ),
    Finding.ELEVATION_PATTERN: Advice(_FINE, f"{_OWN_MODEL}; or leave out the lowest elevations."),
    Finding.BRIGHTNESS_PATTERN: Advice(
        _FINE, f"{_LOWER_LEVELS} Or leave out the brightest scintles."
    ),
    Finding.POLARIZED_NOISE: Advice(
        _FINE, "Add a scan beside the flux calibrator, for on-off-v.", Figure.ERRORS
    ),
    Finding.ERRORS_TOO_SMALL: Advice(_CARE, "The default method, with rejection, allows for that."),
    Finding.QUASAR_RANGE: Advice(
        _CARE,
        "Its angle may be far out. Give solve --quasar values for this band.",
        Figure.ERRORS,
    ),
    Finding.QUASAR_MISMATCH: Advice(
        _CARE,
        "The feed leaks, the gain changed, or the quasar is not as given; φ is then wrong too. "
        "Give solve --feed a solution from a long track, or --quasar other values.",
        Figure.ERRORS,
    ),
    Finding.DOUBTFUL_FEED: Advice(_CARE, "Read that solution's own concerns.", Figure.ERRORS),
    Finding.RECEIVER_CHANGE: Advice(
        _CARE, "Solve each side apart, or use the command campaign, which does that."
    ),
    Finding.UNPLACED_NIGHT: Advice(_CARE, "Give the date with campaign --change.", Figure.ERRORS),
    Finding.ERA_WITHOUT_FEED: Advice(_BAD, _A_TRACK, Figure.ERRORS),
    Finding.ERA_WITHOUT_TRACK: Advice(_CARE, _A_TRACK, Figure.ERRORS),
    Finding.ERA_WITHOUT_CANDLE: Advice(_CARE, "Observe on and off one.", Figure.ERRORS),
    Finding.ODD_NIGHT: Advice(_FINE, "Look for interference, or a change in the pulse."),
    Finding.ODD_DIODE: Advice(_FINE, "Look for interference, or a fault in the diode."),
    Finding.ODD_SYSTEM: Advice(_CARE, "The error of the flux density allows for that."),
    Finding.UNSTEADY_DIODE: Advice(
        _FINE, "The errors allow for that, and a pulsar that has a standard gives the gains."
    ),
    Finding.DISTANT_DIODE: Advice(_CARE, "Observe it within 5° of each pulsar.", Figure.ERRORS),
    Finding.FAILED_ALONE: Advice(_CARE, "Give solve this night's files, to see more."),
}


def for_errors(solution: SolutionRecord, error: float) -> str:
    """What would make an uncertain response better."""
    if any(x.details.get("bias", 0) > error / 2 for x in statements(solution)):
        return "Most of that comes from another concern, so begin with that one."
    if not solution.sources:
        return "The file does not say how it was observed. Solve its data again to learn why."
    if statements(solution, Assumption.TEMPLATE):
        remedy = "match more of the data at once, or use a template with less noise."
    elif statements(solution, Assumption.QUASAR) and not solution.profiles:
        remedy = "observe the quasar for longer, and with a linear feed at 45° to its polarization."
    elif solution.tracked:
        remedy = "observe a brighter or more polarized source, or through more parallactic angle."
    elif statements(solution, Assumption.ERA):
        remedy = "add a track that is near in time, or one of this pulsar to match it to."
    elif statements(solution, Assumption.FEED):
        remedy = "observe the diode for longer, or hold a feed that is better known."
    else:
        remedy = "observe the diode for longer."
    if solution.smoothed or len(solution.frequency) == 1:
        return remedy[0].upper() + remedy[1:]
    return f"Solve again with --smooth, or {remedy}"


def for_misfit(solution: SolutionRecord) -> str:
    """What a large χ² means, for what was observed."""
    if any("bias" in x.details or x.kind is Finding.ERRORS_TOO_SMALL for x in statements(solution)):
        return "Another concern names a likely cause."
    if statements(solution, Finding.JITTER):
        return "The residuals have no pattern, so it is the pulsar's jitter. The errors include it."
    if not solution.sources:
        return "The errors may be too small. Solve its data again to learn why."
    if not solution.tracked:
        return (
            "The diode's scans differ by more than their noise, so the gains or the diode wander. "
            "Solve again with --each, for each scan alone, or with --drift or --step diode."
        )
    if not solution.profiles:
        return "The errors that were given are too small, or the model lacks something."
    return (
        "If the residuals show no pattern, it is the pulsar's own jitter, which the errors allow "
        "for unless rejection was off."
    )
