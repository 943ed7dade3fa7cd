"""A solution's response at the time and pointing of an observation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxpolcal.errors import CalibrationError
from jaxpolcal.model.algebra import mueller
from jaxpolcal.model.decompositions import amplifiers
from jaxpolcal.model.loading import find_response
from jaxpolcal.model.matrices import follows_pointing, lacking, linearized, probe, response_matrices
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.responses import RESPONSES, Response
from jaxpolcal.solution.drift import drift_time, variation_basis
from jaxpolcal.solution.record import AnySolution, SolutionRecord, columns_of

_ANGLES = ("parallactic_angle", "hour_angle", "elevation", "feed_angle", "declination")
_SAME = 1e-8  # of matrices from one code on two machines
_INSTANT = 1e-3  # hours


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
    """The response with its drift, at coordinates (channels, n)."""
    response, hours = response_of(solution), drift_time(solution.spans, at.time)
    # A built-in response is the same for every observation, so it is evaluated for only one.
    at = at_epoch(solution) if solution.model in RESPONSES else at._replace(time=hours)
    values = solution.values[:, columns_of(solution, response.names)]
    coefficients = solution.values[:, columns_of(solution, [v.name for v in solution.variations])]
    change = np.einsum("cnij,cj->cni", variation_basis(solution.variations, hours), coefficients)
    drift = np.asarray(mueller(amplifiers(change + [1, 0, 0])))
    return drift @ response_matrices(response, values, at)


def circumstances(
    solution: SolutionRecord, hours: Float[np.ndarray, " n"], pointing: Mapping[str, Any] = {}
) -> Circumstances:
    """(channels, n). The angles that are not given follow the track, or else are the epoch's."""
    angles: dict[str, Any] = dict(zip(_ANGLES, (*solution.pointing, np.nan)))
    if (track := solution.track) is not None:
        known = {name: getattr(track, name) for name in _ANGLES}
        angles = {name: _interpolated(hours, track.time, x) for name, x in known.items()}
    own = {"time": hours, "frequency": solution.frequency[:, None], **angles, **pointing}
    return Circumstances(*np.broadcast_arrays(*Circumstances(**own)))


def _interpolated(hours: np.ndarray, times: np.ndarray, angles: np.ndarray) -> np.ndarray:
    found = np.interp(hours, times, np.unwrap(angles))
    nearest = angles[np.searchsorted((times[1:] + times[:-1]) / 2, hours)]
    return nearest + (found - nearest + np.pi) % (2 * np.pi) - np.pi


def at_epoch(solution: SolutionRecord) -> Circumstances:
    """The circumstances (channels, 1) to which a solution refers."""
    return circumstances(solution, np.zeros(1), dict(zip(_ANGLES, solution.pointing)))


def mueller_at(
    solution: SolutionRecord, mjd: ArrayLike | None, pointing: Mapping[str, Any] | None = None
) -> Float[np.ndarray, "*times channels 4 4"]:
    """The response at those times, or else at the epoch."""
    hours = 24 * (np.asarray(solution.epoch if mjd is None else mjd, float) - solution.epoch)
    if unknown := set(pointing or {}) - set(_ANGLES):
        raise CalibrationError(f"a pointing has no {min(unknown)!r}, only: {', '.join(_ANGLES)}")
    if pointing:
        hours, *values = np.broadcast_arrays(hours, *pointing.values())
        given = dict.fromkeys(_ANGLES, np.nan) | dict(zip(pointing, map(np.ravel, values)))
        at = circumstances(solution, hours.ravel(), given)
        if names := lacking(response_of(solution), at):
            raise CalibrationError(f"the model {solution.model!r} needs {' and '.join(names)} too")
    elif mjd is None:
        at = at_epoch(solution)
    else:
        _require_track(solution, hours)
        at = circumstances(solution, hours.ravel())
    return evaluate(solution, at).swapaxes(0, 1).reshape(*hours.shape, -1, 4, 4)


def _require_track(solution: SolutionRecord, hours: np.ndarray) -> None:
    known = np.abs(hours) < _INSTANT
    for start, stop in solution.spans if solution.track is not None else ():
        known |= (hours > start - _INSTANT) & (hours < stop + _INSTANT)
    if not known.all() and follows_pointing(response_of(solution)):
        raise CalibrationError(
            f"the model {solution.model!r} depends on the pointing, which the solution does not "
            'hold for all of those times. Give it, as in pointing={"elevation": radians}'
        )


def mueller_covariance(solution: SolutionRecord) -> Float[np.ndarray, "channels 4 4 4 4"]:
    response = response_of(solution)
    columns = columns_of(solution, response.names)
    slopes = linearized(response, solution.values[:, columns], at_epoch(solution)).jacobian
    covariance = slopes @ solution.covariance[:, columns][..., columns] @ slopes.swapaxes(1, 2)
    return covariance.reshape(-1, 4, 4, 4, 4)
