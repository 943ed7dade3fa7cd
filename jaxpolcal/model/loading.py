"""Finds a response by name or in a user's file, and checks that it can be used."""

import runpy
from dataclasses import replace
from functools import cache
from pathlib import Path

import jax
import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.model.measurements import Coordinates
from jaxpolcal.model.names import model_name
from jaxpolcal.model.responses import RESPONSES, Response, covers


def find_response(model: str | Response) -> Response:
    """The response meant by a `Response`, a built-in model's name, or "file.py:variable"."""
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
    if not variable:
        variable = next(iter(found)) if len(found) == 1 else "NAME"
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
    if isinstance(response.shared, str):
        raise CalibrationError(f"{label} needs a tuple of names as `shared`, not one string")
    for branch in response.shared:
        if not any(covers(branch, name) for name in response.names):
            raise CalibrationError(
                f"{label} shares {branch!r}, but has only: {', '.join(response.names)}"
            )
    try:
        with jax.enable_x64(True):
            matrix = jax.eval_shape(
                lambda values, at: response.function(response.unflatten(values), at),
                response.ideal_values,
                Coordinates(*np.ones(len(Coordinates._fields))),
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
