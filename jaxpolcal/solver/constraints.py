"""Linear conditions on the parameters. Being data, they change without recompiling the fit."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.errors import CalibrationError

_ROUNDING = 1e-12  # coefficients and values are of order 1
_GOOD_PIVOT = 0.5  # a smaller one would magnify rounding errors


class Constraint(NamedTuple):
    """Σ coefficient · parameter = value. The first parameter named is the one that gives way."""

    coefficients: Mapping[str, float]
    value: float | np.ndarray = 0.0  # one for all channels, or one for each


def hold(name: str, value: float | np.ndarray = 0.0) -> Constraint:
    return Constraint({name: 1.0}, value)


def tie(name: str, other: str) -> Constraint:
    if name == other:
        raise CalibrationError(f"{name} cannot be tied to itself")
    return Constraint({name: 1.0, other: -1.0})


def position(names: Sequence[str], name: str) -> int:
    if name not in names:
        raise CalibrationError(
            f"there is no parameter {name!r}, only: {', '.join(n for n in names if n[0] != '(')}"
        )
    return names.index(name)


class Freedom(NamedTuple):
    """offset + directions @ x meets every constraint for any x, and equals x in the parameters
    that remain free."""

    offset: Float[np.ndarray, "channels p"]
    directions: Float[np.ndarray, "p p"]
    shifts: Float[np.ndarray, "constraints p"]  # of the offset, for a change in each one's value


def solve_constraints(
    names: Sequence[str], constraints: Sequence[Constraint], channels: int
) -> Freedom:
    offset, directions = np.zeros((channels, len(names))), np.eye(len(names))
    shifts = np.zeros((len(constraints), len(names)))
    for (coefficients, value), own in zip(constraints, np.eye(len(constraints))):
        row = np.zeros(len(names))
        row[[position(names, name) for name in coefficients]] = list(coefficients.values())
        reach, missing = row @ directions, value - offset[:, row != 0] @ row[row != 0]
        if np.abs(reach).max() < _ROUNDING:
            if np.any(np.abs(missing) > _ROUNDING):
                raise CalibrationError(
                    f"the condition on {' and '.join(coefficients)} contradicts an earlier one"
                )
            continue
        preferred = names.index(next(iter(coefficients)))
        pivot = preferred if abs(reach[preferred]) > _GOOD_PIVOT else np.abs(reach).argmax()
        column = directions[:, pivot] / reach[pivot]
        offset += np.where(column != 0, np.outer(missing, column), 0)  # NaN flags a channel
        shifts += np.outer(own - shifts @ row, column)
        directions -= np.outer(column, reach)
        directions[:, pivot] = 0
    return Freedom(offset, directions, shifts)
