"""A solution's response at the time and pointing of an observation."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from jaxpolcal.model.algebra import mueller
from jaxpolcal.model.decompositions import amplifiers
from jaxpolcal.model.loading import response_of
from jaxpolcal.model.measurements import Coordinates
from jaxpolcal.model.paths import response_matrix
from jaxpolcal.model.responses import RESPONSES, Response
from jaxpolcal.solution.solution import Solution, Variation

# A polynomial says nothing outside its data. For this many hours beyond them its last value
# still beats the value at the epoch; after that the epoch's is used, as pac always does.
DRIFT_MARGIN = 1.0


def variation_basis(variations: Sequence[Variation], hours: np.ndarray) -> np.ndarray:
    """`Setting.basis` (..., 3, variations)."""
    columns = [variation.basis(hours) for variation in variations]
    return np.stack(columns, -1) if columns else np.zeros((*hours.shape, 3, 0))


def _nearest_in_spans(solution: Solution, hours: np.ndarray) -> np.ndarray:
    clipped = np.stack([np.clip(hours, *span) for span in solution.spans or [(0.0, 0.0)]])
    return np.take_along_axis(clipped, np.abs(clipped - hours).argmin(0)[None], axis=0)[0]


def within_spans(solution: Solution, hours: np.ndarray) -> np.ndarray:
    return np.abs(_nearest_in_spans(solution, hours) - hours) <= DRIFT_MARGIN


@partial(jax.jit, static_argnums=0)
def _matrices(response: Response, values: jax.Array, at: Coordinates) -> jax.Array:
    def one(values: jax.Array, at: Coordinates) -> jax.Array:
        return response_matrix(response.function, response.unflatten(values), at)

    return jax.vmap(jax.vmap(one, (None, 0)))(values, at)


def _response(solution: Solution, at: Coordinates) -> np.ndarray:
    response = response_of(solution)
    values = solution.values[:, [solution.names.index(name) for name in response.names]]
    with jax.enable_x64(True):
        return np.asarray(_matrices(response, values, at))


@lru_cache(maxsize=16)
def _steady_response(solution: Solution) -> np.ndarray:
    """A built-in response is the same for every observation, so it is computed once."""
    return _response(solution, coordinates_at(solution, np.zeros(1)))


def evaluate(solution: Solution, at: Coordinates) -> np.ndarray:
    """The response (channels, n, 4, 4) with its drift, at coordinates (channels, n)."""
    hours = np.where(within_spans(solution, at.time), _nearest_in_spans(solution, at.time), 0)
    own = solution.model not in RESPONSES
    response = _response(solution, at._replace(time=hours)) if own else _steady_response(solution)
    coefficients = solution.values[:, [solution.names.index(v.name) for v in solution.variations]]
    change = np.einsum("cnij,cj->cni", variation_basis(solution.variations, hours), coefficients)
    return np.asarray(mueller(amplifiers(change + [1, 0, 0]))) @ response


def coordinates_at(solution: Solution, hours: np.ndarray) -> Coordinates:
    """At `hours` (n,), with the pointing of the solution's epoch."""
    return Coordinates(*np.broadcast_arrays(hours, solution.frequency[:, None], *solution.pointing))


def mueller_at(solution: Solution, mjd: Any) -> np.ndarray:
    hours = 24 * (np.asarray(mjd, float) - solution.epoch)
    matrices = evaluate(solution, coordinates_at(solution, hours.ravel()))
    return matrices.swapaxes(0, 1).reshape(*hours.shape, -1, 4, 4)
