"""A response's Mueller matrices from its parameters, and the way back. NumPy in and out."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxpolcal.arrays import where_leading, wrap_phase
from jaxpolcal.errors import CalibrationError
from jaxpolcal.model import decompositions
from jaxpolcal.model.algebra import mueller, nearest_jones
from jaxpolcal.model.host import mueller_of, on_the_host
from jaxpolcal.model.measurements import TYPICAL, Circumstances, Coordinates
from jaxpolcal.model.responses import RESPONSES, Response

# `match` leads a response from the ideal instrument in stages short enough to be nearly linear.
_STAGES = 12
_STAGES_PER_E_FOLD = 4  # more, for a gain that is far from 1
_MOST_GAIN_STAGES = 200  # enough for any gain that 32-bit data can hold
_POLISHING = 8  # Newton iterations at the goal, which reach rounding error
_POINTINGS = 5  # spread over the track, for a response that changes along it
_NO_EFFECT = 1e-12  # a parameter's derivative beside the largest, below which it is rounding error
_DEPENDENT = 1e-8  # the relative singular value of parameters that only imitate each other
_PROBE = 0.01  # stored solutions hold their model's `probe`, so this must never change


class Linearized(NamedTuple):
    """Mueller matrices at n coordinates, flattened."""

    matrices: Float[np.ndarray, "channels 16*n"]
    jacobian: Float[np.ndarray, "channels 16*n p"]


def _matrix(
    response: Response, values: Float[Array, " p"], at: Circumstances
) -> Float[Array, "4 4"]:
    return mueller_of(response.function, response.unflatten(values), at)


@partial(jax.jit, static_argnums=0)
def _matrices(response: Response, values: Array, at: Circumstances) -> Array:
    return jax.vmap(jax.vmap(partial(_matrix, response), (None, 0)))(values, at)


@partial(jax.jit, static_argnums=0)
def _linearized(response: Response, values: Array, at: Circumstances) -> tuple[Array, Array]:
    def twice(values: Array, at: Circumstances) -> tuple[Array, Array]:
        flat = _matrix(response, values, at).ravel()
        return flat, flat

    return jax.vmap(jax.vmap(jax.jacfwd(twice, has_aux=True), (None, 0)))(values, at)


def response_matrices(
    response: Response, values: Float[np.ndarray, "channels p"], at: Circumstances
) -> Float[np.ndarray, "channels n 4 4"]:
    if response is RESPONSES.get(response.name):  # which NumPy can run, with nothing to compile
        parameters = response.ideal._make(values.T[..., None] + np.zeros(np.shape(at.time)))
        with np.errstate(all="ignore"):  # flagged channels hold NaN
            return mueller(response.function(parameters, Coordinates(*at)))
    with on_the_host():
        return np.asarray(_matrices(response, values, at))


def linearized(
    response: Response, values: Float[np.ndarray, "channels p"], at: Circumstances
) -> Linearized:
    channels, count = values.shape
    with on_the_host():
        jacobian, matrices = map(np.asarray, _linearized(response, values, at))
    return Linearized(matrices.reshape(channels, -1), jacobian.reshape(channels, -1, count))


def match(
    response: Response,
    jones: Complex[np.ndarray, "channels 2 2"],
    coordinates: Circumstances,
    held: Sequence[int] = (),
    start: np.ndarray | None = None,
    turns: np.ndarray | float = 0.0,
) -> Float[np.ndarray, "channels p"]:
    """The parameters that come nearest to `jones` at coordinates (channels, n).

    A user's response has no inverse, so it is led there from the ideal instrument. The
    parameters that are `held` keep their values in `start`. The way there takes φ through that many
    more `turns` of 180°.
    """
    if response.from_jones:
        return response.from_jones(jones)
    rows = np.linspace(0, coordinates.time.shape[1] - 1, _POINTINGS).astype(int)
    at = Circumstances(*(values[:, rows] for values in coordinates))
    values = np.tile(response.ideal_values, (len(jones), 1))
    if start is not None:
        values[:, held] = start[:, held]
    first = linearized(response, values, at).matrices.reshape(len(jones), -1, 4, 4)
    if not np.isfinite(first).any():
        raise CalibrationError(f"the model {response.name!r} is not finite at its ideal parameters")
    first = first[:, _POINTINGS // 2]
    first = nearest_jones(where_leading(first[:, 0, 0] > 0, first, np.eye(4)))
    origin, goal = map(decompositions.phenomenological, (first, jones))
    gain, others = goal[:, :1] / origin[:, :1], (goal - origin)[:, 1:]
    others[:, 1] = wrap_phase(others[:, 1]) + np.pi * turns
    # The gain spans decades, so it is approached geometrically.
    for_gain = np.ceil(_STAGES_PER_E_FOLD * np.abs(np.log(gain))).clip(0, _MOST_GAIN_STAGES)
    stages = _STAGES * (1 + 2 * np.abs(np.reshape(turns, (-1, 1)))) + for_gain
    for stage in range(1, int(stages.max()) + _POLISHING):
        part = np.minimum(stage / stages, 1)
        between = np.column_stack([origin[:, :1] * gain**part, origin[:, 1:] + others * part])
        target = linearized(RESPONSES["phenomenological"], between, at).matrices
        matrices, jacobian = linearized(response, values, at)
        jacobian = jacobian * ~np.isin(np.arange(values.shape[1]), held)
        values += (pseudo_inverse(jacobian) @ np.nan_to_num(target - matrices)[..., None])[..., 0]
    return values


def lacking(response: Response, at: Circumstances) -> list[str]:
    """The coordinates that a response needs, and that some of these observations do not give."""
    unknown = {name: x for name, x in at._asdict().items() if np.isnan(x).any()}
    unknown |= {"frequency": 0.0} if np.any(at.frequency == 0) else {}
    cases = [TYPICAL._replace(**{name: np.min(x)}) for name, x in unknown.items()]
    if not cases or response in RESPONSES.values():
        return []
    jacobian = _at_each(response, response.ideal_values, [TYPICAL, *cases])
    usual, *finite = np.isfinite(jacobian).all((1, 2))
    return [name for name, still in zip(unknown, finite) if usual and not still]


def _at_each(response: Response, values: np.ndarray, cases: Sequence[Circumstances]) -> np.ndarray:
    """(cases, 16, 1 + p): each matrix, beside its derivatives."""
    at = Circumstances(*np.transpose(cases)[..., None])
    matrices, jacobian = linearized(response, np.tile(values, (len(cases), 1)), at)
    return np.dstack([matrices, jacobian])


def probe(response: Response) -> Float[np.ndarray, "probes 16"]:
    """Matrices at a few fixed points, by which one model is told from another."""
    count = len(response.names)
    steps = np.sin(np.outer([0, 1, 2], np.arange(1, count + 1)))
    at = np.outer(TYPICAL, [1, 0.6, 1.3])[..., None]
    matrices = response_matrices(
        response, response.ideal_values + _PROBE * steps, Circumstances(*at)
    )
    return matrices.reshape(len(steps), -1)


def follows_pointing(response: Response) -> bool:
    """Whether a response changes with any of the angles."""
    if response in RESPONSES.values():
        return False
    elsewhere = Circumstances(*0.6 * np.array(TYPICAL))
    elsewhere = elsewhere._replace(time=TYPICAL.time, frequency=TYPICAL.frequency)
    here, there = _at_each(response, response.ideal_values + _PROBE, [TYPICAL, elsewhere])
    return not np.allclose(here, there, rtol=1e-12, atol=0, equal_nan=True)


def pseudo_inverse(jacobian: Float[np.ndarray, "c k p"]) -> Float[np.ndarray, "c p k"]:
    """The pseudo-inverse of each Jacobian, whatever the units of its parameters."""
    jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
    size = np.linalg.norm(jacobian, axis=1, keepdims=True)
    size = np.where(size > _NO_EFFECT * size.max(-1, keepdims=True), size, np.inf)
    return np.linalg.pinv(jacobian / size, rcond=_DEPENDENT) / size.swapaxes(1, 2)
