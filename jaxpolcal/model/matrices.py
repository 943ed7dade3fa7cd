"""A response's Mueller matrices from its parameters, and the way back. NumPy in and out."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxpolcal.errors import CalibrationError
from jaxpolcal.model import decompositions
from jaxpolcal.model.measurements import Coordinates
from jaxpolcal.model.paths import response_matrix
from jaxpolcal.model.responses import RESPONSES, Response

# `match` leads a response from the ideal instrument in stages short enough to be nearly linear.
_STAGES = 12
_STAGES_PER_E_FOLD = 4  # more, for a gain that is far from 1
_MOST_GAIN_STAGES = 200  # enough for any gain that 32-bit data can hold
_POLISHING = 8  # Newton iterations at the goal, which reach rounding error
_POINTINGS = 5  # spread over the track, for a response that changes along it
_NO_EFFECT = 1e-12  # a parameter's derivative beside the largest, below which it is rounding error
_DEPENDENT = 1e-8  # the relative singular value of parameters that only imitate each other


class Linearized(NamedTuple):
    """Mueller matrices at n coordinates, flattened."""

    matrices: Float[np.ndarray, "channels 16*n"]
    jacobian: Float[np.ndarray, "channels 16*n p"]


def _matrix(response: Response, values: Float[Array, " p"], at: Coordinates) -> Float[Array, "4 4"]:
    return response_matrix(response.function, response.unflatten(values), at)


@partial(jax.jit, static_argnums=0)
def _matrices(response: Response, values: Array, at: Coordinates) -> Array:
    return jax.vmap(jax.vmap(partial(_matrix, response), (None, 0)))(values, at)


@partial(jax.jit, static_argnums=0)
def _linearized(response: Response, values: Array, at: Coordinates) -> tuple[Array, Array]:
    def twice(values: Array, at: Coordinates) -> tuple[Array, Array]:
        flat = _matrix(response, values, at).ravel()
        return flat, flat

    return jax.vmap(jax.vmap(jax.jacfwd(twice, has_aux=True), (None, 0)))(values, at)


def response_matrices(
    response: Response, values: Float[np.ndarray, "channels p"], at: Coordinates
) -> Float[np.ndarray, "channels n 4 4"]:
    with jax.enable_x64(True):
        return np.asarray(_matrices(response, values, at))


def linearized(
    response: Response, values: Float[np.ndarray, "channels p"], at: Coordinates
) -> Linearized:
    channels, count = values.shape
    with jax.enable_x64(True):
        jacobian, matrices = map(np.asarray, _linearized(response, values, at))
    return Linearized(matrices.reshape(channels, -1), jacobian.reshape(channels, -1, count))


def match(
    response: Response,
    jones: Complex[np.ndarray, "channels 2 2"],
    coordinates: Coordinates,
    held: Sequence[int] = (),
    start: np.ndarray | None = None,
) -> Float[np.ndarray, "channels p"]:
    """The parameters that come nearest to `jones` at coordinates (channels, n).

    A user's response has no inverse, so it is led there from the ideal instrument. The
    parameters that are `held` keep their values in `start`.
    """
    if response.from_jones:
        return response.from_jones(jones)
    rows = np.linspace(0, coordinates.time.shape[1] - 1, _POINTINGS).astype(int)
    at = Coordinates(*(values[:, rows] for values in coordinates))
    gain, others = np.split(decompositions.phenomenological(jones), [1], axis=1)
    values = np.tile(response.ideal_values, (len(jones), 1))
    if start is not None:
        values[:, held] = start[:, held]
    # The gain spans decades, so it is approached geometrically.
    for_gain = np.ceil(_STAGES_PER_E_FOLD * np.abs(np.log(gain))).clip(0, _MOST_GAIN_STAGES)
    stages = _STAGES + for_gain
    for stage in range(1, int(stages.max()) + _POLISHING):
        part = np.minimum(stage / stages, 1)
        between = np.column_stack([gain**part, others * part])
        target = linearized(RESPONSES["phenomenological"], between, at).matrices
        matrices, jacobian = linearized(response, values, at)
        if not np.isfinite(matrices).any():
            raise _not_finite(response, at)
        jacobian = jacobian * ~np.isin(np.arange(values.shape[1]), held)
        values += (pseudo_inverse(jacobian) @ np.nan_to_num(target - matrices)[..., None])[..., 0]
    return values


def _not_finite(response: Response, at: Coordinates) -> CalibrationError:
    message = f"the model {response.name!r} is not finite at its ideal parameters"
    if unknown := [name for name, values in at._asdict().items() if np.isnan(values).any()]:
        message += f"; this input has no {', '.join(unknown)}"
    return CalibrationError(message)


def pseudo_inverse(jacobian: Float[np.ndarray, "c k p"]) -> Float[np.ndarray, "c p k"]:
    """The pseudo-inverse of each Jacobian, whatever the units of its parameters."""
    jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
    size = np.linalg.norm(jacobian, axis=1, keepdims=True)
    size = np.where(size > _NO_EFFECT * size.max(-1, keepdims=True), size, np.inf)
    return np.linalg.pinv(jacobian / size, rcond=_DEPENDENT) / size.swapaxes(1, 2)
