"""Holds automatic differentiation to the paper's derivatives, or to finite differences."""

from collections.abc import Callable
from functools import cache, partial
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxpolcal.errors import CalibrationError
from jaxpolcal.fitting.options import Terms
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model import analytic
from jaxpolcal.model.loading import find_response, find_terms
from jaxpolcal.model.matrices import linearized
from jaxpolcal.model.measurements import Circumstances, Levels, Setting
from jaxpolcal.model.names import BACKEND, JONES_PARAMETERS
from jaxpolcal.model.responses import RESPONSES, Response, as_response
from jaxpolcal.observing.noise import diagonal_whitening
from jaxpolcal.solver.curvature import linearize
from jaxpolcal.solver.problem import Common, Guess, Problem
from jaxpolcal.solver.reference import residual
from jaxpolcal.workbench.block_checks import block_errors
from jaxpolcal.workbench.second_derivatives import second_errors

_FINITE = "finite-differences"
_SOURCES = ("diode", "pulsar", "candle")
_ROWS = np.repeat([0, 1, 2], [4, 8, 2])  # the source of each observation
_PULSAR, _CANDLE = _ROWS == 1, _ROWS == 2
_OWNERS = ("drift1", "drift2", "drift3", "candle")
_VARIATIONS = len(_OWNERS) * len(BACKEND)
# Analytic derivatives differ by rounding alone. Differences of fourth order, over this part of a
# parameter's spread, are good to about 1e-10 for a model that bends gently.
_ANALYTIC_TOLERANCE, _FINITE_TOLERANCE, _DIFFERENCE = 1e-10, 1e-6, 1e-3
_NO_EFFECT = 1e-3  # of the most effective parameter: a floor under the size of relative errors
# Random points are spread over about the range of real instruments and sources.
_MATRIX_SPREAD, _LEAST_SLOPE, _VARIATION_SPREAD, _SOURCE_SPREAD = 0.5, 2, 0.1, 0.3
_SOURCE = [1, 0.2, 0.5, -0.1]


class DerivativeCheck(NamedTuple):
    """What `check_derivatives` found. It is true if the check passed."""

    model: str
    reference: str
    tolerance: float
    errors: dict[str, float]  # the largest relative error for each parameter, and each block

    @property
    def passed(self) -> bool:
        return all(error <= self.tolerance for error in self.errors.values())

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        errors = {k: np.inf if np.isnan(x) else x for k, x in self.errors.items()}
        worst = max(errors, key=errors.__getitem__)
        against = _FINITE if self.reference == _FINITE else f"the paper's {self.reference} model"
        return (
            f"{self.model}: {'passed' if self else 'FAILED'} against {against}. The largest error "
            f"is {self.errors[worst]:.1e}, in {worst}; the tolerance is {self.tolerance:g}"
        )


class _Point(NamedTuple):
    problem: Problem
    common: Common
    guess: Guess


def check_derivatives(
    model: str | Response = "phenomenological",
    *,
    terms: Terms = None,
    against: Literal["phenomenological", "algebraic", "finite-differences"] | None = None,
    points: int = 10,
    seed: int = 0,
    tolerance: float | None = None,
) -> DerivativeCheck:
    """Checks the gradient and curvature of χ² that the solver uses, on all three signal paths.

    Of your own code it checks the second derivatives too, which `jax.grad` of `fit` uses. Then it
    checks each of the solver's blocks, and the band above them with its shared parameters.
    Use it as `assert check_derivatives(model)`.

    Args:
        model, terms: As for `solve`. A term is held to finite differences.
        against: "phenomenological" or "algebraic" for the paper's analytic derivatives, or
            "finite-differences". By default the paper's, if it has them for this model.
        points: How many to check. The first is the ideal instrument, where every boost and
            rotation is zero, and the rest are random.
        seed: Of the points and their data.
        tolerance: Relative. By default 1e-10 for analytic derivatives, and 1e-6 otherwise.
    """
    response, own = find_response(model), find_terms(terms)
    reference = against or (response.name if response.name in analytic.RESPONSES else _FINITE)
    if reference != _FINITE and (
        reference not in analytic.RESPONSES or len(response.names) != JONES_PARAMETERS
    ):
        raise CalibrationError(
            f"cannot check against {against!r}: use {_FINITE}, or for a model of seven parameters "
            + " or ".join(analytic.RESPONSES)
        )
    if points < 1 or seed < 0:
        raise CalibrationError("a check needs at least one point, and a seed of 0 or more")
    default = _FINITE_TOLERANCE if reference == _FINITE else _ANALYTIC_TOLERANCE
    rng = np.random.default_rng(seed)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        errors, finite = _errors(response, reference, points, rng)
        for term in own:
            first, second = _errors(as_response(term), _FINITE, points, rng)
            finite |= {term.name: first[term.name]} | second
        # Beside the paper's derivatives, differences count only beyond their own precision.
        floor = 0 if reference == _FINITE else _FINITE_TOLERANCE
        errors |= {name: float(np.maximum(x - floor, 0)) for name, x in finite.items()}
        errors |= _block_errors(seed)
    name = " + ".join([response.name, *(term.name for term in own)])
    return DerivativeCheck(name, reference, default if tolerance is None else tolerance, errors)


@cache  # since they are the same for every model, and slow to compile
def _block_errors(seed: int) -> dict[str, float]:
    return block_errors(np.random.default_rng(seed))


def _errors(
    response: Response, against: str, points: int, rng: np.random.Generator
) -> tuple[dict[str, float], dict[str, float]]:
    """The largest for each parameter: of the gradient and curvature, and of second derivatives."""
    names = [*response.names, *(f"{owner}.{name}" for owner in _OWNERS for name in BACKEND)]
    names += [f"{source}.{stokes}" for source in _SOURCES for stokes in "IQUV"]
    errors, second = np.zeros(len(names)), np.zeros(len(response.names))
    automatic = jax.jit(lambda point: linearize(response, *point).normal)
    residuals = jax.jit(jax.vmap(partial(_residual, response), (None, 0)))
    for k in range(points):
        point, spread = _random_point(response, rng, ideal=k == 0)
        if against == _FINITE:
            chi_squared, gradient, curvature = _by_differences(residuals, point, spread)
        else:
            chi_squared, gradient, curvature = _by_hand(against, point)
        normal = jax.tree.map(np.asarray, automatic(point))
        # Each error is relative to the most that its element could be.
        size = np.sqrt(np.maximum(np.diag(curvature), 2 * np.diag(normal.curvature)))
        size = np.maximum(size, _NO_EFFECT * np.nanmax(size * spread) / spread)
        of_gradient = np.abs(gradient + 2 * normal.gradient) / size / np.sqrt(2 * chi_squared)
        of_curvature = np.abs(curvature - 2 * normal.curvature) / np.outer(size, size)
        errors = np.max([errors, of_gradient, np.tril(of_curvature).max(1)], axis=0)
        if response not in RESPONSES.values():
            own = point.guess.values[: len(second)], spread[: len(second)]
            second = np.maximum(second, second_errors(response, point.problem.reference, *own))
    labels = [f"the second derivative in {name}" for name in response.names]
    checked = response not in RESPONSES.values()
    return dict(zip(names, errors.tolist())), dict(zip(labels, second.tolist())) if checked else {}


def _residual(response: Response, point: _Point, values: jax.Array) -> jax.Array:
    return residual(response, point.problem, point.common, point.guess._replace(values=values), ())


def _random_point(
    response: Response, rng: np.random.Generator, ideal: bool
) -> tuple[_Point, np.ndarray]:
    """A problem, and how far each parameter must move to make an appreciable change."""
    count = len(_ROWS)
    time, angle, hour_angle, feed = rng.uniform(-1, 1, (4, count))
    frequency, elevation = rng.uniform(1300, 1500, count), rng.uniform(0.3, 1.4, count)
    coordinates = Circumstances(time, frequency, angle, hour_angle, elevation, feed, 0.7 + 0 * time)
    terms = np.column_stack([time[:, None] ** [1, 2, 3] * ~_CANDLE[:, None], _CANDLE])
    basis = np.einsum("nk,ij->kjin", terms, np.eye(3)).reshape(-1, 3, count)
    setting = Setting(coordinates, angle * _PULSAR, Receiver().projection(np.zeros(count)))

    at = Circumstances(*(values[None] for values in coordinates))
    (jacobian,) = linearized(response, response.ideal_values[None], at).jacobian
    slope = np.nan_to_num(np.abs(jacobian).max(0))
    sources = np.tile(_SOURCE, len(_SOURCES))
    spread = np.concatenate(
        [
            _MATRIX_SPREAD / np.maximum(slope, _LEAST_SLOPE),
            np.full(_VARIATIONS, _VARIATION_SPREAD),
            np.full(len(sources), _SOURCE_SPREAD),
        ]
    )
    values = np.concatenate([response.ideal_values, np.zeros(_VARIATIONS), sources])
    scatter = spread * rng.normal(size=len(values))
    values = values if ideal else values + scatter
    levels = Levels(
        setting,
        rng.normal(size=(count, 4)),
        diagonal_whitening(rng.uniform(0.5, 2, (count, 4))),
        np.eye(3)[_ROWS],
        np.zeros(count, bool),
        None,
    )
    problem = Problem(coordinates, levels, (), centre=np.float64(1400), peers=None, wanders=None)
    common = Common(None, basis, {}, None, None, None)
    ones, zeros = np.ones(count), np.zeros(len(values))
    guess = Guess(values, ones, ones, None, zeros, zeros, None, None, None, None)
    return _Point(problem, common, guess), spread


def _by_hand(model: str, point: _Point) -> tuple[float, np.ndarray, np.ndarray]:
    levels, basis = point.problem.levels, point.common.basis.T
    observations = [
        analytic.Observation(
            source=JONES_PARAMETERS + _VARIATIONS + 4 * source,
            parallactic_angle=levels.setting.coordinates.parallactic_angle[n] * _PULSAR[n],
            changes=[dict(enumerate(row, JONES_PARAMETERS)) for row in basis[n]],
            stokes=levels.data[n],
            errors=1 / np.diag(levels.whitening[n]),
        )
        for n, source in enumerate(_ROWS)
    ]
    return analytic.merit(analytic.RESPONSES[model], point.guess.values, observations)


def _by_differences(
    residuals: Callable, point: _Point, spread: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """χ², its gradient and its curvature, by central differences of fourth order."""
    step = _DIFFERENCE * spread
    far_left, left, centre, right, far_right = (
        np.asarray(residuals(point, point.guess.values + k * np.diag(step))) for k in range(-2, 3)
    )
    jacobian = (8 * (right - left) - (far_right - far_left)) / (12 * step[:, None])
    return centre[0] @ centre[0], 2 * jacobian @ centre[0], 2 * jacobian @ jacobian.T
