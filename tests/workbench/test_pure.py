"""`predict`, `fit` and `calibrate`, under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import NAMES, assert_recovers, assert_same, equation_18, to_mueller, turn

import jaxpolcal
from jaxpolcal import (
    S1,
    CalibrationError,
    Coordinates,
    Observations,
    Phenomenological,
    Response,
    boost,
    calibrate,
    fit,
    phenomenological,
    predict,
)

pytestmark = pytest.mark.usefixtures("x64")

TRUE = Phenomenological(1.2, 0.05, 0.9, 0.1, 0.0, 0.08, 0.01)
HOURS = np.linspace(-4, 4, 10)
ANGLES, ELEVATION = 0.3 * HOURS, 1.2 - 0.05 * HOURS**2
STATES = np.array([[1, 0.5, 0.1, 0.2], [0.7, -0.1, 0.4, 0], [0.4, 0.1, -0.2, -0.2]])
STATES = np.vstack([STATES, [[0.3, 0, 0, 0.2], [0.2, 0.1, 0, 0]]])


@pytest.mark.parametrize("circular", [False, True])
@pytest.mark.parametrize("path", ["source", "diode", "candle", "diode-after-feed"])
def test_predict_is_table_1(path, circular):
    order = [0, 3, 1, 2] if circular else [0, 1, 2, 3]
    at = Coordinates(parallactic_angle=ANGLES[:, None], feed_angle=0.2)
    options = {"path": path, "circular": circular, "changes": (-0.3, 0.02, 0.4), "rotation": 0.1}
    found = predict("van04e18", TRUE, STATES, at, **options)
    response = equation_18(*(TRUE[:3] if path == "diode-after-feed" else TRUE))
    for angle, row in zip(ANGLES, found):
        sky = turn(1 if circular else 3, (angle + 0.3) * (path == "source"))
        expected = to_mueller(equation_18(0.7, 0.02, 0.4) @ response @ sky) @ STATES[:, order].T
        np.testing.assert_allclose(row[:, order], expected.T, atol=1e-12)


def test_predict_names_what_it_cannot_take():
    with pytest.raises(CalibrationError, match="use jax.vmap"):
        predict("van04e18", TRUE._replace(gain=np.ones(3)), STATES)
    with pytest.raises(CalibrationError, match="must end with I, Q, U, V"):
        predict("van04e18", TRUE, STATES.T)


@pytest.mark.parametrize("circular", [False, True])
def test_calibrate_undoes_predict(circular):
    at = Coordinates(parallactic_angle=ANGLES[:, None])
    measured = predict("van04e18", TRUE, STATES, at, circular=circular)
    arguments = measured, to_mueller(equation_18(*TRUE))
    options = {"angle": ANGLES[:, None], "circular": circular}
    traced = jax.jit(lambda *x: calibrate(*x, **options))(*arguments)
    plain = calibrate(*map(np.asarray, arguments), **options)
    assert isinstance(plain, np.ndarray)
    for found in (traced, plain):
        np.testing.assert_allclose(found, np.broadcast_to(STATES, found.shape), atol=1e-12)


def test_the_covariance_of_calibrated_values_is_their_scatter(solution):
    measured, count = np.array([2.0, 0.6, -0.4, 0.2]), len(NAMES)
    response, covariance = solution.mueller(), solution.mueller_covariance()
    _, found = calibrate(measured, response, covariance, angle=0.4)
    mean, spread = solution.values[5, :count], solution.covariance[5, :count, :count]
    draws = np.random.default_rng(0).multivariate_normal(mean, spread, 2000)
    paths = to_mueller(np.array([equation_18(*x) @ turn(3, 0.4) for x in draws]))
    expected = np.cov(np.linalg.solve(paths, measured).T)
    size = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(found[5] / size, expected / size, atol=0.1)


def sagging(power):
    def response(p, at):
        return boost(S1, p["sag"] * jnp.cos(at.elevation) ** power) @ phenomenological(p["feed"])

    return Response(response, {"feed": Phenomenological(), "sag": 0.0}, "sag", shared=("sag",))


@pytest.fixture(scope="module")
def observations():
    """Three channels, of which the last is flagged. The noise is large, so that the exact
    curvature is not that of Gauss and Newton."""
    rng, response = np.random.default_rng(0), equation_18(*TRUE)
    jones = np.array([equation_18(1, 0.05 * np.cos(x), 0) @ response for x in ELEVATION])
    pulsar = STATES @ to_mueller(jones @ [turn(3, x) for x in ANGLES]).swapaxes(1, 2)
    pulsar = rng.normal(pulsar, 0.03, (3, *pulsar.shape))
    pulsar[2] = pulsar[0, 4] = np.nan
    diode = rng.normal(to_mueller(jones[::3]) @ [1, 0, 0.9, 0], 0.01, (3, 4, 4))
    where = {"time": 6e4 + HOURS / 24, "elevation": ELEVATION, "parallactic_angle": ANGLES}
    at_diode = {name: values[::3] for name, values in where.items()}
    return [
        Observations(pulsar, 0.03, **where),
        Observations(diode, 0.01, kind="diode", **at_diode),
    ]


@pytest.mark.slow
def test_the_implicit_derivative_is_that_of_whole_fits(observations):
    options = {"model": sagging(1.0), "drift": "none", "reject": False, "sky_rotation": False}
    prepared = jaxpolcal.prepare(observations, **options)
    measurements = prepared.measurements
    pulsar, diode = (measurements.sources[name] for name in ("source", "diode"))
    pattern = np.random.default_rng(1).normal(size=pulsar.stokes.shape)

    def results(x):
        changed = measurements.changed("diode", stokes=diode.stokes + 0.01 * x[1]).changed(
            "source",
            stokes=pulsar.stokes + 0.03 * x[0] * pattern,
            weight=1 + x[2] * HOURS[None] / 9,
        )
        found = fit(
            changed,
            model=sagging(1 + x[3]),
            hold={"diode.V": 0.01 * x[4], "feed.orientation_1": 0.01 + 0.01 * x[5]},
            prior={"diode.Q": (0.01 * x[6], 0.02 + 0.01 * x[7])},
            tolerance=1e-14,
        )
        values = [found.parameters[name] for name in ("sag", "feed.ellipticity_0", "feed.gain")]
        return jnp.stack([*values, found.errors["feed.ellipticity_1"]])[:, :2].ravel()

    @jax.jit
    def everything(x):
        value, forward = jax.linearize(results, x)
        (backward,) = jax.linear_transpose(forward, x)(jnp.ones(8))
        return value, jax.vmap(forward)(jnp.eye(8)), backward

    _, forward, backward = map(np.asarray, everything(np.zeros(8)))
    ahead, behind = (np.array([everything(x)[0] for x in h * np.eye(8)]) for h in (0.01, -0.01))
    expected = (ahead - behind) / 0.02
    size = np.abs(expected).max(1, keepdims=True)
    assert size.min() > 1e-5
    np.testing.assert_allclose(forward / size, expected / size, atol=1e-3)
    np.testing.assert_allclose(backward, forward.sum(1), rtol=1e-8)


@pytest.mark.slow
def test_fit_from_files_to_a_solution_is_solve(night, solution, truth):
    prepared = jaxpolcal.prepare(night, drift="auto", reject=True, sky_rotation=True)
    result = fit(prepared.measurements, {"ellipticity_0": 0.0, "differential_gain": 0.1})
    assert result.converged.all() and prepared.names == solution.names
    for name in solution.names:
        error = solution.errors[name]
        assert np.all(np.abs(result.parameters[name] - solution.parameters[name]) <= 0.05 * error)
        # `fit` holds the terms that `solve` found, so it lacks their errors.
        assert np.all(result.errors[name] <= 1.02 * error)
    np.testing.assert_allclose(result.mueller, solution.mueller(), atol=1e-4)
    found = prepared.solution(result)
    for name in solution.names:
        np.testing.assert_allclose(found.errors[name], solution.errors[name], rtol=0.02)
    assert_same(found, solution)
    assert_recovers(found, truth)
    assert (found.verdict, found.notes) == (solution.verdict, solution.notes)

    other = prepared.measurements.noisy(jax.random.key(0))
    result = fit(other, {"ellipticity_0": 0.0, "differential_gain": 0.1})
    assert prepared.solution(result, other).valid.all()
    assert set(prepared.solution(result).status) == {"not-converged"}


@pytest.mark.slow
def test_a_monte_carlo_under_vmap_has_the_errors_that_are_claimed(observations):
    quiet = [Observations(**vars(x) | {"errors": x.errors / 5}) for x in observations]
    prepared = jaxpolcal.prepare(quiet, model=sagging(1.0), drift="none")
    measurements, at = prepared.measurements, prepared.measurements.sources["source"].at
    truth = {"feed": TRUE, "sag": 0.05}
    at = jax.tree.map(lambda x: x[..., None], at)
    perfect = measurements.changed("source", stokes=predict(sagging(1.0), truth, STATES, at))
    at = measurements.sources["diode"].at
    diode = predict(sagging(1.0), truth, [1, 0, 0.9, 0], at, path="diode")
    perfect = perfect.changed("diode", stokes=diode)
    runs = jax.vmap(perfect.noisy)(jax.random.split(jax.random.key(0), 300))
    found = jax.vmap(fit)(runs)
    assert found.converged[:, :2].all() and np.isnan(found.parameters["sag"][:, 2]).all()
    for name, true in [("sag", 0.05), ("feed.ellipticity_0", 0.1), ("diode.U", 0.9)]:
        pulls = (found.parameters[name][:, 1] - true) / found.errors[name][:, 1]
        assert abs(pulls.mean()) < 0.25 and 0.85 < pulls.std() < 1.15, name


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"drift": "phi:3"}, {"paper": True, "bins": 16}])
def test_nights_stack_and_holds_are_recorded(night, copy, options):
    nights = [jaxpolcal.prepare(folder, **options) for folder in (night, copy)]
    stacked = jax.tree.map(lambda *x: np.stack(x), *(x.measurements for x in nights))
    results = jax.vmap(lambda x, v: fit(x, hold={"orientation_0": v}))(stacked, np.array([0, 0.01]))
    found = nights[1].solution(jax.tree.map(lambda x: x[1], results))
    plain = {"reject": False, "sky_rotation": False, "hold": {"orientation_0": 0.01}}
    (expected,) = jaxpolcal.solve(night, **options, **plain)
    assert_same(found, expected)
    assert found.assumptions == expected.assumptions


def test_fit_names_what_it_cannot_take(observations):
    measurements = jaxpolcal.prepare(observations).measurements
    with pytest.raises(CalibrationError, match="no parameter 'colour'"):
        fit(measurements, hold={"colour": 1.0})
    with pytest.raises(CalibrationError, match="must have the parameters gain"):
        fit(measurements, model=sagging(1.0))
    with jax.enable_x64(False), pytest.raises(CalibrationError, match="64 bits"):
        fit(measurements)
