"""The block solver against plain `jacfwd` of the whole residual."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxpolcal
from jaxpolcal.fitting.intake import make_plans
from jaxpolcal.fitting.options import Options
from jaxpolcal.fitting.posing import pose
from jaxpolcal.fitting.starts import starting_values
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.solver.chunks import fit_channels
from jaxpolcal.solver.constraints import Constraint, hold, solve_constraints, tie
from jaxpolcal.solver.curvature import linearize
from jaxpolcal.solver.linear import inverse, square_root
from jaxpolcal.solver.reference import residual

pytestmark = pytest.mark.usefixtures("x64")
RESPONSE = RESPONSES["phenomenological"]


@pytest.fixture(scope="module", params=["fitted", "constant", "invariant"])
def batch(tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("tiny")
    jaxpolcal.simulate(folder, bands=[1341], channels=2, subintegrations=10, bins=32)
    options = Options(
        drift="phi:2,gain:1,gamma:1",
        flux=request.param,
        bins=4 if request.param == "invariant" else None,
        prior={"orientation_1": (0.01, 0.002)},
    )
    (plan,) = make_plans(folder, options)
    problem = pose(plan, slice(None))
    return problem._replace(start=starting_values(plan, problem, slice(None), 0.0))


def first(tree):
    return jax.tree.map(lambda x: x[0].astype(float) if x.dtype == "f4" else x[0], tree)


def dense(problem, values, flux, states):
    """χ², −½ its gradient and ½ its curvature, in shared parameters, then fluxes, then states."""

    def whole(x):
        shared, fluxes, rest = jax.numpy.split(x, np.cumsum([len(values), len(flux)]))
        return residual(RESPONSE, problem, shared, (fluxes,), (rest.reshape(4, -1),))

    x = np.concatenate([values, flux, np.ravel(states)])
    r, jacobian = (np.asarray(jax.jit(f)(x)) for f in (whole, jax.jacfwd(whole)))
    return r @ r, -jacobian.T @ r, jacobian.T @ jacobian


def test_gradient_curvature_and_step(batch):
    problem = first(batch)
    (track,) = problem.tracks
    fit_flux = track.fit_flux.all()
    rng = np.random.default_rng(1)
    values = problem.start + rng.normal(0, 0.02, len(problem.start))
    flux, count = track.flux * rng.uniform(0.8, 1.2, len(track.flux)), len(values)
    found = jax.jit(partial(linearize, RESPONSE))(problem, values, (flux,), False)
    chi_squared, descent, curvature = dense(problem, values, flux, found.tracks[0].states)

    # One flux is held, since the states can take up their common scale.
    rest = np.arange(count + (1 if fit_flux else len(flux)), len(descent))
    gain = np.linalg.solve(curvature[np.ix_(rest, rest)], curvature[rest, :count]).T
    np.testing.assert_allclose(found.normal.chi_squared, chi_squared, rtol=1e-10)
    size = np.sqrt(np.diag(curvature)[:count])
    np.testing.assert_allclose(
        found.normal.descent / size, (descent[:count] - gain @ descent[rest]) / size, atol=1e-8
    )
    reduced = curvature[:count, :count] - gain @ curvature[rest, :count]
    scale = np.outer(size, size)
    np.testing.assert_allclose(found.normal.curvature / scale, reduced / scale, atol=1e-10)
    if fit_flux:
        step = rng.normal(0, 0.01, count)
        right = descent[rest] - curvature[rest, :count] @ step
        expected = np.r_[0, np.linalg.solve(curvature[np.ix_(rest, rest)], right)[: len(flux) - 1]]
        change = found.flux_steps[0].offset + step @ found.flux_steps[0].slope
        np.testing.assert_allclose(change - change[0] / flux[0] * flux, expected, atol=1e-9)


def test_covariance_at_the_minimum(batch):
    # With no states counted there is no correction for their noise, so the covariance is the
    # plain inverse curvature. The correction itself is tested by simulation.
    plain = batch._replace(tracks=(batch.tracks[0]._replace(states=np.zeros(2, int)),))
    problem, fit = first(plain), first(fit_channels(RESPONSE, plain))
    _, descent, curvature = dense(problem, fit.values, fit.tracks[0].flux, fit.tracks[0].states)
    count = len(fit.values)
    free = np.r_[problem.directions.any(0), False, problem.tracks[0].fit_flux[1:]]
    free = np.r_[free, np.ones(len(descent) - len(free), bool)]
    expected = np.zeros_like(curvature)
    expected[np.ix_(free, free)] = np.linalg.inv(curvature[np.ix_(free, free)])
    assert fit.converged
    assert descent @ expected @ descent < 1e-4 * fit.chi_squared / problem.degrees_of_freedom
    size = np.sqrt(np.diag(expected)[:count]) + ~free[:count]
    scale = np.outer(size, size)
    np.testing.assert_allclose(fit.covariance / scale, expected[:count, :count] / scale, atol=1e-7)


def test_inverse_of_a_singular_matrix_names_the_dependent_variable():
    columns = np.random.default_rng(0).normal(size=(9, 4))
    columns[:, 2] = columns[:, 0] - columns[:, 1]
    matrix = columns.T @ columns
    found, determined = inverse(jax.numpy.array(matrix))
    assert determined.tolist() == [True, True, False, True]
    np.testing.assert_allclose(matrix @ found @ matrix, matrix, atol=1e-12)
    root = square_root(jax.numpy.array(matrix))
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-12)


def test_constraints_are_met_for_any_values():
    constraints = [tie("a", "b"), hold("c", np.array([1.0, 2])), Constraint({"b": 2, "d": 1}, 3.0)]
    offset, directions = solve_constraints("abcde", constraints, 2)
    a, b, c, d, e = (offset + np.arange(10).reshape(2, 5) @ directions.T).T
    np.testing.assert_allclose([a - b, c, 2 * b + d, e], [[0, 0], [1, 2], [3, 3], [4, 9]])
    with pytest.raises(jaxpolcal.CalibrationError, match="contradicts"):
        solve_constraints("ab", [hold("a", 1), tie("a", "b"), hold("b", 2)], 1)
