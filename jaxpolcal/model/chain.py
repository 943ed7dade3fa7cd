"""The terms as a chain of matrices. Importing this does not import JAX.

Terms that have the same matrix at the same point add their amplitudes, and so share one link of the
chain and one derivative. A link is known by the name of its first term.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from jaxpolcal.arrays import namespace
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.term import Amplitude, Mueller, Term, in_response
from jaxpolcal.model.terms import BY_NAME, TERMS, BuiltIn

# By the name of a term, or of a link. One that is left out is zero.
Amplitudes: TypeAlias = Mapping[str, Amplitude]
Stage: TypeAlias = Literal["sky", "feed", "backend"]

LAG, ROTATION = "lag", "flat_rotation"
# The projection lies between the first two stages, and the response between the last two.
_STAGES: dict[str, Stage] = {"pulse": "sky", "sky": "sky", "diode": "feed", "feed": "feed"}
_ORDER = {"pulse": 0, "sky": 0, "diode": 1, "feed": 2, "backend": 3, "candle": 3}


def stage_of(term: Term) -> Stage:
    return _STAGES.get(term.where, "backend")


def _first_alike(term: BuiltIn) -> str:
    def place(x: BuiltIn) -> tuple:
        return x.function, x.where == "diode", stage_of(x)

    return next(x.name for x in TERMS if place(x) == place(term))


_LINK_OF = {term.name: _first_alike(term) for term in TERMS}


def link_of(name: str) -> str:
    return _LINK_OF.get(name, name)


def factor(name: str, at: Circumstances, reference: Circumstances) -> Amplitude:
    """What multiplies a term's amplitude; 0 where the input lacks a coordinate that it needs."""
    with np.errstate(all="ignore"):
        found = BY_NAME[name].factor(at, reference) if name in BY_NAME else 1.0
        found = found + 0 * namespace(at.time).isnan(at.time)
    return namespace(found).nan_to_num(found, posinf=0, neginf=0)


def link_amplitudes(terms: Amplitudes, at: Circumstances, reference: Circumstances) -> dict:
    links: dict[str, Amplitude] = {}
    for name, amplitude in terms.items():
        links[link_of(name)] = links.get(link_of(name), 0) + amplitude * factor(name, at, reference)
    return links


@dataclass(frozen=True)
class Chain:
    """The built-in terms, and a user's `own`."""

    own: tuple[Term, ...] = ()

    @cached_property
    def terms(self) -> dict[str, Term]:
        """In the order in which they act. A user's come first on the sky, and last elsewhere."""
        first = [x for x in self.own if x.where == "sky"]
        every = dict.fromkeys([*first, *TERMS, *self.own])
        return {x.name: x for x in sorted(every, key=lambda x: _ORDER[x.where])}

    @cached_property
    def links(self) -> tuple[str, ...]:
        return tuple(name for name in self.terms if link_of(name) == name != LAG)

    def matrices(self, links: Amplitudes, stage: Stage, at: Circumstances) -> dict[str, Mueller]:
        """Those of one stage, in the order in which they act."""
        terms = [self.terms[name] for name in self.links if name in links]
        return {x.name: x.matrices(links[x.name], at) for x in terms if stage_of(x) == stage}

    def around(self, response: Mueller, links: Amplitudes, at: Circumstances) -> Mueller:
        """A response, with the terms before and after it."""
        for matrix in reversed(self.matrices(links, "feed", at).values()):
            response = response @ matrix
        for matrix in self.matrices(links, "backend", at).values():
            response = matrix @ response
        return response


BUILT_IN_CHAIN = Chain()
RESPONSE_LINKS = tuple(name for name in BUILT_IN_CHAIN.links if in_response(BY_NAME[name]))
