"""Finds a response or a term by name or in a user's code, and checks that it can be used."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, get_args

import jax
import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.model.branches import covers
from jaxpolcal.model.host import mueller_of, on_the_host
from jaxpolcal.model.importing import imported, names_code
from jaxpolcal.model.measurements import TYPICAL, Coordinates
from jaxpolcal.model.names import model_name
from jaxpolcal.model.priors import Constant, Smooth, Steps
from jaxpolcal.model.responses import RESPONSES, Response, as_response
from jaxpolcal.model.term import Term, priors_of
from jaxpolcal.model.terms import BY_NAME

_PLACES = get_args(Term.__annotations__["where"])
_ROUNDING = 1e-6  # of a matrix whose constants are in 32 bits


def find_response(model: str | Response) -> Response:
    """That meant by a `Response`, a built-in model's name, "file.py:name" or "module:name"."""
    if isinstance(model, Response):
        return model if model in RESPONSES.values() else _checked(model)
    if not isinstance(model, str):
        raise CalibrationError(f"a model is a name or a jaxpolcal.Response, not {model!r}")
    if model_name(model) in RESPONSES:
        return RESPONSES[model_name(model)]
    if not names_code(model):
        raise CalibrationError(
            f"unknown model {model!r}; there are: {', '.join(RESPONSES)}, FILE.py:NAME and "
            "MODULE:NAME"
        )
    return find_response(_named(*imported(model, Response)))


@cache  # since each new Response would be compiled again
def _named(variable: str, response: Response) -> Response:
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
    _check_function(label, response)
    return response


def _check_function(label: str, response: Response) -> None:
    def matrix(values: jax.Array, at: Coordinates) -> Any:
        return response.function(response.unflatten(values), at)

    point = response.ideal_values, Coordinates(*np.ones(len(Coordinates._fields)))
    with on_the_host():
        try:
            found = jax.eval_shape(matrix, *point)
        except Exception as error:
            raise CalibrationError(f"{label} cannot be traced by JAX: {cause_of(error)}") from error
        shape = getattr(found, "shape", None)
        if shape != (2, 2) and (shape != (4, 4) or found.dtype.kind == "c"):
            raise CalibrationError(
                f"{label} must return a Jones matrix (2, 2) or a real Mueller matrix (4, 4), "
                f"but returns {found}"
            )
        try:
            jax.jit(jax.jacfwd(matrix)).lower(*point)
        except Exception as error:
            raise CalibrationError(
                f"{label} has no forward derivative, which the fit takes with jax.jacfwd. Give "
                f"any rule of your own with jax.custom_jvp, not custom_vjp ({cause_of(error)})"
            ) from error


def cause_of(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]


def find_terms(given: Term | str | Sequence[Term | str] | None) -> tuple[Term, ...]:
    """Those meant by each `Term`, "file.py:name" or "module:name"."""
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    terms = tuple(map(_find_term, listed))
    names = [term.name for term in terms]
    if twice := [name for name in names if names.count(name) > 1]:
        raise CalibrationError(f"two terms are called {twice[0]!r}")
    return terms


def _find_term(term: Any) -> Term:
    if isinstance(term, str) and names_code(term):
        _, term = imported(term, Term)
    if not isinstance(term, Term):
        raise CalibrationError(
            f"a term is a jaxpolcal.Term, FILE.py:NAME or MODULE:NAME, not {term!r}"
        )
    label = f"the term {term.name!r}"
    if not (isinstance(term.name, str) and re.fullmatch(r"\w[\w .-]*", term.name)):
        raise CalibrationError(f"{label} needs a name of letters, digits and underscores")
    if term.name in BY_NAME:
        raise CalibrationError(f"{label} has the name of a built-in one; give it another")
    if term.where not in _PLACES:
        raise CalibrationError(f"{label} is at {term.where!r}; there are: {', '.join(_PLACES)}")
    _check_priors(label, priors_of(term))
    _check_identity(label, as_response(term))
    return term


def _check_priors(label: str, priors: tuple) -> None:
    kinds = [type(prior) for prior in priors]
    if not kinds or len(set(kinds) & {Constant, Smooth, Steps}) < len(kinds):
        raise CalibrationError(
            f"{label} needs a prior of Constant(scale), Smooth(scale), Steps(scale) or a sum of "
            "different ones"
        )
    for prior in priors:
        if not (isinstance(prior.scale, int | float | np.number) and 0 < prior.scale < np.inf):
            raise CalibrationError(f"{label} needs a positive, finite scale in {prior}")
        if not (0 < prior.probability < 1 or (prior.is_certain and type(prior) is Constant)):
            raise CalibrationError(f"{label} needs a probability between 0 and 1 in {prior}")


@cache
def _check_identity(label: str, term: Response) -> None:
    _check_function(label, term)
    with on_the_host():
        at_zero = jax.jit(partial(mueller_of, term.function))
        matrix = np.asarray(at_zero(term.ideal, TYPICAL))
    if not np.allclose(matrix, np.eye(4), rtol=0, atol=_ROUNDING):
        raise CalibrationError(f"{label} must be the identity at x = 0")
