"""The whole error of a solution's response. JAX is imported only for a user's own model."""

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import where_leading
from jaxpolcal.model.algebra import BOOSTS, ROTATIONS, mueller
from jaxpolcal.model.decompositions import amplifiers
from jaxpolcal.model.parameterizations import BUILT_IN
from jaxpolcal.solution.drift import drift_time, variation_basis
from jaxpolcal.solution.record import SolutionRecord, columns_of
from jaxpolcal.solution.statements import Finding, statements
from jaxpolcal.solution.status import LARGEST_ERROR

_STEP = 1e-6  # of a central difference, which is then good to about nine digits
_TIMES = 9  # in each night. A polynomial's error is largest at the ends, and smooth between them
_INSTANT = 1e-6  # hours, to each side of a step


def response_error(solution: SolutionRecord) -> Float[np.ndarray, " channels"]:
    """NaN where it is not known."""
    own = solution.model not in BUILT_IN
    if own and solution.stored_error is not None:
        return where_leading(solution.valid, solution.stored_error, np.nan)
    if (own and solution.response is None) or not has_covariance(solution):
        return np.full(len(solution.frequency), np.nan)
    worst = _standard_errors(solution, telling_times(solution)).max(1)
    return np.hypot(worst, unmodelled(solution))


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
    return not np.any(_standard_errors(solution, telling_times(solution)) > LARGEST_ERROR / 2)


def unknown(
    solution: SolutionRecord, hours: Float[np.ndarray, " n"], precise: bool
) -> Bool[np.ndarray, "channels n"]:
    """Where the response has changed in a way that the fit could not follow. `precise` is from
    `is_precise`, which saves working that out for each of many files."""
    found = np.zeros((len(solution.frequency), len(hours)), bool)
    if not precise:
        found = _standard_errors(solution, drift_time(solution.spans, hours)) > LARGEST_ERROR
    for _, step, _ in statements(solution, Finding.UNPLACED_STEP):
        mjd = solution.epoch + hours / 24
        found |= (step["beyond"] > LARGEST_ERROR) & (mjd > step["start"]) & (mjd < step["stop"])
    return found


def telling_times(solution: SolutionRecord) -> Float[np.ndarray, " n"]:
    """Hours from the epoch, among which the error is at its worst."""
    if not solution.spans or (not solution.variations and solution.model in BUILT_IN):
        return np.zeros(1)
    steps = [end for x in solution.variations for end in (x.start, x.stop) if np.isfinite(end)]
    times = [np.linspace(*span, _TIMES) for span in solution.spans]
    times += [
        np.clip(step + np.array([-_INSTANT, _INSTANT]), *span)
        for step in set(steps)
        for span in solution.spans
    ]
    return np.unique(np.concatenate(times))


def _standard_errors(
    solution: SolutionRecord, hours: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "channels n"]:
    values = np.nan_to_num(solution.values)
    drift = columns_of(solution, [variation.name for variation in solution.variations])
    errors = np.full((len(values), len(hours)), np.nan)
    steady = _built_in(solution, values) if solution.model in BUILT_IN else None
    for k, time in enumerate(hours):
        columns, matrices, slopes = steady or _own_model(solution, values, time)
        basis = variation_basis(solution.variations, time)[1:]  # G does not matter
        change = np.column_stack([np.ones(len(values)), values[:, drift] @ basis.T])
        after = mueller(amplifiers(change))
        now = (after @ matrices)[:, None]
        slopes = np.hstack([after[:, None] @ slopes, np.stack([BOOSTS[0], ROTATIONS[0]]) @ now])
        with np.errstate(all="ignore"):  # flagged channels hold zeros
            gain = now[..., :1, :1]
            slopes = ((slopes - now * slopes[..., :1, :1] / gain) / gain).reshape(
                len(values), -1, 16
            )

        # From all the parameters to the response's, and to γ and φ at this time.
        reduction = np.zeros((len(columns) + 2, len(solution.names)))
        reduction[range(len(columns)), columns], reduction[-2:, drift] = 1, basis
        covariance = reduction @ np.nan_to_num(solution.covariance) @ reduction.T
        errors[:, k] = np.sqrt(np.abs(np.sum(slopes * (covariance @ slopes), axis=1)).max(1))
    return where_leading(solution.valid, errors, np.nan)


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
