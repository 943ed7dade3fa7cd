from functools import partial

import erfa
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from support import (
    NAMES,
    assert_honest,
    assert_recovers,
    assert_same,
    each,
    equation_18,
    profiles,
    pulls,
    run,
    set_profiles,
    to_mueller,
    turn,
    write_table,
)

import jaxpolcal
from jaxpolcal import CalibrationError, Observations, Phenomenological, Response
from jaxpolcal.fitting.intake import make_plans
from jaxpolcal.fitting.options import Options

TRUE = dict(zip(NAMES, [1.0, 0.05, 0.9, 0.1, 0.0, 0.08, 0.01]))
HOURS = np.linspace(-4, 4, 20)
SKY = np.radians(15 * HOURS), np.radians(-47.25), np.radians(-33.0)
ANGLES, ELEVATION = erfa.hd2pa(*SKY), erfa.hd2ae(*SKY)[1]
PHASE = np.linspace(-3, 3, 12)
PULSE = np.exp(-(PHASE**2)) * [PHASE**0, 0.6 * np.cos(PHASE), 0.6 * np.sin(PHASE), 0.2 * PHASE]
PULSE /= PULSE[0].max()
SAG = """
import jax.numpy as jnp
from jaxpolcal import S1, Phenomenological, Response, boost, phenomenological

def response(p, at):
    return boost(S1, p["sag"] * jnp.cos(at.elevation)) @ phenomenological(p["feed"])

sagging = Response(response, {"feed": Phenomenological(), "sag": 0.0})
"""


def observe(channels=16, after=lambda elevation: np.eye(4), noise=0.01, pulse=PULSE):
    """A pulsar and a diode in NumPy, with the Mueller matrix `after` behind the instrument."""
    rng, response = np.random.default_rng(0), to_mueller(equation_18(*TRUE.values()))
    paths = np.array([after(elevation) @ response for elevation in ELEVATION])
    pulsar = (paths @ [to_mueller(turn(3, angle)) for angle in ANGLES] @ pulse).swapaxes(1, 2)
    diode = paths[[0, 10, 19]] @ [1, 0, 0.9, 0]
    where = {"time": 60000 + HOURS / 24, "elevation": ELEVATION, "parallactic_angle": ANGLES}
    return [
        Observations(rng.normal(pulsar, noise, (channels, *pulsar.shape)), noise, **where),
        Observations(
            rng.normal(diode, 0.002, (channels, 3, 4)),
            0.002,
            kind="diode",
            **{name: values[[0, 10, 19]] for name, values in where.items()},
        ),
    ]


@pytest.mark.slow
def test_arrays_and_the_forecast_agree_with_simulation():
    pulse = PULSE - PULSE.mean(1, keepdims=True)  # as a pulsar without its baseline is
    (found,) = jaxpolcal.solve(observe(256, pulse=pulse), drift="phi:3")
    assert_honest(pulls(found, TRUE))
    expected = jaxpolcal.forecast(
        HOURS,
        declination=-47.25,
        latitude=-33.0,
        signal_to_noise=100,
        profile=PULSE,
        diode_signal_to_noise=500,
        diode_hour_angles=HOURS[[0, 10, 19]],
        parameters=TRUE,
    )
    assert expected.names == found.names
    for name, scatter in zip(found.names, found.values.std(0)):
        assert scatter == pytest.approx(expected.errors[name][0], rel=0.15, abs=1e-12), name


@pytest.mark.slow
def test_forecasts_answer_planning_questions():
    def error(hours, **plan):
        site = {"declination": -47.25, "latitude": -33.0, "signal_to_noise": 20}
        found = jaxpolcal.forecast(np.linspace(-hours, hours, 12), **site | plan, drift="none")
        return found.errors["ellipticity_0"][0]

    site = {"declination": -47.25, "latitude": -33.0, "signal_to_noise": 20}
    assert not any("chose" in note for note in jaxpolcal.forecast(HOURS, **site).notes)
    assert error(0.2) > error(1) > error(3)
    assert error(3, signal_to_noise=40) == pytest.approx(error(3) / 2)
    plan = {"diode_signal_to_noise": 100}
    assert error(3, **plan, candle_signal_to_noise=1e4) < error(3, **plan)
    with pytest.raises(CalibrationError, match="degenerate"):
        error(0.01)


@pytest.mark.slow
def test_a_depolarizing_mueller_response():
    def response(p, at):
        kept = jnp.diag(jnp.array([1, 1, p["coherence"], p["coherence"]]))
        return kept @ jaxpolcal.mueller(jaxpolcal.phenomenological(p["feed"]))

    observations = observe(after=lambda _: np.diag([1, 1, 0.93, 0.93]))
    model = Response(response, {"feed": Phenomenological(), "coherence": 1.0}, "leaky")
    (found,) = jaxpolcal.solve(observations, model=model)
    (plain,) = jaxpolcal.solve(observations, sky_rotation=False)  # which has no term for the loss
    truth = {f"feed.{name}": value for name, value in TRUE.items()} | {"coherence": 0.93}
    assert_recovers(found, truth, list(truth))
    table = jaxpolcal.compare([plain, found])
    assert list(table["name"]) == ["leaky", "phenomenological"]
    assert table["delta_bic"][1] > 100
    assert table["aic"][0] == pytest.approx(np.sum(found.chi_squared + 2 * found.free_parameters))
    values = 20 * 12 * 4 + 12
    assert found.bic == pytest.approx(found.chi_squared + found.free_parameters * np.log(values))


@pytest.mark.slow
def test_a_parameter_that_the_band_shares():
    def response(p, at):
        sag = jaxpolcal.boost(jaxpolcal.S1, p["sag"] * jnp.cos(at.elevation))
        return sag @ jaxpolcal.phenomenological(p["feed"])

    observations = observe(after=lambda x: to_mueller(equation_18(1, 0.05 * np.cos(x), 0)))
    ideal = {"feed": Phenomenological(), "sag": 0.0}
    (apart,), (together,) = (
        jaxpolcal.solve(observations, model=Response(response, ideal, shared=x), drift="none")
        for x in ((), ("sag",))
    )
    truth = {f"feed.{name}": value for name, value in TRUE.items()} | {"sag": 0.05}
    assert_recovers(together, truth, list(truth))
    weights = apart.errors["sag"] ** -2
    error = weights.sum() ** -0.5
    assert np.ptp(together.parameters["sag"]) < 1e-12
    assert together.errors["sag"] == pytest.approx(error, rel=0.01)
    mean = np.average(apart.parameters["sag"], weights=weights)
    assert together.parameters["sag"] == pytest.approx(mean, abs=0.05 * error)
    gained = apart.chi_squared.sum() - together.chi_squared.sum()
    assert apart.aic.sum() - together.aic.sum() == pytest.approx(gained + 2 * 15)
    with pytest.raises(CalibrationError, match="shares 'sog', but has only"):
        jaxpolcal.solve(observations, model=Response(response, ideal, shared=("sog",)))


@pytest.mark.slow
def test_a_users_model_from_files_to_calibrated_data(copy, night, solution, truth, tmp_path):
    longitude, latitude = np.radians([148.26351, -32.99841])
    for units in each(copy, "*[0-9].[ac][rf]"):
        start = units[0].header["STT_IMJD"] + units[0].header["STT_SMJD"] / 86400
        mjd = start + units["SUBINT"].data["OFFS_SUB"] / 86400
        hour_angle = erfa.gmst82(erfa.DJM0, mjd) + longitude - np.radians(69.34)
        sag = 0.05 * np.cos(erfa.hd2ae(hour_angle, np.radians(-47.245), latitude)[1])
        set_profiles(units, profiles(units) * np.exp(np.outer(sag, [2, -2, 0, 0]))[..., None, None])
    (tmp_path / "mine.py").write_text(SAG)
    model, path = f"{tmp_path}/mine.py:sagging", tmp_path / "s.fits"
    (found,) = jaxpolcal.solve(copy, path, model=model)
    expected = {f"feed.{name}": truth[name] for name in NAMES} | {"sag": 0.05}
    assert_recovers(found, expected, list(expected))
    assert "sag" in jaxpolcal.show(path)["parameters"]
    assert "instrument" in jaxpolcal.plot(path)

    name = "1341MHz_psr000.ar"
    with pytest.raises(CalibrationError, match="files hold no code.*--model"):
        jaxpolcal.apply(path, copy / name, tmp_path / "a")
    assert run("apply", path, copy / name, "--model", model, "-o", tmp_path / "a").returncode == 0
    (plain,) = jaxpolcal.apply(solution, night / name, tmp_path / "b")
    ours, reference = (
        p - p.mean(-1, keepdims=True) for p in map(profiles, [tmp_path / "a" / name, plain])
    )
    assert np.abs(ours - reference).max() < 3e-3 * reference.max()


def test_conversion_to_a_users_model(solution):
    def logarithmic(p, at):
        return jaxpolcal.phenomenological(Phenomenological(jnp.exp(p["x"][0]), *p["x"][1:]))

    found = solution.convert(Response(logarithmic, {"x": np.zeros(7)}))
    gain = solution.parameters["gain"]
    np.testing.assert_allclose(found.parameters["x[0]"], np.log(gain), atol=1e-10)
    np.testing.assert_allclose(found.errors["x[0]"], solution.errors["gain"] / gain, rtol=1e-8)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, at: jnp.eye(3), "must return a Jones"),
        (lambda p, at: np.exp(p["x"]) * np.eye(2), "cannot be traced"),
        (lambda p, at: at.hour_angle * jnp.eye(2), "this input has no hour_angle"),
    ],
)
def test_a_flawed_model_is_explained(function, message):
    with pytest.raises(CalibrationError, match=message):
        jaxpolcal.solve(observe(), model=Response(function, {"x": 0.0}))


def test_hold_tie_and_prior(night):
    solve = partial(jaxpolcal.solve, night, drift="phi:3", sky_rotation=False)
    (solution,) = solve()
    held = np.linspace(-0.01, 0.01, 16)
    (found,) = solve(hold={"orientation_0": held})
    assert found.parameters["orientation_0"] == pytest.approx(held)
    assert found.chi_squared == pytest.approx(solution.chi_squared, abs=1e-3)  # it is the gauge
    assert "receptor-angle" not in str(found)

    (found,) = solve(tie={"orientation_1": "diode.Q"})
    assert found.parameters["orientation_1"] == pytest.approx(found.parameters["diode.Q"])
    index = found.names.index("orientation_1"), found.names.index("diode.Q")
    assert found.correlation[:, *index] == pytest.approx(1)
    assert set(solution.free_parameters - found.free_parameters) == {1}

    (solution,) = solve(reject=False)  # whose errors are the curvature's alone
    value, error = solution.parameters["diode.V"], solution.errors["diode.V"]
    (found,) = solve(prior={"diode.V": (value + 2 * error, error)}, reject=False)
    assert (found.parameters["diode.V"] - value) / error == pytest.approx(1, abs=0.02)
    assert found.errors["diode.V"] == pytest.approx(error / np.sqrt(2), rel=0.01)
    assert found.chi_squared - solution.chi_squared == pytest.approx(2, abs=0.05)

    with pytest.raises(CalibrationError, match="no parameter 'colour', only: gain"):
        jaxpolcal.solve(night, hold={"colour": 1})


@pytest.mark.slow
def test_a_table_without_errors_weighs_priors_and_models_by_its_scatter(tmp_path):
    stokes = observe(1, noise=0.002)[0].stokes[0, :, 5]
    table = write_table(
        tmp_path / "t", {"parallactic_angle": np.degrees(ANGLES), **dict(zip("IQUV", stokes.T))}
    )
    (free,), (single,) = (jaxpolcal.solve(table, model=m) for m in (None, "single"))
    assert list(jaxpolcal.compare([single, free])["name"]) == ["phenomenological", "single"]
    value, error = free.parameters["orientation_1"], free.errors["orientation_1"]
    (found,) = jaxpolcal.solve(table, prior={"orientation_1": (value + error, error)})
    assert (found.parameters["orientation_1"] - value) / error == pytest.approx(0.5, abs=0.03)


def test_different_data_are_not_compared(night, solution):
    (fewer,) = jaxpolcal.solve([p for p in night.glob("*.[ac][rf]") if "psr003" not in p.name])
    with pytest.raises(CalibrationError, match="different data"):
        jaxpolcal.compare([solution, fewer])


@pytest.mark.slow
def test_the_objective_under_jit_grad_and_vmap(x64):
    objective = jaxpolcal.Objective(observe(2))
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(objective)))(
        objective.start, objective.data
    )
    assert np.array(value) == pytest.approx(objective.solution(objective.start).chi_squared)
    for name in ("ellipticity_0", "source.flux"):
        left, right = (
            jax.vmap(objective)(
                objective.start | {name: objective.start[name] + step}, objective.data
            )
            for step in (-1e-6, 1e-6)
        )
        slope = np.array(gradient[name]).reshape(2, -1).sum(1)
        assert slope == pytest.approx(np.array(right - left) / 2e-6, rel=1e-5, abs=1e-3)


@pytest.mark.slow
def test_the_objective_is_proper_and_leaves_out_flagged_channels(x64):
    observations = observe(2)
    observations[0].stokes[0, 3] = observations[1].stokes[1] = np.nan
    objective = jaxpolcal.Objective(observations, drift="none", device="cpu")
    assert objective.valid.tolist() == [True, False] and len(objective.frequency) == 2
    assert set(objective.start) == {*objective.names, "source.flux"}

    @jax.jit
    @jax.vmap
    def value_and_curvature(start, data):
        flat, unflatten = ravel_pytree(start)
        jacobian = jax.jacfwd(lambda x: objective.residuals(unflatten(x), data))(flat)
        return objective(start, data), jacobian.T @ jacobian

    values, curvatures = map(np.asarray, value_and_curvature(objective.start, objective.data))
    assert values[0] > 0 and values[1] == 0
    assert np.linalg.eigvalsh(curvatures).min() > 0.5


@pytest.mark.slow
def test_the_objective_does_not_call_a_few_steps_solved(caplog):
    objective = jaxpolcal.Objective(observe(2))
    objective.start["ellipticity_0"] = objective.start["ellipticity_0"] + 0.1
    found = objective.minimize(optax.adam(0.01), steps=5)
    assert set(found.status) == {"not-converged"} and "σ from the minimum" in caplog.text
    assert not any("chose" in note for note in found.notes)


def test_numpys_integers_as_bins(night):
    for bins, expected in [(np.int64(8), 8), (np.arange(120, 123), [120, 121, 122])]:
        (plan,) = make_plans(night, Options(bins=bins))
        assert plan.run.tracks[0].wanted == expected and plan.run.tracks[0].size in (8, 3)


@pytest.mark.slow
def test_the_objective_refuses_32_bits():
    objective = jaxpolcal.Objective(observe(2))
    with pytest.raises(CalibrationError, match="64 bits"):
        jax.vmap(objective)(objective.start, objective.data)


@pytest.mark.slow
def test_lbfgs_reaches_the_minimum_of_levenberg_marquardt(night):
    (solution,) = jaxpolcal.solve(night, drift="phi:3", reject=False, sky_rotation=False)
    objective = jaxpolcal.Objective(night)
    objective.start |= {name: 0 * objective.start[name] for name in NAMES[3::2]}
    found = objective.minimize(optax.lbfgs())
    assert found.chi_squared == pytest.approx(solution.chi_squared, abs=1e-3)
    assert_same(found, solution)
    assert jaxpolcal.Objective(night, smooth=True).minimize(optax.lbfgs(), steps=2).smoothed


@pytest.mark.slow
def test_adam_with_a_robust_loss():
    observations = observe(4)
    observations[0].stokes[:, 3, 5, 2] += 5
    objective = jaxpolcal.Objective(observations)
    adam = optax.adam(optax.cosine_decay_schedule(0.05, 1500))
    robust, plain = (objective.minimize(adam, loss, 1500) for loss in (optax.huber_loss, None))
    robust, plain = (np.abs(list(pulls(s, TRUE).values())).max() for s in (robust, plain))
    # Not immune: the states stay least-squares, and pass on a little of the outlier.
    assert robust < plain / 4
