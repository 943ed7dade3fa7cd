"""Every file that a release stored still opens, whole, and does what it did."""

import os
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import erfa
import numpy as np
import pytest
from astropy.io import fits
from released.interface import HERE, PULSAR, calibrated, flatten, model_of, records
from support import profiles

import jaxpolcal

SHOWN = records("shown.json")
SOLUTIONS = [(release, name) for release in SHOWN for name in SHOWN[release] if name != "flux"]
# A solution from before `verdict` and `response_error` is held to the first release that had them.
JUDGED = {
    tuple(key.split("/")): judged
    for earlier in reversed(records("earlier.json").values())
    for key, judged in earlier.items()
}
# These releases evaluated a user's model at the epoch's pointing, whatever the time.
FROZEN_POINTING = ("0.1.0", "0.1.0-eb1f6ca")
# Two samples of 16 bits: rounding may differ between machines.
QUANTIZATION = 2 / 64_000
# `response_error` comes from central differences, which are good to about nine digits.
DIFFERENCES = 1e-7

every_solution = pytest.mark.parametrize(("release", "name"), SOLUTIONS)


def releases_with(stored):
    found = [release for release in SHOWN if (HERE / release / stored).exists()]
    assert found, stored
    return pytest.mark.parametrize("release", found)


@cache
def recorded(release, name):
    with np.load(HERE / release / "content.npz") as content:
        prefix = f"{name}/"
        return {key.removeprefix(prefix): content[key] for key in content if key.startswith(prefix)}


def load(release, name):
    return jaxpolcal.load_solution(HERE / release / f"{name}.fits", model_of(HERE / release, name))


def raw_files(release, name):
    files = SHOWN[release][name].get("files", [] if name == "table" else [PULSAR])
    return [HERE / release / file for file in files]


def assert_whole(release, name, loaded):
    found = flatten(name, loaded)
    for key, expected in recorded(release, name).items():
        if key.endswith("()") or key in ("verdict", "concerns", "response_error"):
            continue
        if expected.dtype.kind == "f":
            np.testing.assert_allclose(found[f"{name}/{key}"], expected, rtol=1e-12, err_msg=key)
        else:
            np.testing.assert_array_equal(found[f"{name}/{key}"], expected, err_msg=key)


def assert_judged_as_before(release, name, loaded):
    """Advice may be reworded or added, but no concern is dropped."""
    before = JUDGED.get((release, name)) or recorded(release, name)
    assert loaded.verdict == before["verdict"]
    assert len(loaded.concerns) >= len(before["concerns"])
    np.testing.assert_allclose(loaded.response_error, before["response_error"], rtol=DIFFERENCES)


def assert_contains(found, expected):
    """Later releases may add to a description, and reword its sentences."""
    for key, value in expected.items():
        if isinstance(value, dict):
            assert_contains(found[key], value)
        elif key in ("notes", "concerns"):
            assert len(found[key]) >= len(value), key
        elif key == "response_error":
            assert found[key] == pytest.approx(value, rel=DIFFERENCES)
        elif key != "file":
            assert found[key] == value, key


def assert_calibrated_as_before(release, name, values, weights):
    before = recorded(release, name)
    expected = before["apply()"].reshape(values.shape)
    allowed = QUANTIZATION * np.ptp(expected, axis=-1) + 1e-6 * np.abs(expected).max(-1)
    assert np.all(np.abs(values - expected).max(-1) <= allowed)
    if "weights()" in before:  # the first record has none
        np.testing.assert_array_equal(weights, before["weights()"])


@every_solution
def test_a_solution_loads_whole(release, name):
    assert_whole(release, name, load(release, name))
    assert_contains(jaxpolcal.show(HERE / release / f"{name}.fits"), SHOWN[release][name]["show"])


@every_solution
def test_a_solution_gives_the_same_response(release, name):
    loaded, before = load(release, name), recorded(release, name)
    times = before.get("times()", loaded.epoch + np.array([-0.1, 0, 0.1]))
    held = [len(times) // 2] if name == "own-model" and release in FROZEN_POINTING else slice(None)
    np.testing.assert_allclose(loaded.mueller(times)[held], before["mueller()"][held], atol=1e-12)


@releases_with("own-model.fits")
def test_a_stored_model_follows_its_source(release):
    loaded = replace(load(release, "own-model"), variations=())
    latitude, declination, hour = np.radians([-32.9984, -47.245, 36.1])
    elevation = erfa.hd2ae(hour, declination, latitude)[1]
    expected = loaded.mueller(loaded.epoch, pointing={"elevation": elevation})
    moved = np.abs(expected - loaded.mueller()).max()
    assert np.abs(loaded.mueller(loaded.epoch + 0.1) - expected).max() < 0.02 * moved


@every_solution
def test_a_solution_loses_nothing_when_it_is_saved_again(release, name, tmp_path):
    load(release, name).save(tmp_path / "again.fits")
    again = jaxpolcal.load_solution(tmp_path / "again.fits", model_of(HERE / release, name))
    assert_whole(release, name, again)
    assert_judged_as_before(release, name, again)


@every_solution
def test_a_solution_keeps_its_verdict_and_its_error(release, name):
    assert_judged_as_before(release, name, load(release, name))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name"),
    [x for x in SOLUTIONS if x[1] in ("track", "wrong-hand", "short", "clock", "pattern")],
)
def test_a_report_gives_the_verdict_that_it_gave(release, name, tmp_path):
    page = jaxpolcal.write_report(load(release, name), tmp_path / "report.html")
    assert f"<h1>{SHOWN[release][name]['verdict']}</h1>" in page.read_text("utf-8")


@pytest.mark.parametrize(("release", "name"), [x for x in SOLUTIONS if raw_files(*x)])
def test_a_solution_applies_as_it_did(release, name, tmp_path):
    folder, hand = HERE / release, load(release, name).receiver.hand
    options = {"model": model_of(folder, name), "cards": {"FD_HAND": hand}}
    written = calibrated(folder / f"{name}.fits", raw_files(release, name), tmp_path, **options)
    assert_calibrated_as_before(release, name, *written)


@releases_with("track.jones")
def test_a_jones_table_applies_as_it_did(release, tmp_path):
    written = calibrated(HERE / release / "track.jones", HERE / release / PULSAR, tmp_path)
    assert_calibrated_as_before(release, "jones", *written)


@releases_with("flux.fluxcal")
def test_a_flux_scale_loads_whole_and_applies_as_it_did(release, tmp_path):
    folder = HERE / release
    stored = folder / "flux.fluxcal"
    assert_whole(release, "flux", jaxpolcal.load_flux_scale(stored))
    assert_contains(jaxpolcal.show(stored), SHOWN[release]["flux"]["show"])
    written = calibrated(folder / "track.fits", folder / PULSAR, tmp_path, flux=stored)
    assert_calibrated_as_before(release, "flux", *written)


@pytest.mark.slow
@releases_with("standard.fits")
def test_a_template_and_a_feed_still_serve(release):
    folder = HERE / release
    (matched,) = jaxpolcal.solve(folder / PULSAR, template=folder / "standard.fits")
    (hybrid,) = jaxpolcal.solve(folder / "night/1341MHz_cal3.cf", feed=folder / "track.fits")
    for found, before in ((matched, load(release, "template")), (hybrid, load(release, "hybrid"))):
        for name in ("differential_gain", "differential_phase", "ellipticity_0"):
            change = np.abs(found.parameters[name] - before.parameters[name])
            assert np.all(change <= 0.1 * before.errors[name] + 1e-12), name


@pytest.mark.slow
@releases_with("batch")
def test_a_half_finished_batch_is_taken_up_where_it_stopped(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(HERE / release / "batch", "batch")
    for name in "abc":
        shutil.copytree(HERE / release / "night", f"runs/{name}")
    for path in Path("runs").glob("*/*"):
        os.utime(path, ns=(0, 0))
    done = [*Path("batch").rglob("*.fits"), *Path("batch").rglob("*.ar")]
    before = {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in done}
    assert len(before) == 2 + 14 + 2

    table = jaxpolcal.batch("runs", "batch", drift="phi:3")
    assert list(table["outcome"]) == ["ok"] * 3
    assert table["verdict"][0] == jaxpolcal.load_solution("batch/a/solution.fits").verdict
    assert {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in done} == before
    finished, resumed = (profiles(Path("batch", x, "calibrated", Path(PULSAR).name)) for x in "ab")
    np.testing.assert_allclose(resumed, finished, atol=QUANTIZATION * np.ptp(finished))


def cuts(path):
    """The file as it would be if it ended before each of the tables that are jaxpolcal's own."""
    with fits.open(path) as units:
        starts = {x.name: x.fileinfo()["hdrLoc"] for x in units if x.name.startswith("JPC_")}
    return {name: path.read_bytes()[:start] for name, start in starts.items()}


def test_a_solution_that_is_cut_between_tables_is_refused(solution_file, tmp_path):
    assert len(pieces := cuts(solution_file)) > 6
    for content in pieces.values():
        (tmp_path / "cut.fits").write_bytes(content)
        with pytest.raises(jaxpolcal.CalibrationError, match="cut.fits: .*(cut short|damaged)"):
            jaxpolcal.load_solution(tmp_path / "cut.fits")


@pytest.mark.parametrize(
    "name",
    ["0.1.0/track", "0.1.0-eb1f6ca/resets", "0.1.0-eb1f6ca/clock", "0.1.0-4c2b70d/ionosphere"],
)
def test_an_old_one_is_refused_or_doubted(name, tmp_path, caplog):
    for table, content in cuts(HERE / f"{name}.fits").items():
        (tmp_path / "cut.fits").write_bytes(content)
        caplog.clear()
        if table in ("JPC_TEXT", "JPC_FIT", "JPC_SPAN", "JPC_DRIFT") or "clock" in name:
            with pytest.raises(jaxpolcal.CalibrationError, match="cut short|damaged"):
                jaxpolcal.load_solution(tmp_path / "cut.fits")
        else:
            jaxpolcal.load_solution(tmp_path / "cut.fits")
            assert "may be cut short" in caplog.text
