"""The exceptions that jaxpolcal raises on purpose."""

from collections.abc import Sequence
from typing import Any, TypeVar

Result = TypeVar("Result")


class CalibrationError(Exception):
    """Input that cannot be used. The message names the file or option, and the cause."""


class WrongKind(CalibrationError):
    """A sound file, but not of the kind wanted. In a folder it is passed over."""


class UnknownOption(CalibrationError, TypeError):
    """A keyword that a function does not have, which Python itself would call a TypeError."""


class SkippedFiles(CalibrationError):
    """Raised at the end of a run over many files, in which bad ones were left out.

    Attributes:
        errors: Why each was skipped.
        results: What the function would have returned, for the rest.
    """

    def __init__(self, errors: Sequence[CalibrationError], results: Any = None):
        super().__init__(errors, results)
        self.errors, self.results = list(errors), results

    def __str__(self) -> str:
        lines = "".join(f"\n  {error}" for error in self.errors)
        return f"skipped {len(self.errors)} bad input(s) and completed the rest:{lines}"


def finish(results: list[Result], errors: Sequence[CalibrationError]) -> list[Result]:
    """`results`, unless anything was skipped on the way."""
    if errors and results:
        raise SkippedFiles(errors, results)
    if errors:
        others = f" ({len(errors) - 1} other input(s) failed too)" if errors[1:] else ""
        raise CalibrationError(f"{errors[0]}{others}") from errors[0]
    return results
