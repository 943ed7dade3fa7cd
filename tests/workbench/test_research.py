"""Shared parameters, priors, networks and gradients, as a researcher meets them."""

import re
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import erfa
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.test_util import check_grads
from support import equation_18, to_mueller, turn, write_table

import jaxpolcal
from jaxpolcal import (
    S1,
    CalibrationError,
    Observations,
    Phenomenological,
    Response,
    Term,
    boost,
    phenomenological,
    rotation,
)
from jaxpolcal.fitting.options import Keywords, Options
from jaxpolcal.model.branches import by_parameter
from jaxpolcal.model.loading import find_response, find_terms

ROOT = Path(__file__).parents[2]
HOURS = np.linspace(-4, 4, 20)
SKY = np.radians(15 * HOURS), np.radians(-47.25), np.radians(-33.0)
ANGLES, ELEVATION = erfa.hd2pa(*SKY), erfa.hd2ae(*SKY)[1]
PHASE = np.linspace(-3, 3, 12)
PULSE = np.exp(-(PHASE**2)) * [PHASE**0, 0.6 * np.cos(PHASE), 0.6 * np.sin(PHASE), 0.2 * PHASE]
FREQUENCY = 1400 + 4 * (np.arange(16) - 7.5)
PLAIN = {"drift": "none", "reject": False, "sky_rotation": False}


def observe(gamma=0 * HOURS, phi=0.9 + 0 * FREQUENCY, seed=0, noise=0.01):
    """A pulsar and a diode in NumPy, with γ against time and φ against frequency."""
    rng = np.random.default_rng(seed)
    jones = [[equation_18(1, 0.05 + x, y, 0.1, 0, 0.08, 0.01) for x in gamma] for y in phi]
    paths, scans = to_mueller(np.array(jones)), [0, 10, 19]
    pulsar = (paths @ [to_mueller(turn(3, angle)) for angle in ANGLES] @ PULSE).mT
    where = {"time": 60000 + HOURS / 24, "elevation": ELEVATION, "parallactic_angle": ANGLES}
    diode = rng.normal(paths[:, scans] @ [1, 0, 0.9, 0], 0.002)
    at_scans = {name: values[scans] for name, values in where.items()}
    return [
        Observations(rng.normal(pulsar, noise), noise, frequency=FREQUENCY, **where),
        Observations(diode, 0.002, kind="diode", frequency=FREQUENCY, **at_scans),
    ]


def sag(p, at):
    return boost(S1, p["sag"] * jnp.cos(at.elevation)) @ phenomenological(p["feed"])


SAG = Response(sag, {"feed": Phenomenological(), "sag": 0.0}, "sag", shared=("sag",))


@pytest.mark.slow
def test_a_prior_on_a_shared_parameter_counts_once(x64):
    observations = observe(0.05 * np.cos(ELEVATION))
    (free,) = jaxpolcal.solve(observations, model=SAG, **PLAIN)
    value, error = free.parameters["sag"][0], free.errors["sag"][0]
    prior = {"sag": (value + 4 * error, error)}  # which weighs as much as the data
    (solved,) = jaxpolcal.solve(observations, model=SAG, prior=prior, **PLAIN)
    night = jaxpolcal.prepare(observations, model=SAG, drift="none")
    fitted = jaxpolcal.fit(night.measurements, prior=prior)
    objective = jaxpolcal.Objective(observations, model=SAG, drift="none", prior=prior)
    objective.start["sag"] = objective.start["sag"] + 20 * error
    trained = objective.minimize(optax.lbfgs(), steps=40)
    for found in solved, fitted, night.solution(fitted), trained:
        assert found.errors["sag"] == pytest.approx(error / np.sqrt(2), rel=0.01)
        assert found.parameters["sag"] == pytest.approx(value + 2 * error, abs=0.05 * error)
    assert solved.degrees_of_freedom.sum() == free.degrees_of_freedom.sum() + 1
    assert solved.chi_squared.sum() - free.chi_squared.sum() == pytest.approx(8, abs=0.1)

    held = night.solution(jaxpolcal.fit(night.measurements, hold={"sag": value + 9 * error}))
    assert held.valid.all() and not held.errors["sag"].any()


@pytest.mark.slow
def test_a_shared_prior_is_weighed_against_the_scatter_of_a_table_without_errors(tmp_path):
    def turning(p, at):
        return sag(p, at._replace(elevation=at.parallactic_angle))

    stokes = observe(0.05 * np.cos(ANGLES))[0].stokes[:, :, 6].reshape(-1, 4)
    columns = {
        "frequency": np.repeat(FREQUENCY, len(HOURS)),
        "parallactic_angle": np.tile(np.degrees(ANGLES), len(FREQUENCY)),
    }
    table = write_table(tmp_path / "track.csv", columns | dict(zip("IQUV", stokes.T)))
    held = {"feed.ellipticity_1": 0.08, "feed.orientation_1": 0.01}
    options = PLAIN | {"model": replace(SAG, function=turning), "hold": held}
    (free,) = jaxpolcal.solve(table, **options)
    value, error = (np.nanmedian(x["sag"]) for x in (free.parameters, free.errors))
    (found,) = jaxpolcal.solve(table, prior={"sag": (value + 4 * error, error)}, **options)
    assert np.nanmedian(found.parameters["sag"]) == pytest.approx(value + 2 * error, abs=error / 2)


def test_observations_need_errors():
    with pytest.raises(CalibrationError, match="errors are needed"):
        jaxpolcal.solve(replace(observe()[0], errors=None))


@pytest.mark.slow
def test_an_objective_says_what_it_shares_and_what_a_loop_did_not(x64, caplog):
    objective = jaxpolcal.Objective(observe(), model=SAG, drift="none")
    assert objective.shared == ("sag",) and "the band shares sag" in caplog.text
    alone = jaxpolcal.Objective(observe(), model=replace(SAG, shared=()), drift="none")
    apart = objective.solution(alone.start)
    assert "so it is not taken as shared" in caplog.text
    assert apart.errors["sag"][0] > 3 * objective.solution(objective.start).errors["sag"][0]


def delay(p, at):
    phase = p["phase"] + p["slope"] * (at.frequency - 1400) / 64
    return rotation(S1, phase) @ phenomenological(p["feed"])


DELAY = Response(
    delay, {"feed": Phenomenological(), "phase": 0.0, "slope": 0.0}, shared=("phase", "slope")
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("phase", "slope", "diode"), [(20, 100, True), (80, -700, True), (-60, 250, False)]
)
def test_shared_parameters_start_from_the_channels_own_fits(phase, slope, diode):
    observations = observe(phi=np.radians(phase + slope * (FREQUENCY - 1400) / 64))
    hold = {"feed.differential_phase": 0.0}
    (found,) = jaxpolcal.solve(observations[: 1 + diode], model=DELAY, hold=hold, **PLAIN)
    assert found.valid.all() and found.chi_squared.sum() < 1.1 * found.degrees_of_freedom.sum()
    assert found.parameters["slope"] == pytest.approx(
        np.radians(slope), abs=4 * found.errors["slope"][0]
    )
    assert "FD_HAND=" not in str(found)


def network(p, at):
    hidden = jnp.tanh(p["net"]["w"] * (at.time / 4) + p["net"]["b"])
    return boost(S1, 0.1 * p["net"]["out"] @ hidden) @ phenomenological(p["feed"])


WEIGHTS = {"w": np.array([1.0, -2, 3, 2]), "b": np.array([0.5, 1, -1, 0]), "out": np.zeros(4)}
NETWORK = Response(network, {"feed": Phenomenological(), "net": WEIGHTS}, "network")
WANDER = 0.03 * np.sin(HOURS / 1.5)


@pytest.mark.slow
def test_a_network_without_priors_is_told_to_have_them():
    try:
        text = str(jaxpolcal.solve(observe(WANDER), model=NETWORK, **PLAIN)[0])
    except CalibrationError as error:
        text = str(error)
    assert re.search(r"do not determine .*net\.b.*Give\s+them\s+priors", text, re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [(), ("net",)])
def test_a_network_trains(shared, x64):
    options = {"model": replace(NETWORK, shared=shared), "prior": {"net": (WEIGHTS, 1.0)}}
    (solved,) = jaxpolcal.solve(observe(WANDER), **options, **PLAIN)
    objective = jaxpolcal.Objective(observe(WANDER), drift="none", **options)
    objective.start |= {f"net.out[{k}]": np.zeros(16) for k in range(4)}  # untrained
    trained = objective.minimize(optax.lbfgs())
    true = to_mueller(np.array([equation_18(1, 0.05 + x, 0.9, 0.1, 0, 0.08, 0.01) for x in WANDER]))
    for found in solved, trained:
        assert found.valid.all() and "settle" not in str(found)
        assert found.chi_squared.sum() < 1.05 * found.degrees_of_freedom.sum()
        errors = np.abs(found.mueller(60000 + HOURS / 24) - true[:, None]).max((0, 2, 3))
        assert np.median(errors) < 3 * np.median(found.response_error) < 0.05
    assert trained.chi_squared.sum() == pytest.approx(solved.chi_squared.sum(), abs=2)
    assert any(x.startswith("receptor-angle") for x in solved.assumptions)


@pytest.mark.slow
def test_a_models_own_time_term_is_said_to_compete_with_the_drift():
    (found,) = jaxpolcal.solve(observe(0.05 * np.cos(ELEVATION)), model=SAG)
    (note,) = [x for x in found.notes if "competes" in x]
    assert "sag competes with the built-in differential_gain" in note and "--drift none" in note
    assert found.parameters["sag"] == pytest.approx(0.05, abs=4 * found.errors["sag"][0])
    assert "competes" not in str(jaxpolcal.solve(observe(), model=SAG, drift="none")[0])


def test_conditions_take_a_branch():
    names = NETWORK.names
    given = {"net.w[1]": 5, "net": 0.5, "net.b": [1, 2, 3, 4], "feed": Phenomenological(gain=2)}
    found = by_parameter(names, given)
    assert set(found) == set(names) and found["feed.gain"] == 2
    assert [found[f"net.{x}"] for x in ("w[0]", "w[1]", "b[2]", "out[3]")] == [0.5, 5, 3, 0.5]
    assert by_parameter(names, {"net": {"b": np.ones(4)}}) == dict.fromkeys(names[7:11], 1)
    np.testing.assert_array_equal(by_parameter(names, {"net": FREQUENCY})["net.b[0]"], FREQUENCY)
    with pytest.raises(CalibrationError, match="no parameter 'net.bias'"):
        jaxpolcal.solve(observe(), model=NETWORK, hold={"net": {"bias": 1.0}})


@pytest.mark.slow
def test_the_evidence_and_bic_count_what_a_prior_leaves_to_the_data():
    (free,) = jaxpolcal.solve(observe(), **PLAIN)
    value, error = free.parameters["orientation_1"], free.errors["orientation_1"]
    (held,) = jaxpolcal.solve(observe(), hold={"orientation_1": value}, **PLAIN)
    found = {
        width: jaxpolcal.solve(
            observe(), prior={"orientation_1": (value + error, width * error)}, **PLAIN
        )[0]
        for width in (1e-3, 1, 30)
    }
    assert found[1e-3].aic - found[1e-3].chi_squared == pytest.approx(2 * held.free_parameters)
    assert found[1].aic - found[1].chi_squared == pytest.approx(
        2 * held.free_parameters + 1, abs=0.02
    )
    for width, solution in found.items():  # the integral of one Gaussian times another
        expected = -16 * (np.log(1 + width**2) + 1 / (1 + width**2)) / 2
        assert solution.log_evidence - held.log_evidence == pytest.approx(expected, abs=0.3)
    assert free.log_evidence == pytest.approx(-free.bic.sum() / 2)
    names = jaxpolcal.compare([found[30], found[1]], by="evidence")["name"]
    assert list(names) == ["phenomenological (2)", "phenomenological (1)"]


@pytest.mark.slow
def test_other_data_with_as_many_values_are_not_compared():
    fits = [jaxpolcal.solve(observe(seed=seed), **PLAIN)[0] for seed in (0, 1)]
    with pytest.raises(CalibrationError, match="different data, though as many values"):
        jaxpolcal.compare(fits)


@pytest.mark.slow
def test_an_objective_starts_at_its_least_chi_squared(night, x64):
    objective = jaxpolcal.Objective(night)
    (solution,) = jaxpolcal.solve(night, drift="phi:3", reject=False, sky_rotation=False)
    values = np.array(jax.jit(jax.vmap(objective))(objective.start, objective.data))
    assert values == pytest.approx(solution.chi_squared, abs=0.1)


@pytest.fixture(scope="module")
def nights():
    """Each chooses another drift."""
    runs = observe(0.01 * HOURS), observe(0.02 * (HOURS > 1) + 0.002 * HOURS**2, seed=1)
    return [jaxpolcal.prepare(x, drift="auto", reject=True) for x in runs]


@pytest.mark.slow
def test_check_grads_passes_on_a_fit_that_starts_at_its_minimum(nights, x64):
    measurements = nights[0].measurements
    stokes = measurements.sources["source"].stokes
    pattern = np.random.default_rng(0).normal(size=stokes.shape)

    @jax.jit
    def ellipticity(size):
        changed = measurements.changed("source", stokes=stokes + 1e-4 * size * pattern)
        return 1e5 * jaxpolcal.fit(changed).parameters["ellipticity_0"].sum()

    check_grads(ellipticity, (0.0,), order=1, modes=["rev"])
    assert ellipticity(1e-3) != ellipticity(0.0)


@pytest.mark.slow
def test_nights_whose_drift_differs_stack(nights, x64):
    runs = [x.measurements for x in nights]
    assert nights[0].names != nights[1].names
    with pytest.raises(ValueError, match="jaxpolcal.stack") as error:
        jax.tree.map(lambda *x: np.stack(x), *runs)
    assert len(str(error.value)) < 1000  # most of which is JAX's
    both = jax.tree.map(np.asarray, jax.vmap(jaxpolcal.fit)(jaxpolcal.stack(runs)))
    for k, night in enumerate(nights):
        alone = jax.tree.map(np.asarray, jaxpolcal.fit(night.measurements))
        for name, errors in alone.errors.items():
            assert both.parameters[name][k] == pytest.approx(alone.parameters[name], abs=1e-8)
            assert both.errors[name][k] == pytest.approx(errors, rel=1e-6)
        assert not any(both.parameters[x][k].any() for x in {*both.parameters} - {*night.names})
        assert night.solution(jax.tree.map(lambda x, k=k: x[k], both)).verdict == "Usable"


def test_runs_that_cannot_stack_are_told_why(night):
    runs = [jaxpolcal.prepare(x).measurements for x in (night, observe())]
    with pytest.raises(
        CalibrationError, match="runs 1 and 2 do not stack: they differ in their so"
    ):
        jaxpolcal.stack(runs)


def sine_with(rule):
    sine = jax.custom_jvp(jnp.sin)
    sine.defjvp(lambda x, change: (jnp.sin(x[0]), rule(x[0]) * change[0]))
    return sine


@pytest.mark.slow
@pytest.mark.parametrize("right", [True, False])
def test_second_derivatives_are_checked(right, monkeypatch):
    monkeypatch.setattr("jaxpolcal.workbench.derivatives._block_errors", lambda _: {})
    sine = sine_with(jnp.cos if right else lambda x: jax.lax.stop_gradient(jnp.cos(x)))
    model = Response(lambda p, at: boost(S1, sine(p["x"])), {"x": 0.0})
    term = Term("bend", lambda x, at: boost(S1, sine(x)))
    for check in (
        jaxpolcal.check_derivatives(model, points=2),
        jaxpolcal.check_derivatives(terms=[term], points=2),
    ):
        assert bool(check) is right
        assert right or "in the second derivative in" in str(check)


def test_a_model_with_only_a_reverse_rule_is_explained():
    sine = jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, change: (jnp.cos(x) * change,))
    model = Response(lambda p, at: boost(S1, sine(p["x"])), {"x": 0.0})
    with pytest.raises(CalibrationError, match="custom_jvp, not custom_vjp"):
        jaxpolcal.check_derivatives(model)


def test_code_is_found_beside_a_file_and_in_a_package(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    text = """
from jaxpolcal import S1, Response, Term, boost
from {} import NAME
model = Response(lambda p, at: boost(S1, p[NAME]), {{NAME: 0.0}})
term = Term(NAME, lambda x, at: boost(S1, x))
"""
    for name, helper in [("first", "helper"), ("second", "helper"), ("packaged", ".helper")]:
        (tmp_path / name).mkdir()
        (tmp_path / name / "helper.py").write_text(f"NAME = '{name}'")
        (tmp_path / name / "mine.py").write_text(text.format(helper))
    assert find_response("first/mine.py:model").names == ("first",)
    assert find_response("second/mine.py").names == ("second",)
    assert find_response("packaged.mine:model").names == ("packaged",)
    assert find_terms("packaged.mine:term")[0].name == "packaged"
    (tmp_path / "first/helper.py").write_text("NAME = 'edited'")
    assert find_response("first/mine.py:model").names == ("edited",)
    with pytest.raises(CalibrationError, match="absent.mine: ModuleNotFoundError"):
        find_response("absent.mine:model")


def test_jones_matrices_say_what_they_drop(solution, tmp_path, caplog):
    solution.jones(), solution.convert("algebraic")
    assert not caplog.text

    def lossy(p, at):
        kept = jnp.diag(jnp.array([1, 1, 0.9, 0.9]))
        return kept @ jaxpolcal.mueller(phenomenological(p))

    loss = solution.terms["cross_loss"]._replace(values=np.array([0.1]), rest=np.array([0.1]))
    of_term = replace(solution, terms={"cross_loss": loss})
    of_model = replace(solution, model="lossy", response=Response(lossy, Phenomenological()))
    for step in [
        of_term.jones,
        of_model.jones,
        lambda: of_model.convert("algebraic"),
        lambda: of_term.save(tmp_path / "table.jones"),
    ]:
        caplog.clear()
        step()
        assert re.search(r"depolarizes.*up to \d\.\d\d%", caplog.text)
    np.testing.assert_allclose(of_term.convert("algebraic").mueller(), of_term.mueller(), atol=1e-9)


def test_type_checkers_are_given_every_option():
    assert list(Keywords.__annotations__) == [field.name for field in fields(Options)]


MISTAKES = [
    'solve("night/", rejct=False)',
    'solve("night/", flux="invarient")',
    'batch("runs/", "out/", device="tpu")',
    'prepare("night/", smooth="yes")',
    'Objective("night/", term=[])',
    "forecast([0], declination=0, latitude=0, signal_to_noise=9, asume=[])",
    'apply("s.fits", "night/", "out/", parallactic_angle="exakt")',
    'fluxcal("night/", method="fixed")',
    'Term("rate", lambda x, at: x, where="skies")',
]


@pytest.mark.slow
def test_mypy_passes_the_examples_in_the_docs_and_finds_mistakes(tmp_path):
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
        for block in blocks:
            if file := re.match(r"# (\w+\.py)", block):  # which the others may import
                (tmp_path / file[1]).write_text(block)
        blocks = [block for block in blocks if not re.match(r"# \w+\.py", block)]
        (tmp_path / f"{page.stem.replace('-', '_')}_page.py").write_text("\n".join(blocks))
    lines = ["import jaxpolcal", *(f"jaxpolcal.{line}" for line in MISTAKES)]
    (tmp_path / "mistakes.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--allow-untyped-defs", "--check-untyped-defs"]
    command += ["--disable-error-code=import-not-found"]  # of an example's optional packages
    result = subprocess.run([*command, tmp_path], capture_output=True, text=True, cwd=ROOT)
    found = set(re.findall(r"(\w+\.py):(\d+): error", result.stdout))
    assert found == {("mistakes.py", str(k)) for k in range(2, len(lines) + 1)}, result.stdout
