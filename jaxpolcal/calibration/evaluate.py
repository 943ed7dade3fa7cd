"""A solution's response at the time and pointing of an observation."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxpolcal.calibration.models import response_of
from jaxpolcal.measurements import Coordinates, Setting
from jaxpolcal.model.paths import signal_paths, unflatten
from jaxpolcal.model.responses import Response
from jaxpolcal.solution import Solution, Variation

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
def _paths(response: Response, values: jax.Array, setting: Setting) -> jax.Array:
    def channel(values: jax.Array, setting: Setting) -> jax.Array:
        parameters = unflatten(response, values, setting.basis.shape[-1])
        return signal_paths(response.function, parameters, setting)

    return jax.vmap(channel)(values, setting)


def evaluate(solution: Solution, setting: Setting) -> np.ndarray:
    """Mueller matrices (channels, n, 4, 4) from the source to the data; NaN where flagged."""
    response = response_of(solution)
    hours = setting.coordinates.time
    hours = np.where(within_spans(solution, hours), _nearest_in_spans(solution, hours), 0)
    setting = setting._replace(basis=variation_basis(solution.variations, hours))
    names = [*response.names, *(variation.name for variation in solution.variations)]
    values = solution.values[:, [solution.names.index(name) for name in names]]
    with jax.enable_x64(True):
        return np.asarray(_paths(response, values, setting))


def bare_setting(solution: Solution, hours: np.ndarray) -> Setting:
    """The response alone at `hours` (n,), with the pointing of the solution's epoch."""
    coordinates = np.broadcast_arrays(hours, solution.frequency[:, None], *solution.pointing)
    identity = np.broadcast_to(np.eye(4), (*coordinates[0].shape, 4, 4))
    return Setting(Coordinates(*coordinates), identity)


def mueller_at(solution: Solution, mjd: Any) -> np.ndarray:
    hours = 24 * (np.asarray(mjd, float) - solution.epoch)
    matrices = evaluate(solution, bare_setting(solution, hours.ravel()))
    return matrices.swapaxes(0, 1).reshape(*hours.shape, -1, 4, 4)
