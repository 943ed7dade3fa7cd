"""RM, polarization and flux density, against pulses that share no code with the measurement."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import searching
from astropy.io import fits
from pulses import Pulses
from support import each, editing, profiles, run, set_profiles

import jaxpolcal
from jaxpolcal import CalibrationError, SkippedFiles


def measured(tmp_path, **settings):
    return jaxpolcal.measure(Pulses(**settings).write(tmp_path / "psr.ar"))[0]


def pulls_of(pulses, row):
    truth = pulses.truth(row["frequency"])
    misses = {name: row[name] - x for name, x in truth.items()}
    misses |= {name: (x + 90) % 180 - 90 for name, x in misses.items() if "angle" in name}
    return {name: x / row[f"{name}_err"] for name, x in misses.items()}


@pytest.mark.slow
@pytest.mark.parametrize("signal_to_noise", [25, 3000])
def test_errors_are_true_whatever_the_header_says(signal_to_noise, tmp_path):
    each = []
    for seed, rm in enumerate(np.linspace(-1000, 1000, 120)):
        pulses = Pulses(seed, channels=32, rm=rm, header_rm=50, signal_to_noise=signal_to_noise)
        each.append(pulls_of(pulses, jaxpolcal.measure(pulses.write(tmp_path / "psr.ar"))[0]))
    for name in each[0]:
        pulls = np.array([x[name] for x in each])
        # Three standard errors of a mean, and of a standard deviation, of 120.
        assert abs(pulls.mean()) < (0.28 if name == "rm" else 1), name
        assert 0.8 < pulls.std() < 1.2 or (name != "rm" and 0.6 < pulls.std() < 1.2), name


def test_every_quantity(tmp_path):
    pulses = Pulses(rows=3, rm=-420, signal_to_noise=500, bandwidth=-256)
    (row,) = jaxpolcal.measure(pulses.write(tmp_path / "psr.ar"))
    assert max(map(abs, pulls_of(pulses, row).values())) < 3.5
    assert (row["unit"], row["notes"]) == ("mJy", "")
    assert row["snr"] == pytest.approx(500 * 3**0.5, rel=0.1) and row["rm_err"] < 1


def test_a_pulse_without_noise(tmp_path):
    pulses = Pulses(channels=8, dm=0)
    with editing(pulses.write(tmp_path / "psr.ar")) as units:
        set_profiles(units, np.tile(pulses.profile[None, :, None], (1, 1, 8, 1)))
    (row,) = jaxpolcal.measure(tmp_path / "psr.ar")
    assert abs(row["rm"]) < 1e-4 and 0 < row["rm_err"] < 1e-3
    assert row["linear"] == pytest.approx(pulses.truth(1341)["linear"], abs=1e-4)


def test_the_real_burst(data):
    (row,) = jaxpolcal.measure(data / "real/bursts/FRB20220610A.ar")
    assert abs(row["rm"] - 217.9) < 4.3


def test_what_is_not_detected_is_no_number(tmp_path):
    for seed in range(10):
        row = measured(tmp_path, seed=seed, polarization=0)
        assert row["rm"] is row["linear"] is np.ma.masked and "no RM is detected" in row["notes"]
        assert abs(row["circular"]) < 4 * row["circular_err"]
        row = measured(tmp_path, seed=seed, signal_to_noise=1e-3)
        assert row["flux"] is np.ma.masked and row["notes"] == "no pulse is detected"
    assert measured(tmp_path, channels=1)["notes"] == "one channel gives no RM"


def test_warnings_of_depolarization_and_of_a_second_peak(tmp_path, caplog):
    row = measured(tmp_path, rm=3000)
    assert abs(row["rm"] - 3000) < 4 * row["rm_err"] and "depolarizes the channels" in row["notes"]
    other = profiles(Pulses(rm=-900, flux=400).write(tmp_path / "other.ar"))
    with editing(Pulses(rm=300, signal_to_noise=300).write(tmp_path / "two.ar")) as units:
        set_profiles(units, profiles(units) + other)
    (row,) = jaxpolcal.measure(tmp_path / "two.ar")
    assert abs(row["rm"] - 300) < 30 and "a second peak, at RM -" in caplog.text


def test_scintles_and_interference_leave_each_result_within_its_error(tmp_path):
    pulls = []
    for seed in range(8):
        pulses = Pulses(seed, rows=4, rm=120, signal_to_noise=1000, scintle=10, interference=0.05)
        own = pulls_of(pulses, jaxpolcal.measure(pulses.write(tmp_path / "psr.ar"))[0])
        pulls.append([own[name] for name in ("rm", "linear", "circular", "position_angle")])
    assert np.sqrt(np.mean(np.square(pulls), axis=0)).max() < 2


def test_a_sum_aligns_files_and_joins_bands(tmp_path):
    pulses = Pulses(rm=80, signal_to_noise=60)
    replace(pulses, lags=0.3, header_rm=70).write(tmp_path / "a.ar")
    replace(pulses, seed=1).write(tmp_path / "b.ar")
    (narrow,) = jaxpolcal.measure(tmp_path, sum=True)
    assert max(map(abs, pulls_of(pulses, narrow).values())) < 3.5
    assert narrow["snr"] > 1.3 * jaxpolcal.measure(tmp_path)["snr"].max() * 0.95
    (tmp_path / "low").mkdir()
    replace(pulses, seed=2, centre=1000).write(tmp_path / "low/c.ar")
    (wide,) = jaxpolcal.measure(tmp_path, sum=True)
    assert abs(wide["rm"] - 80) < 3.5 * wide["rm_err"] < narrow["rm_err"] * 3.5 / 3


@pytest.mark.parametrize("circular", [False, True])
def test_a_burst_in_search_mode(circular, tmp_path):
    recorder = searching.Recorder(noise=0.05, circular=circular)
    turned = 0.7 * np.exp(2j * (0.3 + 500 * (299.792458 / recorder.frequency) ** 2))
    stokes = np.column_stack(
        [np.ones(len(turned)), turned.real, turned.imag, 0 * turned.real - 0.2]
    )
    sky = np.multiply.outer(np.exp(-0.5 * ((np.arange(2048) - 1024) / 8) ** 2), stokes)
    recorder.write(tmp_path / "burst.sf", 2, sky, hours=-1.0)
    diode = searching.square_wave(recorder.seconds(16), 0.25)
    recorder.write(tmp_path / "diode.sf", 16, 0, hours=-1.1, diode=diode)
    (path,) = jaxpolcal.apply(tmp_path / "diode.sf", tmp_path / "burst.sf", tmp_path / "out")
    time = 1024 * fits.getval(path, "TBIN", "SUBINT")
    (row,) = jaxpolcal.measure(path, time=time, dm=0)
    assert abs(row["rm"] - 500) < 3.5 * row["rm_err"] and row["unit"] == "diodes ms"
    assert row["linear"] == pytest.approx(0.7, abs=0.03)
    assert row["circular"] == pytest.approx(-0.2, abs=0.03)
    assert row["flux"] == pytest.approx(8 * np.sqrt(2 * np.pi) * 1000 * time / 1024, rel=0.05)
    assert list(jaxpolcal.plot(path, time=time, dm=0, figures="faraday")) == ["faraday"]


@pytest.mark.slow
def test_the_calibrations_part_is_the_scatter_that_its_errors_make(night, solution, tmp_path):
    """A solution whose channels err apart, so that draws from its covariance are the truth."""
    solution = replace(solution, common_covariance=None, term_error=None)
    random, files, rows = np.random.default_rng(0), sorted(night.glob("*.ar"))[::6], []
    for k in range(81):
        draws = [
            random.multivariate_normal(0 * x[0], x, method="eigh") for x in solution.covariance
        ]
        drawn = replace(solution, values=solution.values + bool(k) * np.array(draws))
        calibrated = jaxpolcal.apply(drawn, files, tmp_path / str(k))
        rows.append(jaxpolcal.measure(calibrated, sum=True, solution=None if k else solution)[0])
    for name in ("rm", "linear", "circular", "position_angle", "flux", "spectral_index"):
        scatter = np.std([row[name] for row in rows[1:]])
        assert scatter == pytest.approx(rows[0][f"{name}_cal_err"], rel=0.35), name
        assert rows[0][f"{name}_err"] > rows[0][f"{name}_cal_err"]


def test_the_command_skips_bad_files_and_replaces_nothing(tmp_path):
    Pulses(rm=120).write(tmp_path / "good.ar")
    (tmp_path / "bad.ar").write_bytes((tmp_path / "good.ar").read_bytes()[:20000])
    result = run("measure", "good.ar", "bad.ar", "-o", "table.csv", cwd=tmp_path)
    assert result.returncode == 3 and "bad.ar" in result.stderr and " ± " in result.stdout
    with (tmp_path / "table.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert abs(float(row["rm"]) - 120) < 4 * float(row["rm_err"])
    with pytest.raises(CalibrationError, match="already exists"):
        jaxpolcal.measure(tmp_path / "good.ar", tmp_path / "table.csv")
    with pytest.raises(SkippedFiles):
        jaxpolcal.measure(tmp_path)


def test_the_figures_have_the_measured_rm_and_the_datas_unit(tmp_path):
    pulses = Pulses(rm=120, signal_to_noise=1000)
    figures = jaxpolcal.plot(pulses.write(tmp_path / "psr.ar"))
    angle, flux = figures["polarization"].axes
    total, linear = (line.get_ydata().sum() for line in flux.lines[:2])
    assert linear / total == pytest.approx(pulses.truth(1341)["linear"], abs=0.01)
    assert "mJy" in flux.get_ylabel() and angle.containers[0].has_yerr
    measures, power = figures["faraday"].axes[1].lines[0].get_data()
    assert abs(measures[power.argmax()] - 120) < 15


@pytest.mark.parametrize("denoise", [False, True])
def test_a_template_of_archives_is_aligned_and_derotated(denoise, tmp_path):
    pulses = Pulses(rows=2, rm=120, signal_to_noise=100)
    (tmp_path / "in").mkdir()
    for seed, lag in enumerate([0, 0.2, -0.31]):
        replace(pulses, seed=seed, lags=lag).write(tmp_path / f"in/{seed}.ar")
    for units in each(tmp_path / "in"):
        del units["POLYCO"]
    path = jaxpolcal.make_template(
        tmp_path / "in", tmp_path / "std.ar", channels=1, denoise=denoise
    )
    i, q, u, v = profiles(path)[0, :, 0]
    found, true = np.array([i, np.hypot(q, u), v]), pulses.profile * pulses.spectrum.mean()
    error = found - [true[0], np.hypot(*true[1:3]), true[3]]
    assert np.abs(error).max() < 5 * pulses.noise / np.sqrt(6 * 64)
    assert abs(fits.getval(path, "RM", "SUBINT") - 120) < 6
    assert (np.diff(v[:64], 2).std() < pulses.noise / np.sqrt(6 * 64)) == denoise
