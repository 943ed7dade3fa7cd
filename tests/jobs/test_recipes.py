"""The ways of applying that pac has flags for."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from support import (
    assert_recovers,
    difference,
    each,
    editing,
    epochs,
    equation_18,
    profiles,
    pulse,
    run,
    set_profiles,
    transform,
    turn,
)

import jaxpolcal
from jaxpolcal import CalibrationError

PULSAR = "1341MHz_psr003.ar"


@pytest.fixture(scope="module")
def calibrated(night, solution, tmp_path_factory):
    return jaxpolcal.apply(solution, night / PULSAR, tmp_path_factory.mktemp("calibrated"))[0]


def last_row(path):
    return fits.getdata(path, "HISTORY")[-1]


def write_jones(path, times, frequency, jones):
    """`jones` is (times, channels, 2, 2)."""
    parts = np.ascontiguousarray(jones, complex).view(float).reshape(-1, 8)
    grid = [x.ravel() for x in np.meshgrid(times, 1e6 * np.asarray(frequency), indexing="ij")]
    np.savetxt(path, np.column_stack([*grid, parts]), header="made for a test")
    return path


def transformed(source, target, jones):
    shutil.copy(source, target)
    with editing(target) as units:
        transform(units, jones)
    return target


def test_no_calibrator_undoes_the_backend_and_the_geometry(night, tmp_path):
    angle = np.radians(fits.getdata(night / PULSAR, "SUBINT")["PAR_ANG"][0] + 20)
    expected = transformed(night / PULSAR, tmp_path / "expected", turn(3, -angle))
    shutil.copy(night / PULSAR, tmp_path)
    with editing(tmp_path / PULSAR) as units:
        set_profiles(units, profiles(units) * np.array([1, 1, 1, -1])[:, None, None])
        units[0].header.update(BE_PHASE=-1, FD_SANG=65.0)
    (path,) = jaxpolcal.apply("none", tmp_path / PULSAR, tmp_path / "out")
    assert difference(pulse(path), pulse(expected)) < 1e-3
    row = last_row(path)
    assert [row[x] for x in ("CAL_MTHD", "SCALE", "PR_CORR", "BE_CORR")] == [
        "NONE",
        "FluxDen",
        1,
        1,
    ]
    (twice,) = jaxpolcal.apply("none", path, tmp_path / "twice")
    assert difference(pulse(twice), pulse(path)) < 1e-4


def test_a_flux_scale_for_a_calibrated_file(night, solution, calibrated, tmp_path):
    (scale,) = jaxpolcal.fluxcal(night, tmp_path / "scale.fluxcal")
    (expected,) = jaxpolcal.apply(solution, night / PULSAR, tmp_path / "at once", flux=scale)
    (path,) = jaxpolcal.apply("none", calibrated, tmp_path / "later", flux=tmp_path)
    assert difference(pulse(path), pulse(expected)) < 1e-4
    assert (last_row(path)["SCALE"], last_row(path)["CAL_MTHD"]) == ("Jansky", "van04e18")
    for source, cause in [(path, "already in units of flux"), (night / PULSAR, "not in units of")]:
        with pytest.raises(CalibrationError, match=cause):
            jaxpolcal.apply("none", source, tmp_path / "no", flux=scale)

    shutil.copy(calibrated, tmp_path / "intensity.ar")
    with editing(tmp_path / "intensity.ar") as units:
        set_profiles(units, profiles(units)[:, :2].sum(1, keepdims=True))
        units["SUBINT"].header["POL_TYPE"] = "INTEN"
    (path,) = jaxpolcal.apply("none", tmp_path / "intensity.ar", tmp_path / "i", flux=scale)
    assert difference(pulse(path)[:, 0], pulse(expected)[:, :2].sum(1)) < 1e-4


def test_a_table_gives_what_the_true_response_does(night, truth, calibrated, tmp_path):
    jones = np.array([turn(1, x) for x in truth["phase_change"]])[:, None] @ truth["jones"]
    table = write_jones(tmp_path / "true.txt", truth["times"], truth["frequency"], jones)
    (path,) = jaxpolcal.apply(table, night / PULSAR, tmp_path / "out")
    assert difference(pulse(path), pulse(calibrated)) < 0.02
    assert jaxpolcal.show(path)["calibrated"]


def test_a_converted_solution_keeps_its_drift_flags_and_unit(
    night, solution_file, calibrated, tmp_path
):
    result = run("convert", solution_file, "--to", "jones", "-o", tmp_path / "table.txt")
    assert result.returncode == 0, result.stderr
    (path,) = jaxpolcal.apply(tmp_path / "table.txt", night / PULSAR, tmp_path / "out")
    assert difference(pulse(path), pulse(calibrated)) < 2e-4
    assert last_row(path)["SCALE"] == "RefFlux"
    flagged = jaxpolcal.load_solution(solution_file)
    flagged.status[3] = "flagged"
    flagged.save(tmp_path / "flagged.jones")
    (path,) = jaxpolcal.apply(tmp_path / "flagged.jones", night / PULSAR, tmp_path / "flagged")
    assert np.flatnonzero(fits.getdata(path, "SUBINT")["DAT_WTS"][0] == 0).tolist() == [3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("58000 1341e6 1 0 0 0 0 0 1", "line 1 of a Jones table needs ten numbers"),
        ("58000 1340 1 0 0 0 0 0 1 0\n58000 1341 1 0 0 0 0 0 1 0", "must be in Hz"),
    ],
)
def test_bad_tables(night, tmp_path, text, cause):
    (tmp_path / "table").write_text(text)
    with pytest.raises(CalibrationError, match=cause):
        jaxpolcal.apply(tmp_path / "table", night / PULSAR, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_beam_model_in_solve_and_apply(copy, truth, solution, calibrated, tmp_path):
    times, beams = [], []
    for k, units in enumerate(each(copy, "*.ar")):
        angle = np.radians(units["SUBINT"].data["PAR_ANG"][0])
        squints = 0.01 * (k - 12) * np.linspace(0.5, 1, 16)
        squint = np.array([equation_18(1, x, 0, 0, 0, 0, x) for x in squints])
        jones = turn(1, truth["phase_change"][k]) @ truth["jones"]
        transform(units, jones @ squint @ np.linalg.inv(jones))
        times.append(epochs(units)[0])
        beams.append(squint @ turn(3, angle))
    table = write_jones(tmp_path / "beam.txt", times, truth["frequency"], np.array(beams))
    assert_recovers(jaxpolcal.solve(copy, projection=table)[0], truth)
    (path,) = jaxpolcal.apply(solution, copy / PULSAR, tmp_path / "out", projection=table)
    assert difference(pulse(path), pulse(calibrated)) < 5e-3


def test_the_projection_can_be_left_for_later(night, solution_file, calibrated, tmp_path):
    result = run("apply", solution_file, night / PULSAR, "--no-projection", "-o", tmp_path / "a")
    assert result.returncode == 0, result.stderr
    first = tmp_path / "a" / PULSAR
    assert last_row(first)["PR_CORR"] == 0 and difference(pulse(first), pulse(calibrated)) > 0.1
    (second,) = jaxpolcal.apply("none", first, tmp_path / "b")
    assert difference(pulse(second), pulse(calibrated)) < 2e-4


def test_a_second_calibration_is_a_correction(truth, calibrated, tmp_path):
    jones = equation_18(1.1, 0.05, 0.1, 0.02, 0, -0.03, 0.01)
    table = write_jones(tmp_path / "t", truth["times"][3:4], [1341], jones[None, None])
    with pytest.raises(CalibrationError, match="already calibrated.*--again"):
        jaxpolcal.apply(table, calibrated, tmp_path / "out")
    (path,) = jaxpolcal.apply(table, calibrated, tmp_path / "out", again=True)
    expected = transformed(calibrated, tmp_path / "expected", np.linalg.inv(jones))
    assert difference(pulse(path), pulse(expected)) < 2e-4
    assert last_row(path)["SCALE"] == "RefFlux" and len(fits.getdata(path, "HISTORY")) == 2


def test_meerkats_own_table(data, night, tmp_path):
    table = data / "real/jones/meerkat_2019-03-26.jones"
    lines, frequency = np.loadtxt(table), fits.getdata(night / PULSAR, "SUBINT")["DAT_FREQ"][0]
    nearest = lines[np.abs(lines[:, 1] / 1e6 - frequency[:, None]).argmin(1), 2:]
    jones = np.ascontiguousarray(nearest).view(complex).reshape(-1, 2, 2)
    (path,) = jaxpolcal.apply(table, night / PULSAR, tmp_path / "out", projection=False)
    expected = transformed(night / PULSAR, tmp_path / "expected", np.linalg.inv(jones))
    assert difference(pulse(path), pulse(expected)) < 2e-4
