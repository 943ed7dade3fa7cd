"""A solution's variations and terms, as amplitudes of the chain. This does not import JAX."""

import numpy as np
from jaxtyping import Float

from jaxpolcal.model.chain import link_amplitudes, link_of
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.names import BACKEND, amount_name
from jaxpolcal.model.term import IN_RESPONSE, in_response
from jaxpolcal.model.terms import SAGS, TERMS
from jaxpolcal.solution.drift import variation_basis
from jaxpolcal.solution.record import FittedTerm, OwnTerm, SolutionRecord, columns_of


def own_terms(solution: SolutionRecord, *places: str) -> dict[str, OwnTerm]:
    """The user's, or those of them that are in some places."""
    found = {name: x.own for name, x in solution.terms.items() if x.own}
    return {name: x for name, x in found.items() if not places or x.where in places}


def response_terms(solution: SolutionRecord) -> dict[str, FittedTerm]:
    """Those that every source's signal passes through, and that the variations do not hold."""
    own = own_terms(solution, *IN_RESPONSE)
    built_in = {x.name for x in TERMS if in_response(x)}
    return {
        name: x
        for name, x in solution.terms.items()
        if name in own or (name in built_in and not np.allclose(x.rest, 0))
    }


def follows_elevation(solution: SolutionRecord) -> bool:
    return any(name in SAGS for name in response_terms(solution))


def changing(solution: SolutionRecord) -> list[str]:
    """Those of G, γ and φ that change with time."""
    names = {x.parameter for x in solution.variations}
    names |= set(map(link_of, response_terms(solution)))
    return [name for name in BACKEND if name in names]


def drift_basis(
    solution: SolutionRecord, hours: Float[np.ndarray, "*n"]
) -> tuple[list[int], Float[np.ndarray, "*n 3 k"]]:
    """The columns of `values` that change G, γ and φ with time, and what a unit of each adds."""
    names, bases = (
        [x.name for x in solution.variations],
        [variation_basis(solution.variations, hours)],
    )
    for name, unit in zip(BACKEND, np.eye(len(BACKEND))):
        if amount_name(name) in solution.names and (term := solution.terms.get(name)):
            names.append(amount_name(name))
            bases.append(np.interp(hours, term.time, term.rest)[..., None, None] * unit[:, None])
    return columns_of(solution, names), np.concatenate(bases, axis=-1)


def links_at(
    solution: SolutionRecord, at: Circumstances
) -> dict[str, Float[np.ndarray, "channels n"]]:
    """The amplitudes around the response, at coordinates (channels, n)."""
    columns, basis = drift_basis(solution, at.time)
    links = dict(zip(BACKEND, np.einsum("cnik,ck->icn", basis, solution.values[:, columns])))
    for name, term in response_terms(solution).items():
        reference = at._replace(frequency=term.frequency, elevation=solution.pointing[2])
        amplitude = np.interp(at.time, term.time, term.rest)
        for link, x in link_amplitudes({name: amplitude}, at, reference).items():
            links[link] = links.get(link, 0) + x
    return links
