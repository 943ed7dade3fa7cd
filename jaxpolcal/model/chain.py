"""The terms as a chain of matrices. Importing this does not import JAX.

Terms that have the same matrix at the same point add their amplitudes, and so share one link of the
chain and one derivative. A link is known by the name of its first term.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxpolcal.arrays import namespace
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.terms import BY_NAME, TERMS, Amplitude, Mueller, Term

# By the name of a term, or of a link. One that is left out is zero.
Amplitudes: TypeAlias = Mapping[str, Amplitude]
Stage: TypeAlias = Literal["sky", "feed", "backend"]

LAG, ROTATION = "lag", "flat_rotation"
# The projection lies between the first two stages, and the response between the last two.
_STAGES: dict[str, Stage] = {"pulse": "sky", "sky": "sky", "diode": "feed", "feed": "feed"}


class Link(NamedTuple):
    name: str
    stage: Stage


def _link(term: Term) -> Link:
    def place(x: Term) -> tuple:
        return x.function, x.where == "diode", _STAGES.get(x.where, "backend")

    return Link(next(x.name for x in TERMS if place(x) == place(term)), place(term)[-1])


LINK_OF = {term.name: _link(term) for term in TERMS}
LINKS = tuple(link.name for link in dict.fromkeys(LINK_OF.values()) if link.name != LAG)
RESPONSE_LINKS = tuple(name for name in LINKS if BY_NAME[name].in_response)


def factor(term: Term, at: Circumstances, reference: Circumstances) -> Amplitude:
    """What multiplies a term's amplitude; 0 where the input lacks a coordinate that it needs."""
    with np.errstate(all="ignore"):
        found = term.factor(at, reference) + 0 * namespace(at.time).isnan(at.time)
    return namespace(found).nan_to_num(found, posinf=0, neginf=0)


def link_amplitudes(terms: Amplitudes, at: Circumstances, reference: Circumstances) -> dict:
    links: dict[str, Amplitude] = {}
    for name, amplitude in terms.items():
        link = LINK_OF[name].name
        links[link] = links.get(link, 0) + amplitude * factor(BY_NAME[name], at, reference)
    return links


def matrices(links: Amplitudes, stage: Stage) -> dict[str, Mueller]:
    """Those of one stage, in the order in which they act."""
    terms = [BY_NAME[name] for name in LINKS if name in links and LINK_OF[name].stage == stage]
    return {term.name: term.function(links[term.name]) for term in terms if term.function}


def around(response: Mueller, links: Amplitudes) -> Mueller:
    """A response, with the terms before and after it."""
    for matrix in reversed(matrices(links, "feed").values()):
        response = response @ matrix
    for matrix in matrices(links, "backend").values():
        response = matrix @ response
    return response
