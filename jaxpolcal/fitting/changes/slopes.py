"""What a small amplitude of a term does to its matrix, in each observation."""

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import evenly_spread
from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.attempt import Start
from jaxpolcal.fitting.posing import all_coordinates
from jaxpolcal.model.chain import factor
from jaxpolcal.model.matrices import lacking, linearized
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.responses import as_response
from jaxpolcal.model.term import Term

_MOST_CHANNELS = 16  # are enough to find how large a term's matrix gets


def slopes(term: Term, at: Circumstances) -> Float[np.ndarray, "channels n 4 4"]:
    """Of a user's term, at an amplitude of zero and at coordinates (channels, n)."""
    jacobian = linearized(as_response(term), np.zeros((len(at.time), 1)), at).jacobian
    return np.nan_to_num(jacobian.reshape(*at.time.shape, 4, 4), posinf=0, neginf=0)


def radians_per_unit(start: Start, name: str) -> Float[np.ndarray, "_ rows"]:
    """Across the band. A Mueller matrix moves twice as far."""
    term, at = start.model.space[name].term, all_coordinates(start.data.problem)
    if term not in start.plan.chain.own:
        return factor(name, at, Circumstances(*(x[:, None] for x in start.data.problem.origin)))
    channels = evenly_spread(np.arange(len(at.time)), _MOST_CHANNELS)
    return np.abs(slopes(term, Circumstances(*(x[channels] for x in at)))).max((2, 3)) / 2


def require_own_terms(start: Start) -> None:
    """Raises unless each has the coordinates that it needs, and some effect."""
    for term in start.plan.chain.own:
        acts = start.model.space[term.name].shape != 0
        at = Circumstances(*(x[:, acts] for x in all_coordinates(start.data.problem)))
        if names := lacking(as_response(term), at):
            raise CalibrationError(
                f"the term {term.name!r} needs a coordinate, and this input has no "
                f"{' or '.join(names)} for some of the observations that pass the {term.where}"
            )
        if not radians_per_unit(start, term.name)[:, acts].any():
            raise CalibrationError(
                f"the term {term.name!r} has no slope at x = 0 in these observations, so a fit "
                "cannot leave there"
            )
