"""A solution's response at the time and pointing of an observation."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxpolcal.errors import CalibrationError
from jaxpolcal.model.algebra import mueller, nearest_jones
from jaxpolcal.model.chain import Chain
from jaxpolcal.model.loading import find_response, find_terms
from jaxpolcal.model.matrices import linearized, probe, response_matrices
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.responses import RESPONSES, Response, as_response
from jaxpolcal.model.term import IN_RESPONSE
from jaxpolcal.solution.drift import drift_time
from jaxpolcal.solution.links import links_at, own_terms
from jaxpolcal.solution.pointing import ANGLES, at_epoch, circumstances, following, lacking_in
from jaxpolcal.solution.record import AnySolution, SolutionRecord, columns_of

log = logging.getLogger(__name__)

_DEPOLARIZING = 1e-6  # of a Mueller matrix, beyond any rounding
_SAME = 1e-8  # of matrices from one code on two machines


def response_of(solution: SolutionRecord) -> Response:
    if solution.response is None and solution.model not in RESPONSES:
        raise CalibrationError(
            f"the solution is in a user's model, {solution.model!r}, and files hold no code: give "
            "it to apply or convert with --model FILE.py:NAME, or as the model of load_solution"
        )
    return solution.response or RESPONSES[solution.model]


def chain_of(solution: SolutionRecord, *places: str) -> Chain:
    """With the user's terms that are in those places."""
    own = own_terms(solution, *places)
    if missing := [name for name, x in own.items() if x.code is None]:
        raise CalibrationError(
            f"the solution has a user's term, {missing[0]!r}, and files hold no code: give it to "
            "apply or convert with --term FILE.py:NAME, or among the terms of load_solution"
        )
    return Chain(tuple(x.code for x in own.values() if x.code))


def with_terms(solution: AnySolution, terms: Any, label: object) -> AnySolution:
    """Joins a loaded solution to the code of its terms."""
    joined, own = dict(solution.terms), own_terms(solution)
    for term in find_terms(terms):
        if term.name not in own:
            raise CalibrationError(
                f"{label}: has no term {term.name!r}; the user's are: {', '.join(own) or 'none'}"
            )
        stored = own[term.name]
        if stored.where != term.where or not same_matrices(stored.probe, probe(as_response(term))):
            raise CalibrationError(
                f"{label}: was fitted with a term {term.name!r} that has another place or other "
                "matrices than the one given. Give the code as it was then, or solve again"
            )
        joined[term.name] = joined[term.name]._replace(own=stored._replace(code=term))
    return replace(solution, terms=joined)


def with_response(solution: AnySolution, model: str | Response, label: object) -> AnySolution:
    """Joins a loaded solution to the code of its model."""
    response = find_response(model)
    if response is RESPONSES.get(solution.model):
        return solution
    if solution.model in RESPONSES or solution.names[: len(response.names)] != response.names:
        raise CalibrationError(
            f"{label}: is in the model {solution.model!r}, not {response.name!r}"
        )
    if solution.probe is not None and not same_matrices(solution.probe, probe(response)):
        raise wrong_model(label, solution, response)
    return replace(solution, response=response)


def same_matrices(first: np.ndarray, second: np.ndarray, tolerance: float = _SAME) -> bool:
    size = np.max(np.abs(first), where=np.isfinite(first), initial=0)
    return np.allclose(first, second, rtol=0, atol=tolerance * size, equal_nan=True)


def wrong_model(label: object, solution: SolutionRecord, response: Response) -> CalibrationError:
    return CalibrationError(
        f"{label}: was fitted with a model {solution.model!r} that has the same parameters as the "
        f"{response.name!r} given, but other matrices. Give the code as it was then, or solve again"
    )


def evaluate(solution: SolutionRecord, at: Circumstances) -> Float[np.ndarray, "channels n 4 4"]:
    """The response with its drift and its terms, at coordinates (channels, n)."""
    response, at = response_of(solution), at._replace(time=drift_time(solution.spans, at.time))
    values = solution.values[:, columns_of(solution, response.names)]
    # A built-in response is the same for every observation, so it is evaluated for only one.
    matrices = response_matrices(
        response, values, at_epoch(solution) if solution.model in RESPONSES else at
    )
    with np.errstate(invalid="ignore"):  # flagged channels hold NaN
        return chain_of(solution, *IN_RESPONSE).around(matrices, links_at(solution, at), at)


def on_the_sky(solution: SolutionRecord, at: Circumstances) -> Float[np.ndarray, "channels n 4 4"]:
    """What the user's terms did to the solution's own source, in its own frame."""
    at = at._replace(time=drift_time(solution.spans, at.time))
    found = np.broadcast_to(np.eye(4), (*at.time.shape, 4, 4))
    for term in chain_of(solution, "sky").own:
        fitted = solution.terms[term.name]
        found = term.matrices(np.interp(at.time, fitted.time, fitted.values), at) @ found
    return found


def mueller_at(
    solution: SolutionRecord, mjd: ArrayLike | None, pointing: Mapping[str, Any] | None = None
) -> Float[np.ndarray, "*times channels 4 4"]:
    """The response at those times, or else at the epoch."""
    hours = 24 * (np.asarray(solution.epoch if mjd is None else mjd, float) - solution.epoch)
    if unknown := set(pointing or {}) - set(ANGLES):
        raise CalibrationError(f"a pointing has no {min(unknown)!r}, only: {', '.join(ANGLES)}")
    if pointing:
        hours, *values = np.broadcast_arrays(hours, *pointing.values())
        given = dict.fromkeys(ANGLES, np.nan) | dict(zip(pointing, map(np.ravel, values)))
        at = circumstances(solution, hours.ravel(), given)
        if names := lacking_in(_code_of(solution), at):
            raise CalibrationError(f"the model {solution.model!r} needs {' and '.join(names)} too")
    elif mjd is None:
        at = at_epoch(solution)
    else:
        at = following(solution, _code_of(solution), hours.ravel())
    return evaluate(solution, at).swapaxes(0, 1).reshape(*hours.shape, -1, 4, 4)


def _code_of(solution: SolutionRecord) -> list[Response]:
    """All of the response that may depend on the pointing."""
    return [response_of(solution), *map(as_response, chain_of(solution, *IN_RESPONSE).own)]


def warn_of_depolarization(matrices: Float[np.ndarray, "*n 4 4"], what: str) -> None:
    """For Mueller matrices that are about to be replaced by the nearest Jones matrices."""
    with np.errstate(all="ignore"):  # flagged channels hold NaN
        change = np.abs(matrices - mueller(nearest_jones(matrices))) / matrices[..., :1, :1]
    if (size := np.max(change, where=np.isfinite(change), initial=0)) > _DEPOLARIZING:
        log.warning(
            f"the response depolarizes, which {what} cannot: the nearest that does not differs by "
            f"up to {size:.2%}. Solution.mueller() and apply keep all of it"
        )


def mueller_covariance(solution: SolutionRecord) -> Float[np.ndarray, "channels 4 4 4 4"]:
    response = response_of(solution)
    columns = columns_of(solution, response.names)
    slopes = linearized(response, solution.values[:, columns], at_epoch(solution)).jacobian
    covariance = slopes @ solution.covariance[:, columns][..., columns] @ slopes.swapaxes(1, 2)
    return covariance.reshape(-1, 4, 4, 4, 4)
