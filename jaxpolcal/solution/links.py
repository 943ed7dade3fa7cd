"""A solution's variations and terms, as amplitudes of the chain. This does not import JAX."""

import numpy as np
from jaxtyping import Float

from jaxpolcal.model.chain import LINK_OF, link_amplitudes
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.names import BACKEND, amount_name
from jaxpolcal.model.terms import BY_NAME, height
from jaxpolcal.solution.drift import variation_basis
from jaxpolcal.solution.record import FittedTerm, SolutionRecord, columns_of


def response_terms(solution: SolutionRecord) -> dict[str, FittedTerm]:
    """Those that every source's signal passes through."""
    return {name: x for name, x in solution.terms.items() if BY_NAME[name].in_response}


def follows_elevation(solution: SolutionRecord) -> bool:
    return any(BY_NAME[name].factor is height for name in solution.terms)


def changing(solution: SolutionRecord) -> list[str]:
    """Those of G, γ and φ that change with time."""
    names = {x.parameter for x in solution.variations}
    names |= {LINK_OF[name].name for name in response_terms(solution)}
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
            bases.append(np.interp(hours, term.time, term.values)[..., None, None] * unit[:, None])
    return columns_of(solution, names), np.concatenate(bases, axis=-1)


def links_at(
    solution: SolutionRecord, at: Circumstances
) -> dict[str, Float[np.ndarray, "channels n"]]:
    """The amplitudes around the response, at coordinates (channels, n)."""
    columns, basis = drift_basis(solution, at.time)
    links = dict(zip(BACKEND, np.einsum("cnik,ck->icn", basis, solution.values[:, columns])))
    for name, term in response_terms(solution).items():
        reference = at._replace(frequency=term.frequency, elevation=solution.pointing[2])
        amplitude = np.interp(at.time, term.time, term.values)
        for link, x in link_amplitudes({name: amplitude}, at, reference).items():
            links[link] = links.get(link, 0) + x
    return links
