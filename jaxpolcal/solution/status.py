"""How a channel's fit can end, and what each ending means."""

from enum import StrEnum


class Status(StrEnum):
    """How a channel's fit ended."""

    OK = "ok"
    FILLED = "filled"
    NO_DATA = "no-data"
    NO_PULSE = "no-pulse"
    NO_DIODE = "no-diode"
    NO_FEED = "no-feed"
    NO_CANDLE = "no-candle"
    DEPOLARIZED = "depolarized"
    TRIMMED = "trimmed"
    INTERFERENCE = "interference"
    DEGENERATE = "degenerate"
    NOT_CONVERGED = "not-converged"
    FLAGGED = "flagged"

    @property
    def reason(self) -> str:
        return _REASONS[self]


_REASONS = {
    Status.OK: "solved",
    Status.FILLED: "not measured, but filled in from its neighbours",
    Status.INTERFERENCE: "spoilt by interference through most of the run",
    Status.NO_DATA: "the input is flagged, blank or not finite",
    Status.NO_PULSE: "the pulsar is not detected; use solve --smooth, or average channels together",
    Status.NO_DIODE: "the diode is flagged or not detected",
    Status.NO_FEED: "a value to be held, such as the stored feed's, is missing",
    Status.NO_CANDLE: "the flux calibrator is flagged; solve --assume diode-v does without it",
    Status.DEPOLARIZED: "the diode is depolarized, as aliasing leaves it at a band's edges",
    Status.TRIMMED: "at a band edge that solve --trim-edges leaves out",
    Status.DEGENERATE: (
        "the problem is degenerate: the data do not determine every parameter. More parallactic "
        "angle, a more strongly polarized source, less drift or solve --model single would "
        "resolve it"
    ),
    Status.NOT_CONVERGED: (
        "the fit did not converge; look for interference or a wrong FD_POLN or FD_HAND"
    ),
    Status.FLAGGED: "flagged in the solution file",
}
VALID = (Status.OK, Status.FILLED)
# An error this large in an element of the gain-free Mueller matrix, which is at most about 1,
# leaves a channel's response unknown.
LARGEST_ERROR = 0.25
