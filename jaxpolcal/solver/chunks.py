"""A chunk of channels in one compiled, vectorized fit."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpolcal.model.measurements import Levels, Track
from jaxpolcal.model.responses import Response
from jaxpolcal.solver.devices import find_devices
from jaxpolcal.solver.problem import Fit, Problem
from jaxpolcal.solver.programs import program

Term = TypeVar("Term", Levels, Track)

# Observations are padded to 5 or 7 times a power of two, which wastes at most 30% of the work.
_SMALL, _LARGE = 5, 7
_FEWEST_ROWS = 14  # those of a usual night's diode and flux calibrator
_WEIGHTLESS = ("data", "whitening", "weights")
_WITHOUT_ROWS = ("states", "free", "fractional", "template")


def bucket(count: int) -> int:
    """The padded size for `count` observations, so that similar runs share compiled code."""
    unit = 1
    while _LARGE * unit < count:
        unit *= 2
    size = _SMALL * unit if _SMALL * unit >= count else _LARGE * unit
    return max(size, _FEWEST_ROWS)


def pad(term: Term, rows: int) -> Term:
    """Adds weightless observations, up to `rows`. Their settings repeat the last real one, so
    that a response is never evaluated at coordinates that did not occur."""

    def extend(array: np.ndarray, mode: Any) -> np.ndarray:
        widths = [(0, rows - array.shape[1] if axis == 1 else 0) for axis in range(array.ndim)]
        return np.pad(array, widths, mode) if rows > array.shape[1] else array

    padded = {}
    for name, field in term._asdict().items():
        if name not in _WITHOUT_ROWS:
            mode = "constant" if name in _WEIGHTLESS else "edge"
            padded[name] = jax.tree.map(partial(extend, mode=mode), field)
    return term._replace(**padded)


def join(problems: Sequence[Problem], channels: int) -> Problem:
    """One chunk of exactly `channels` channels, from chunks that are already padded alike."""
    count = sum(len(problem.start) for problem in problems)
    if len(problems) == 1 and count == channels:
        return problems[0]

    def concatenate(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([*parts, np.repeat(parts[-1][-1:], channels - count, axis=0)])

    joined = jax.tree.map(concatenate, *problems)
    return joined._replace(max_iterations=joined.max_iterations * (np.arange(channels) < count))


def fit_channels(response: Response, problems: Problem, device: str | None = None) -> Fit:
    """Fits a chunk in float64, without changing the caller's precision. NumPy in and out."""
    devices = find_devices(device)
    devices = devices[: math.gcd(len(devices), len(problems.start))]
    with jax.enable_x64(True):
        return program(response, problems, devices)(problems)
