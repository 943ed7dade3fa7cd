"""From one parameterization of the response to another."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.model import decompositions
from jaxpolcal.model.algebra import nearest_jones
from jaxpolcal.model.loading import find_response, response_of
from jaxpolcal.model.measurements import Coordinates
from jaxpolcal.model.paths import response_matrix
from jaxpolcal.model.responses import RESPONSES, Response
from jaxpolcal.solution.evaluate import coordinates_at
from jaxpolcal.solution.solution import Solution

_STAGES, _POLISHING, _POINTINGS = 12, 8, 5


@partial(jax.jit, static_argnums=0)
def _linearized(response: Response, values: jax.Array, at: Coordinates) -> tuple:
    def one(values: jax.Array, at: Coordinates) -> tuple[jax.Array, jax.Array]:
        flat = response_matrix(response.function, response.unflatten(values), at).ravel()
        return flat, flat

    return jax.vmap(jax.vmap(jax.jacfwd(one, has_aux=True), (None, 0)))(values, at)


def linearized(response: Response, values: np.ndarray, at: Coordinates) -> tuple:
    """Flat Mueller matrices (channels, 16 n) at coordinates (channels, n), and their Jacobian."""
    with jax.enable_x64(True):
        jacobian, matrices = map(np.asarray, _linearized(response, values, at))
    return matrices.reshape(len(values), -1), jacobian.reshape(len(values), -1, values.shape[1])


def match(response: Response, jones: np.ndarray, coordinates: Coordinates) -> np.ndarray:
    """The parameters (channels, p) that come nearest to `jones` at coordinates (channels, n).

    A user's response has no inverse, so it is led there from the ideal instrument in small steps.
    """
    if response.from_jones:
        return response.from_jones(jones)
    rows = np.linspace(0, coordinates.time.shape[1] - 1, _POINTINGS).astype(int)
    at = Coordinates(*(values[:, rows] for values in coordinates))
    path = decompositions.phenomenological(jones)
    values = np.tile(response.ideal_values, (len(jones), 1))
    # The gain spans decades, so it is approached geometrically and needs steps of its own.
    stages = _STAGES + np.ceil(4 * np.abs(np.log(path[:, :1]))).clip(0, 200)
    for stage in range(1, int(stages.max()) + _POLISHING):
        part = np.minimum(stage / stages, 1)
        between = np.column_stack([path[:, :1] ** part, path[:, 1:] * part])
        target, _ = linearized(RESPONSES["phenomenological"], between, at)
        matrices, jacobian = linearized(response, values, at)
        if not np.isfinite(matrices).any():
            unknown = [name for name, x in at._asdict().items() if np.isnan(x).any()]
            raise CalibrationError(
                f"the model {response.name!r} is not finite at its ideal parameters"
                + f"; this input has no {', '.join(unknown)}" * bool(unknown)
            )
        values += (_solver(jacobian) @ np.nan_to_num(target - matrices)[..., None])[..., 0]
    return values


def _solver(jacobian: np.ndarray) -> np.ndarray:
    """The pseudo-inverse, whatever the parameters' units."""
    jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
    size = np.linalg.norm(jacobian, axis=1, keepdims=True)
    size = np.where(size > 1e-12 * size.max(-1, keepdims=True), size, np.inf)
    return np.linalg.pinv(jacobian / size, rcond=1e-8) / size.swapaxes(1, 2)


def convert(solution: Solution, model: str | Response) -> Solution:
    """A response that changes with the pointing is taken at the epoch's, and one that depolarizes
    is replaced by the nearest that does not. Drift and sources carry over as they are."""
    old, new = response_of(solution), find_response(model)
    if new is old:
        return solution
    if len(new.names) != 7:
        raise CalibrationError(
            f"the model {new.name!r} has {len(new.names)} parameters, and a Jones matrix takes 7"
        )
    valid, count = solution.valid[:, None], len(old.names)
    index = [solution.names.index(name) for name in (*old.names, *solution.names[count:])]
    values, covariance = solution.values[:, index], solution.covariance[:, index][..., index]
    at = coordinates_at(solution, np.zeros(1))
    matrices, d_old = linearized(old, np.where(valid, values[:, :count], old.ideal_values), at)
    converted = match(new, nearest_jones(matrices.reshape(-1, 4, 4)), at)

    # Both give the same Mueller matrix, so d_new · δnew = d_old · δold.
    change = _solver(linearized(new, converted, at)[1]) @ d_old
    change[np.abs(change) < 1e-13 * np.abs(change).max(2, keepdims=True)] = 0  # held stays held
    covariance = np.concatenate([change @ covariance[:, :count], covariance[:, count:]], axis=1)
    left = covariance[..., :count] @ change.swapaxes(1, 2)
    return replace(
        solution,
        model=new.name,
        response=None if new in RESPONSES.values() else new,
        names=(*new.names, *solution.names[count:]),
        values=np.where(valid, np.column_stack([converted, values[:, count:]]), np.nan),
        covariance=np.concatenate([left, covariance[..., count:]], axis=2),
    )
