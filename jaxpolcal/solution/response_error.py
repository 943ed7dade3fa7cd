"""The whole error of a solution's response. JAX is imported only for a user's own model."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import where_leading
from jaxpolcal.model.algebra import mueller
from jaxpolcal.model.chain import BUILT_IN_CHAIN
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.names import BACKEND
from jaxpolcal.model.parameterizations import BUILT_IN
from jaxpolcal.solution.drift import drift_time
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.links import changing, drift_basis, links_at, own_terms
from jaxpolcal.solution.record import SolutionRecord, by_channel, columns_of
from jaxpolcal.solution.statements import statements
from jaxpolcal.solution.status import LARGEST_ERROR

_STEP = 1e-6  # of a central difference, which is then good to about nine digits
_TIMES = 9  # in each night. A polynomial's error is largest at the ends, and smooth between them
_INSTANT = 1e-6  # hours, to each side of a step


def response_error(solution: SolutionRecord) -> Float[np.ndarray, " channels"]:
    """NaN where it is not known."""
    own = solution.model not in BUILT_IN
    if (stored := _stored(solution)) is not None:
        return where_leading(solution.valid, stored, np.nan)
    if (own and solution.response is None) or not has_covariance(solution):
        return np.full(len(solution.frequency), np.nan)
    worst = _standard_errors(solution, worst_times(solution)).max(1)
    of_terms = np.zeros(1) if solution.term_error is None else solution.term_error
    if np.shape(of_terms) != worst.shape:  # a user has changed the channels
        of_terms = np.full(worst.shape, np.median(of_terms))
    return np.sqrt(worst**2 + of_terms**2 + unmodelled(solution) ** 2)


def _stored(solution: SolutionRecord) -> np.ndarray | None:
    own = solution.model not in BUILT_IN or own_terms(solution)
    return by_channel(solution, solution.stored_error) if own else None


def has_covariance(solution: SolutionRecord) -> bool:
    """A solution that a user builds in order to apply it need not have one that fits its values."""
    return solution.covariance.shape == (*solution.values.shape, len(solution.names))


def unmodelled(solution: SolutionRecord) -> float:
    """The error that its findings add, beyond what the covariance can hold."""
    return float(np.linalg.norm([x.details.get("beyond", 0) for x in statements(solution)]))


def is_precise(solution: SolutionRecord) -> bool:
    """Whether its drift leaves the response well known at all times."""
    if not (solution.variations and has_covariance(solution)):
        return True
    if (stored := _stored(solution)) is not None and not np.any(stored > LARGEST_ERROR / 2):
        return True
    return not np.any(_standard_errors(solution, worst_times(solution)) > LARGEST_ERROR / 2)


def unknown(
    solution: SolutionRecord, hours: Float[np.ndarray, " n"], precise: bool
) -> Bool[np.ndarray, "channels n"]:
    """Where the response has changed in a way that the fit could not follow. `precise` is from
    `is_precise`, which saves working that out for each of many files."""
    found = np.zeros((len(solution.frequency), len(hours)), bool)
    if not precise:
        found = _standard_errors(solution, drift_time(solution.spans, hours)) > LARGEST_ERROR
    return found | _flagged(solution, hours)


def _flagged(solution: SolutionRecord, hours: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    mjd, found = solution.epoch + hours / 24, np.zeros(len(hours), bool)
    for kind, times, _ in statements(solution, Finding.UNKNOWN_TIMES, Finding.UNPLACED_STEP):
        if kind is Finding.UNKNOWN_TIMES or times["beyond"] > LARGEST_ERROR:
            found |= (mjd > times["start"]) & (mjd < times["stop"])
    return found


def worst_times(solution: SolutionRecord) -> Float[np.ndarray, " n"]:
    """Hours from the epoch, among which the error is at its worst."""
    if not solution.spans or (not changing(solution) and solution.model in BUILT_IN):
        return np.zeros(1)
    steps = [end for x in solution.variations for end in (x.start, x.stop) if np.isfinite(end)]
    times = [np.linspace(*span, _TIMES) for span in solution.spans]
    times += [
        np.clip(step + np.array([-_INSTANT, _INSTANT]), *span)
        for step in set(steps)
        for span in solution.spans
    ]
    return np.unique(np.concatenate(times))


def without_gain(
    matrices: Float[np.ndarray, "*n 4 4"], slopes: Float[np.ndarray, "*n p 4 4"]
) -> Float[np.ndarray, "*n p 16"]:
    """The derivatives of Mueller matrices that are divided by their first elements."""
    with np.errstate(all="ignore"):  # flagged channels hold zeros
        gain = matrices[..., None, :1, :1]
        slopes = (slopes - matrices[..., None, :, :] * slopes[..., :1, :1] / gain) / gain
    return slopes.reshape(*slopes.shape[:-2], 16)


def linearized_at(
    solution: SolutionRecord, hours: Float[np.ndarray, " n"]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """At each time: the Mueller matrices; their derivatives (channels, p, 4, 4) in the response and
    in G, γ and φ; and the matrix from all the parameters to those p."""
    values = np.nan_to_num(solution.values)
    steady = _built_in(solution, values) if solution.model in BUILT_IN else None
    for time in hours:
        columns, matrices, slopes = steady or _own_model(solution, values, time)
        drift, basis = drift_basis(solution, time)
        reduction = np.zeros((len(columns) + len(BACKEND), len(solution.names)))
        reduction[range(len(columns)), columns], reduction[len(columns) :, drift] = 1, basis
        yield *_with_links(solution, time, matrices, slopes), reduction


def _standard_errors(
    solution: SolutionRecord, hours: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "channels n"]:
    covariance = np.nan_to_num(solution.covariance)
    errors = np.full((len(covariance), len(hours)), np.nan)
    for k, (now, slopes, reduction) in enumerate(linearized_at(solution, hours)):
        slopes = without_gain(now, slopes)
        variance = np.sum(slopes * (reduction @ covariance @ reduction.T @ slopes), axis=1)
        errors[:, k] = np.sqrt(np.abs(variance).max(1))
    return where_leading(solution.valid, errors, np.nan)


def _with_links(
    solution: SolutionRecord, time: float, matrices: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chain's matrices at one time, and their derivatives in the response and in G, γ and φ."""
    known: list = [time, solution.frequency[:, None], *solution.pointing, np.nan]
    at = Circumstances(*np.broadcast_arrays(*known))
    links, around = links_at(solution, at), partial(BUILT_IN_CHAIN.around, at=at)
    moves = _STEP * np.vstack([np.eye(len(BACKEND)), -np.eye(len(BACKEND))])
    moved = links | {name: links[name] + move for name, move in zip(BACKEND, moves.T)}
    ahead, behind = np.split(around(matrices[:, None], moved), 2, axis=1)
    slopes = np.hstack([around(slopes, links), (ahead - behind) / (2 * _STEP)])
    return around(matrices[:, None], links)[:, 0], slopes


def _built_in(
    solution: SolutionRecord, values: np.ndarray
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The response's columns, its Mueller matrices, and their derivatives (channels, p, 4, 4)."""
    function, ideal, _ = BUILT_IN[solution.model]
    columns = columns_of(solution, ideal._fields)

    def matrices(values: np.ndarray) -> np.ndarray:
        return mueller(function(ideal._make(np.moveaxis(values, -1, 0))))

    own, moves = values[:, columns], _STEP * np.eye(len(columns))
    change = matrices(own[:, None] + moves) - matrices(own[:, None] - moves)
    return columns, matrices(own), change / (2 * _STEP)


def _own_model(
    solution: SolutionRecord, values: np.ndarray, time: float
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The same at one time, with the pointing that it had."""
    from jaxpolcal.model.matrices import linearized
    from jaxpolcal.solution.evaluate import response_of
    from jaxpolcal.solution.pointing import circumstances

    response = response_of(solution)
    columns, at = columns_of(solution, response.names), circumstances(solution, np.array([time]))
    matrices, slopes = linearized(response, values[:, columns], at)
    return columns, matrices.reshape(-1, 4, 4), slopes.swapaxes(1, 2).reshape(len(values), -1, 4, 4)
