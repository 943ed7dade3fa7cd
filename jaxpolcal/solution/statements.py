"""What a fit assumed and what it found, as data. Each becomes a sentence only when it is read."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxpolcal.solution.kinds import Assumption, Finding, Kind
from jaxpolcal.solution.wording import WORDING

# Version 1 of the solution file stored only sentences. These are its words, which never change.
_VERSION_1_FINDINGS = {
    Finding.ALIGNED: ".* was aligned by cross-correlation",
    Finding.MISSED_PHASE: ".* misses its predicted phase by",
    Finding.SWAPPED_RECEPTORS: "the receptors come out swapped",
    Finding.BETTER_WITH_OTHER_SIGN: "the fit is far better with the opposite",
    Finding.REVERSED_DIODE: "the diode's polarization comes out opposite",
    Finding.DRIFT_CHOSEN: "--drift auto chose",
    Finding.SPIKES: r"left out \d+ bins of the diode's",
    Finding.NO_ERRORS: "the input gives no errors",
    Finding.SHORT_TRACK: r"only \d+° of parallactic angle",
    Finding.NOT_SMOOTHED: "not smoothed:",
    Finding.DELAY: "the slope of φ is a delay",
    Finding.FORECAST: "a forecast:",
}


class Statement(NamedTuple):
    kind: Kind
    # In JSON's types. A finding's "bias" is how far it could move the gain-free Mueller matrix, and
    # "beyond" is the part of that which the covariance cannot hold.
    details: Mapping[str, Any]
    wording: str | None = None  # of a statement that came as text, from a file or a user

    def __str__(self) -> str:
        return WORDING[self.kind].format(**self.details) if self.wording is None else self.wording


def state(kind: Kind, **details: Any) -> Statement:
    return Statement(kind, details)


def recognize(text: str, family: type[Kind]) -> Statement:
    """A bare sentence as a statement, with the kind that those words had in version 1."""
    patterns: Mapping[Any, str] = _VERSION_1_FINDINGS
    if family is Assumption:
        patterns = {kind: f"{kind}:" for kind in Assumption}
    kinds = (kind for kind, pattern in patterns.items() if re.match(pattern, text, re.DOTALL))
    return Statement(next(kinds, family.OTHER), {}, text)


class _Sentence(str):
    """Text that remembers its statement, so that `dataclasses.replace` does not lose the kind."""

    statement: Statement


class Sentences:
    """A dataclass field that holds statements, and reads as a tuple of text."""

    def __init__(self, family: type[Kind]):
        self._family = family

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __set__(self, owner: object, items: Iterable[Statement | str]) -> None:
        vars(owner)[self._name] = tuple(map(self._statement, items))

    def __get__(self, owner: object, _: type | None = None) -> tuple[str, ...]:
        return () if owner is None else tuple(map(self._sentence, vars(owner)[self._name]))

    def _statement(self, item: Statement | str) -> Statement:
        if isinstance(item, Statement):
            return item
        return item.statement if isinstance(item, _Sentence) else recognize(item, self._family)

    @staticmethod
    def _sentence(statement: Statement) -> str:
        sentence = _Sentence(statement)
        sentence.statement = statement
        return sentence


def statements(solution: object, *kinds: Kind) -> list[Statement]:
    """A solution's assumptions and findings, or those of them that are of these kinds."""
    everything = [*vars(solution)["assumptions"], *vars(solution)["notes"]]
    return [statement for statement in everything if not kinds or statement.kind in kinds]
