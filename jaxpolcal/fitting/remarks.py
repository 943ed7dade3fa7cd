"""A finding as the fit hands it on: with what it does to the errors, and the evidence for it."""

from typing import NamedTuple

from jaxpolcal.solution.record import Trend
from jaxpolcal.solution.statements import Statement

DIRECTIONS = 6  # of the fit, among which what it absorbs of a pattern is taken to be shared


class Remark(NamedTuple):
    finding: Statement
    absorbed: float = (
        0.0  # the χ² that the fit could have taken out of its cause, in a typical channel
    )
    trend: Trend | None = None
