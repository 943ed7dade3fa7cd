"""A user's model through simulation, files, batches and both precisions."""

import pickle
import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import NAMES, SMALL, assert_recovers, difference, equation_18, pulse, to_mueller

import jaxpolcal
from jaxpolcal import S1, CalibrationError, Coordinates, Observations, Response, boost, rotation
from jaxpolcal.model import matrices

SAG = """
import jax.numpy as jnp
from jaxpolcal import S1, Phenomenological, Response, boost, phenomenological

def response(p, at):
    return boost(S1, p["sag"] * jnp.cos(at.elevation)) @ phenomenological(p["feed"])

sagging = Response(response, {"feed": Phenomenological(), "sag": 0.0})
"""
BOTH_PRECISIONS = """
import jax, jax.numpy as jnp, numpy as np
from jaxpolcal import *

def mine(p, at):
    return boost(S1, p["x"]) @ (jnp.cos(p["y"]) * jnp.eye(2) + 1j * jnp.sin(p["y"]) * S1)

def in_32_bits():
    assert boost(S1, 0.1).dtype == rotation(S2, 0.1).dtype == jnp.complex64
    assert jax.jit(mine)({"x": 0.1, "y": 0.2}, None).dtype == jnp.complex64
    assert jax.jit(lambda p: mueller(algebraic(p)))(Algebraic()).dtype == jnp.float32

angle = np.linspace(-1, 1, 12)
at = Coordinates(parallactic_angle=angle)
in_32_bits()
stokes = predict("van04e18", Phenomenological(), [1, 0.3, 0.1, 0], at)
track = Observations(np.asarray(stokes)[None], 0.001, angle)
assert solve(track, model=Response(mine, {"x": 0.0, "y": 0.0}))[0].valid.all()
in_32_bits()
"""


@pytest.fixture(scope="module")
def sag(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sag")
    (folder / "mine.py").write_text(SAG)
    model = f"{folder}/mine.py"
    truth = jaxpolcal.simulate(folder / "runs/a", **SMALL, model=model, parameters={"sag": 0.05})
    (solution,) = jaxpolcal.solve(folder / "runs/a", folder / "s.fits", model=model)
    return folder, model, truth, solution


@pytest.mark.parametrize("circular", [False, True])
def test_simulating_through_predict_is_the_same_as_without(tmp_path, circular):
    size = SMALL | {"subintegrations": 3, "circular": circular, "aliasing": True, "ionosphere": 1}
    for name, model in [("plain", None), ("model", "algebraic")]:
        jaxpolcal.simulate(tmp_path / name, **size, model=model)
    for path in (tmp_path / "plain").glob("*.[ac][rf]"):
        assert difference(pulse(tmp_path / "model" / path.name), pulse(path)) < 2e-4


@pytest.mark.slow
def test_a_simulated_model_is_recovered(sag):
    *_, truth, solution = sag
    assert truth["sag"] == pytest.approx(0.05)
    assert_recovers(solution, truth, [f"feed.{name}" for name in NAMES] + ["sag"])


@pytest.mark.slow
def test_the_response_follows_the_pointing(sag, caplog):
    folder, model, truth, _ = sag
    loaded = replace(jaxpolcal.load_solution(folder / "s.fits", model), variations=())
    hour = 2 * np.pi * 1.0027379 * (truth["times"][0] - truth["epoch"])
    latitude, declination = np.radians([-32.9984, -47.245])
    sine = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(
        hour
    )
    *feed, size = loaded.values[3, :8]
    expected = to_mueller(equation_18(1, size * np.sqrt(1 - sine**2), 0) @ equation_18(*feed))
    np.testing.assert_allclose(loaded.mueller(truth["times"][0])[3], expected, atol=5e-4)
    later = loaded.epoch + 3
    next_day = truth["times"][0] + 1 / 1.0027379
    np.testing.assert_allclose(loaded.mueller(next_day)[3], expected, atol=5e-4)
    assert not caplog.text
    replace(loaded, header=b"").mueller(later)
    assert "depends on the pointing" in caplog.text
    with pytest.raises(CalibrationError, match="needs elevation too"):
        loaded.mueller(later, pointing={"hour_angle": hour})
    found = loaded.mueller(later, pointing={"elevation": np.arcsin(sine)})
    np.testing.assert_allclose(found[3], expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("with_probe", [True, False])
def test_a_solution_does_not_load_with_another_model(sag, tmp_path, with_probe):
    *_, model, _, solution = sag
    replace(solution, probe=solution.probe if with_probe else None).save(tmp_path / "s.fits")
    (tmp_path / "other.py").write_text(SAG.replace("cos", "sin"))
    assert jaxpolcal.load_solution(tmp_path / "s.fits", model).response
    with pytest.raises(CalibrationError, match="same parameters .* but other matrices"):
        jaxpolcal.load_solution(tmp_path / "s.fits", f"{tmp_path}/other.py")


@pytest.mark.slow
def test_a_batch_notices_another_model(sag, tmp_path, monkeypatch):
    folder, model, *_ = sag
    response, solves = jaxpolcal.load_solution(folder / "s.fits", model).response, []
    jaxpolcal.batch(folder / "runs", tmp_path, model=response)

    def solve(*_, **__):
        solves.append(1)
        raise CalibrationError("solved again")

    monkeypatch.setattr("jaxpolcal.jobs.solve.solve", solve)
    assert jaxpolcal.batch(folder / "runs", tmp_path, model=response)["outcome"][0] == "ok"
    other = replace(response, function=lambda p, at: response.function(p, at._replace(elevation=1)))
    for changed in (other, replace(response, shared=("sag",))):
        assert jaxpolcal.batch(folder / "runs", tmp_path, model=changed)["outcome"][0] == "failed"
    assert len(solves) == 2


@pytest.mark.slow
def test_a_models_file_on_a_cluster_and_after_an_edit(sag, tmp_path, monkeypatch):
    from distributed import LocalCluster

    (tmp_path / "m.py").write_text(SAG)
    with LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None) as cluster:
        monkeypatch.chdir(tmp_path)
        options = {"model": "m.py", "scheduler": cluster.scheduler_address}
        first = jaxpolcal.batch(sag[0] / "runs", "out", **options)
        (tmp_path / "m.py").write_text(SAG.replace('p["sag"] *', 'p["sag"] / 2 *'))
        second = jaxpolcal.batch(sag[0] / "runs", "out", **options)
    assert second["sag"][0] == pytest.approx(2 * first["sag"][0], rel=1e-3)


def track(**where):
    angle = np.linspace(-1, 1, 12)
    stokes = np.stack([1 + 0 * angle, np.cos(2 * angle) / 3, -np.sin(2 * angle) / 3, 0 * angle], -1)
    return Observations(stokes[None], 0.001, angle, **where)


@pytest.mark.slow
def test_a_model_that_prints_and_reads_the_declination(capfd):
    def response(p, at):
        jax.debug.print("declination {}", at.declination)
        return rotation(S1, p["x"] + at.declination)

    (found,) = jaxpolcal.solve(track(declination=0.25), model=Response(response, {"x": 0.0}))
    assert found.parameters["x"] == pytest.approx(-0.25, abs=1e-5)
    assert "declination 0.25" in capfd.readouterr().out


@pytest.mark.parametrize("name", ["elevation", "declination", "time"])
def test_a_coordinate_that_only_some_observations_lack_is_named(name):
    model = Response(lambda p, at: boost(S1, p["x"] * getattr(at, name)), {"x": 0.0})
    diode = Observations([[[1, 0, 1, 0]]], 0.01, kind="diode")
    with pytest.raises(CalibrationError, match=f"has no {name} for some observations of diode"):
        jaxpolcal.solve([track(**{name: np.linspace(0.5, 0.6, 12)}), diode], model=model)


def test_coordinates_still_unpack_as_six():
    at = Coordinates(1, 2, 3, 4, 5, 6, declination=7)
    assert (*at,) == (1, 2, 3, 4, 5, 6) and np.isnan(Coordinates(*at).declination)
    for same in (at._replace(time=1), pickle.loads(pickle.dumps(at)), jax.jit(lambda x: x)(at)):
        assert (same.time, same.declination) == (1, 7)


@pytest.mark.slow
def test_both_precisions_in_one_process():
    result = subprocess.run([sys.executable, "-c", BOTH_PRECISIONS], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("library", [np, jnp])
def test_boosts_and_rotations_broadcast(library):
    sizes = library.array([[0.1, 0.2], [0.3, 0.4]])
    found = boost(S1, sizes) @ rotation(S1, sizes)
    expected = [[equation_18(1, x, x) for x in row] for row in np.asarray(sizes, float)]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
def test_evaluation_keeps_off_the_default_device(sag, monkeypatch):
    *_, solution = sag
    seen, evaluate = [], matrices._matrices

    def watched(*arguments):
        seen.append(jax.config.jax_default_device)
        return evaluate(*arguments)

    monkeypatch.setattr(matrices, "_matrices", watched)
    with jax.default_device("gpu"):
        assert np.isfinite(solution.mueller()).all()
    assert [device.platform for device in seen] == ["cpu"]


def test_six_coordinates_are_still_mapped_over():
    at = jaxpolcal.Coordinates(*np.arange(18.0).reshape(6, 3))
    elevation, declination = jax.vmap(lambda x: (x.elevation, x.declination))(at)
    assert list(elevation) == [12, 13, 14] and np.isnan(declination).all()
    assert list(jax.vmap(lambda x: x.declination)(at._replace(declination=at.time))) == [0, 1, 2]
