"""The verdict reaches the places where people look."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from nights import Night
from support import each, profiles, run, set_profiles

import jaxpolcal


def weights(path):
    return fits.getdata(path, "SUBINT")["DAT_WTS"]


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faulty")
    Night(cross_loss=0.1, bursts=0.03, diode_phase=60).write(folder)
    printed = run("solve", "night", "-o", "s.fits", cwd=folder).stdout
    return folder, printed


@pytest.mark.slow
def test_solve_show_and_the_solution_agree(faulty):
    folder, printed = faulty
    found = jaxpolcal.load_solution(folder / "s.fits")
    shown = json.loads(run("show", "s.fits", "--json", cwd=folder).stdout)
    assert shown["verdict"] == found.verdict == "Not usable"
    assert shown["concerns"] == list(found.concerns)
    assert shown["response_error"] == pytest.approx(np.median(found.response_error))
    assert " ".join(printed.split()).endswith("Not usable concerns " + " ".join(found.concerns))


@pytest.mark.slow
def test_the_report_plots_the_evidence(faulty, tmp_path):
    page = jaxpolcal.write_report(faulty[0] / "s.fits", tmp_path / "r.html").read_text("utf-8")
    evidence = page.split("<h2>The evidence</h2>")[1].split("<h2>")[0]
    assert "cross products is lost" in evidence
    assert evidence.count("<img") == evidence.count("<section>") >= 2


@pytest.mark.slow
def test_apply_warns_once_and_flags_rejected_cells_on_request(faulty, tmp_path, caplog):
    folder, _ = faulty
    found = jaxpolcal.load_solution(folder / "s.fits")
    plain = jaxpolcal.apply(found, folder / "night", tmp_path / "a")
    assert caplog.text.count("is not usable") == 1
    assert all(weights(path).all() for path in plain)

    (path,) = jaxpolcal.apply(found, folder / "night/psr.ar", tmp_path, flag_rejected=True)
    rejected = found.residuals.weight[:, -24:].T == 0
    assert 3 < rejected.sum() < 25
    np.testing.assert_array_equal(weights(path) == 0, rejected)

    other = {"flag_rejected": True, "cards": {"SRC_NAME": "other"}}
    (path,) = jaxpolcal.apply(found, folder / "night/psr.ar", tmp_path / "b", **other)
    assert weights(path).all()
    assert "has no rejected cells" in caplog.text


def test_nulls_beside_a_step_get_no_weight(tmp_path):
    night = Night(jump=60)
    before = int(np.flatnonzero(np.diff(night.true_response[:, 0, 2, 2]))[0])
    nulls = [before, before + 1]
    for units in each(folder := night.write(tmp_path), "psr.ar"):
        values = profiles(units)
        values[nulls] = np.tile(values[nulls, ..., :64], 4) + 1e-3 * np.random.default_rng(
            0
        ).normal(size=values[nulls].shape)
        set_profiles(units, values)
    (found,) = jaxpolcal.solve(folder)
    assert any("too little pulse" in concern for concern in found.concerns)
    (path,) = jaxpolcal.apply(found, folder / "psr.ar", tmp_path / "out")
    flagged = np.flatnonzero(~weights(path).any(1)).tolist()
    assert flagged and set(flagged) <= set(nulls)
    kept = np.setdiff1d(range(24), flagged)
    ours, true = (m / m[..., :1, :1] for m in (found.mueller(night.times), night.true_response))
    assert np.abs(ours - true)[kept].max() < 0.01


@pytest.mark.slow
def test_a_batch_gives_each_verdict(faulty, tmp_path):
    (row,) = jaxpolcal.batch(faulty[0] / "night", tmp_path)
    assert row["verdict"] == "Not usable"
    assert "cross products is lost" in row["concerns"]


def test_a_larger_error_lowers_the_verdict(solution):
    typical = np.median(solution.response_error)
    for error, verdict in {0.009: "Usable", 0.011: "Usable with care", 0.031: "Not usable"}.items():
        scaled = replace(solution, covariance=solution.covariance * (error / typical) ** 2)
        assert scaled.verdict == verdict
