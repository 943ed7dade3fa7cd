"""Every file that a release stored still opens, whole, and does what it did."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import erfa
import numpy as np
import pytest
from released.interface import flatten
from support import profiles

import jaxpolcal

RELEASE = Path(__file__).parent / "0.1.0"
PULSAR = RELEASE / "night/1341MHz_psr010.ar"
SHOWN = json.loads((RELEASE / "shown.json").read_text())
SOLUTIONS = [name for name in SHOWN if name != "flux"]
# Two samples of 16 bits: rounding may differ between machines.
QUANTIZATION = 2 / 64_000


def recorded(name):
    with np.load(RELEASE / "content.npz") as content:
        return {key: content[key] for key in content if key.startswith(f"{name}/")}


def model_of(name):
    return f"{RELEASE}/sag.py:sag" if name == "own-model" else None


def load(name):
    return jaxpolcal.load_solution(RELEASE / f"{name}.fits", model_of(name))


def assert_whole(name, loaded):
    found = flatten(name, loaded)
    for key, expected in recorded(name).items():
        if key.endswith("()"):
            continue
        if expected.dtype.kind == "f":
            np.testing.assert_allclose(found[key], expected, rtol=1e-12, err_msg=key)
        else:
            np.testing.assert_array_equal(found[key], expected, err_msg=key)


def assert_contains(found, expected):
    """Later releases may add to a description."""
    for key, value in expected.items():
        if isinstance(value, dict):
            assert_contains(found[key], value)
        elif key != "file":
            assert found[key] == value, key


def assert_calibrated_as_before(name, path):
    expected = recorded(name)[f"{name}/apply()"]
    allowed = QUANTIZATION * np.ptp(expected, axis=-1) + 1e-6 * np.abs(expected).max(-1)
    assert np.all(np.abs(profiles(path)[0] - expected).max(-1) <= allowed)


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_solution_loads_whole(name):
    loaded = load(name)
    assert_whole(name, loaded)
    response = loaded.mueller(loaded.epoch + np.array([-0.1, 0, 0.1]))
    times = [1] if name == "own-model" else [0, 1, 2]  # that release froze the pointing
    np.testing.assert_allclose(
        response[times], recorded(name)[f"{name}/mueller()"][times], atol=1e-12
    )
    assert_contains(jaxpolcal.show(RELEASE / f"{name}.fits"), SHOWN[name]["show"])


def test_a_stored_model_follows_its_source():
    loaded = replace(load("own-model"), variations=())
    latitude, declination, hour = np.radians([-32.9984, -47.245, 36.1])
    elevation = erfa.hd2ae(hour, declination, latitude)[1]
    expected = loaded.mueller(loaded.epoch, pointing={"elevation": elevation})
    moved = np.abs(expected - loaded.mueller()).max()
    assert np.abs(loaded.mueller(loaded.epoch + 0.1) - expected).max() < 0.02 * moved


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_solution_loses_nothing_when_it_is_saved_again(name, tmp_path):
    load(name).save(tmp_path / "again.fits")
    assert_whole(name, jaxpolcal.load_solution(tmp_path / "again.fits", model_of(name)))


@pytest.mark.parametrize("name", ["track", "wrong-hand", "short"])
def test_a_solution_keeps_its_verdict(name, tmp_path):
    page = jaxpolcal.write_report(load(name), tmp_path / "report.html")
    assert f"<h1>{SHOWN[name]['verdict']}</h1>" in page.read_text("utf-8")


@pytest.mark.parametrize("name", [name for name in SOLUTIONS if name != "table"])
def test_a_solution_applies_as_it_did(name, tmp_path):
    options = {"model": model_of(name), "cards": {"FD_HAND": load(name).receiver.hand}}
    (path,) = jaxpolcal.apply(RELEASE / f"{name}.fits", PULSAR, tmp_path, **options)
    assert_calibrated_as_before(name, path)


def test_a_flux_scale_loads_whole_and_applies_as_it_did(tmp_path):
    stored = RELEASE / "flux.fluxcal"
    assert_whole("flux", jaxpolcal.load_flux_scale(stored))
    assert_contains(jaxpolcal.show(stored), SHOWN["flux"]["show"])
    (path,) = jaxpolcal.apply(RELEASE / "track.fits", PULSAR, tmp_path, flux=stored)
    assert_calibrated_as_before("flux", path)


def test_a_template_and_a_feed_still_serve():
    (matched,) = jaxpolcal.solve(PULSAR, template=RELEASE / "standard.fits")
    (hybrid,) = jaxpolcal.solve(RELEASE / "night/1341MHz_cal3.cf", feed=RELEASE / "track.fits")
    for found, before in ((matched, load("template")), (hybrid, load("hybrid"))):
        for name in ("differential_gain", "differential_phase", "ellipticity_0"):
            change = np.abs(found.parameters[name] - before.parameters[name])
            assert np.all(change <= 0.1 * before.errors[name] + 1e-12), name


def test_a_half_finished_batch_is_taken_up_where_it_stopped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RELEASE / "batch", "batch")
    for name in "abc":
        shutil.copytree(RELEASE / "night", f"runs/{name}")
    for path in Path("runs").glob("*/*"):
        os.utime(path, ns=(0, 0))
    done = [*Path("batch").rglob("*.fits"), *Path("batch").rglob("*.ar")]
    before = {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in done}
    assert len(before) == 2 + 14 + 2

    table = jaxpolcal.batch("runs", "batch", drift="phi:3")
    assert list(table["outcome"]) == ["ok"] * 3
    assert table["verdict"][0] == jaxpolcal.load_solution("batch/a/solution.fits").verdict
    assert {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in done} == before
    finished, resumed = (profiles(Path("batch", name, "calibrated", PULSAR.name)) for name in "ab")
    np.testing.assert_allclose(resumed, finished, atol=QUANTIZATION * np.ptp(finished))
