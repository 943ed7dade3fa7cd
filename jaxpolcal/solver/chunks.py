"""Many channels in one compiled, vectorized fit."""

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


def bucket(count: int) -> int:
    """The padded size for `count` observations, so that similar runs share compiled code."""
    size = 1
    while 7 * size < count:
        size *= 2
    return max(5 * size if 5 * size >= count else 7 * size, 14)


def pad(term: Term, rows: int) -> Term:
    """Adds weightless observations, up to `rows`. Their settings repeat the last real one, so
    that a response is never evaluated at coordinates that did not occur."""

    def extend(array: np.ndarray, mode: Any) -> np.ndarray:
        widths = [(0, rows - array.shape[1] if axis == 1 else 0) for axis in range(array.ndim)]
        return np.pad(array, widths, mode) if rows > array.shape[1] else array

    weightless = ("data", "whitening", "weights")
    return term._replace(
        **{
            name: jax.tree.map(
                partial(extend, mode="constant" if name in weightless else "edge"), x
            )
            for name, x in term._asdict().items()
            if name
            not in (
                "states",
                "free",
                "fractional",
                "template",
            )  # these have no row for an observation
        }
    )


def join(problems: Sequence[Problem], channels: int) -> Problem:
    """One batch of exactly `channels` channels, from batches that are already padded alike."""
    count = sum(len(problem.start) for problem in problems)
    if len(problems) == 1 and count == channels:
        return problems[0]

    def concatenate(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([*parts, np.repeat(parts[-1][-1:], channels - count, axis=0)])

    joined = jax.tree.map(concatenate, *problems)
    return joined._replace(steps=joined.steps * (np.arange(channels) < count))


def fit_channels(response: Response, problems: Problem, device: str | None = None) -> Fit:
    """Fits a batch in float64, without changing the caller's precision. NumPy in and out."""
    devices = find_devices(device)
    devices = devices[: math.gcd(len(devices), len(problems.start))]
    with jax.enable_x64(True):
        return program(response, problems, devices)(problems)
