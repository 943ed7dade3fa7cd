"""A solution's response at the time and pointing of an observation."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxpolcal.errors import CalibrationError
from jaxpolcal.model.algebra import mueller
from jaxpolcal.model.decompositions import amplifiers
from jaxpolcal.model.loading import find_response
from jaxpolcal.model.matrices import response_matrices
from jaxpolcal.model.measurements import Coordinates
from jaxpolcal.model.responses import RESPONSES, Response
from jaxpolcal.solution.drift import drift_time, variation_basis
from jaxpolcal.solution.record import AnySolution, SolutionRecord, columns_of


def response_of(solution: SolutionRecord) -> Response:
    if solution.response is None and solution.model not in RESPONSES:
        raise CalibrationError(
            f"the solution is in a user's model, {solution.model!r}, and files hold no code: give "
            "it to apply or convert with --model FILE.py:NAME, or as the model of load_solution"
        )
    return solution.response or RESPONSES[solution.model]


def with_response(solution: AnySolution, model: str | Response, label: object) -> AnySolution:
    """Joins a loaded solution to the code of its model."""
    response = find_response(model)
    if response is RESPONSES.get(solution.model):
        return solution
    if solution.model in RESPONSES or solution.names[: len(response.names)] != response.names:
        raise CalibrationError(
            f"{label}: is in the model {solution.model!r}, not {response.name!r}"
        )
    return replace(solution, response=response)


def evaluate(solution: SolutionRecord, at: Coordinates) -> Float[np.ndarray, "channels n 4 4"]:
    """The response with its drift, at coordinates (channels, n)."""
    response, hours = response_of(solution), drift_time(solution.spans, at.time)
    # A built-in response is the same for every observation, so it is evaluated for only one.
    at = at_epoch(solution) if solution.model in RESPONSES else at._replace(time=hours)
    values = solution.values[:, columns_of(solution, response.names)]
    coefficients = solution.values[:, columns_of(solution, [v.name for v in solution.variations])]
    change = np.einsum("cnij,cj->cni", variation_basis(solution.variations, hours), coefficients)
    drift = np.asarray(mueller(amplifiers(change + [1, 0, 0])))
    return drift @ response_matrices(response, values, at)


def _coordinates(solution: SolutionRecord, hours: Float[np.ndarray, " n"]) -> Coordinates:
    return Coordinates(*np.broadcast_arrays(hours, solution.frequency[:, None], *solution.pointing))


def at_epoch(solution: SolutionRecord) -> Coordinates:
    """The coordinates (channels, 1) to which a solution refers."""
    return _coordinates(solution, np.zeros(1))


def mueller_at(solution: SolutionRecord, mjd: ArrayLike) -> Float[np.ndarray, "*times c 4 4"]:
    """The response at those times, with the pointing of the solution's epoch."""
    hours = 24 * (np.asarray(mjd, float) - solution.epoch)
    matrices = evaluate(solution, _coordinates(solution, hours.ravel()))
    return matrices.swapaxes(0, 1).reshape(*hours.shape, -1, 4, 4)
