"""Linear conditions on the parameters. Being data, they change without recompiling the fit."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError


class Constraint(NamedTuple):
    """Σ coefficient · parameter = value. The first parameter named is the one that gives way."""

    coefficients: Mapping[str, float]
    value: float | np.ndarray = 0.0  # one for all channels, or one for each


def hold(name: str, value: float | np.ndarray = 0.0) -> Constraint:
    return Constraint({name: 1.0}, value)


def tie(name: str, other: str) -> Constraint:
    return Constraint({name: 1.0, other: -1.0})


def solve_constraints(
    names: Sequence[str], constraints: Sequence[Constraint], channels: int
) -> tuple[np.ndarray, np.ndarray]:
    """`offset` (channels, p) and `directions` (p, p): offset + directions @ x meets every
    constraint for any x, and equals x in the parameters that remain free."""
    offset, directions = np.zeros((channels, len(names))), np.eye(len(names))
    for coefficients, value in constraints:
        for name in coefficients.keys() - set(names):
            raise CalibrationError(f"no parameter {name!r}; there are: {', '.join(names)}")
        row = np.array([coefficients.get(name, 0.0) for name in names])
        reach, missing = row @ directions, value - offset @ row
        if np.abs(reach).max() < 1e-12:
            if np.any(np.abs(missing) > 1e-12):
                raise CalibrationError(
                    f"the condition on {' and '.join(coefficients)} contradicts an earlier one"
                )
            continue
        preferred = names.index(next(iter(coefficients)))
        pivot = preferred if abs(reach[preferred]) > 0.5 else np.abs(reach).argmax()
        column = directions[:, pivot] / reach[pivot]
        offset += np.outer(missing, column)
        directions -= np.outer(column, reach)
        directions[:, pivot] = 0
    return offset, directions
