"""Finds a response by name or in a user's file, and checks that it can be used."""

import runpy
from dataclasses import replace
from functools import cache
from pathlib import Path

import jax
import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.formats.feedpar import model_name
from jaxpolcal.model.measurements import Coordinates
from jaxpolcal.model.responses import RESPONSES, Response
from jaxpolcal.solution.solution import Solution


def find_response(model: str | Response) -> Response:
    """From a `Response`, a built-in model's name, or "file.py:variable"."""
    if isinstance(model, Response):
        return model if model in RESPONSES.values() else _checked(model)
    if not isinstance(model, str):
        raise CalibrationError(f"a model is a name or a jaxpolcal.Response, not {model!r}")
    if model_name(model) in RESPONSES:
        return RESPONSES[model_name(model)]
    file, _, variable = (f"{model}:" if model.endswith(".py") else model).rpartition(":")
    if not file.endswith(".py"):
        raise CalibrationError(
            f"unknown model {model!r}; there are: {', '.join(RESPONSES)}, and FILE.py:NAME"
        )
    if not Path(file).is_file():
        raise CalibrationError(f"{file}: no such file")
    return _checked(_from_file(file, variable, Path(file).read_bytes()))


@cache  # on the file's content too; each new Response would be compiled again
def _from_file(file: str, variable: str, _: bytes) -> Response:
    try:
        defined = runpy.run_path(file)
    except Exception as error:
        raise CalibrationError(f"{file}: {type(error).__name__}: {error}") from error
    found = {name: value for name, value in defined.items() if isinstance(value, Response)}
    variable = variable or (next(iter(found)) if len(found) == 1 else "NAME")
    if variable not in found:
        raise CalibrationError(
            f"{file}: has no Response called {variable}; it defines: {', '.join(found) or 'none'}"
        )
    response = found[variable]
    return replace(response, name=variable) if response.name == "custom" else response


@cache
def _checked(response: Response) -> Response:
    label = f"the model {response.name!r}"
    if model_name(response.name) in RESPONSES:
        raise CalibrationError(f"{label} has the name of a built-in one; give it another")
    leaves = jax.tree.leaves(response.ideal)
    if not leaves or not all(response.names) or any(np.iscomplexobj(leaf) for leaf in leaves):
        raise CalibrationError(f"{label} needs a dict or named tuple of real parameters")
    try:
        with jax.enable_x64(True):
            matrix = jax.eval_shape(
                lambda values, at: response.function(response.unflatten(values), at),
                response.ideal_values,
                Coordinates(*np.ones(6)),
            )
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise CalibrationError(f"{label} cannot be traced by JAX: {cause}") from error
    shape = getattr(matrix, "shape", None)
    if shape != (2, 2) and (shape != (4, 4) or matrix.dtype.kind == "c"):
        raise CalibrationError(
            f"{label} must return a Jones matrix (2, 2) or a real Mueller matrix (4, 4), "
            f"but returns {matrix}"
        )
    return response


def response_of(solution: Solution) -> Response:
    if solution.response is None and solution.model not in RESPONSES:
        raise CalibrationError(
            f"the solution is in a user's model, {solution.model!r}, and files hold no code: give "
            "it with --model FILE.py:NAME, or as the model of load_solution"
        )
    return solution.response or RESPONSES[solution.model]


def with_response(solution: Solution, model: str | Response, label: object) -> Solution:
    """Joins a loaded solution to the code of its model."""
    response = find_response(model)
    if solution.names[: len(response.names)] != response.names or solution.model in RESPONSES:
        if response is RESPONSES.get(solution.model):
            return solution
        raise CalibrationError(
            f"{label}: is in the model {solution.model!r}, not {response.name!r}"
        )
    return replace(solution, response=response)
