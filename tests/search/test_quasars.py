"""A quasar of known polarization in place of a diode. The files are simulated."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from searching import Recorder, read_stokes, square_wave
from support import (
    NAMES,
    editing,
    mueller_error,
    profiles,
    pulls,
    rms,
    set_columns,
    set_profiles,
    to_mueller,
    turn,
)

import jaxpolcal
from jaxpolcal import CalibrationError

RECORDER = Recorder(channels=16, centre=1450, bandwidth=16, noise=0.02, bits=16, reach=250)
BURST = np.array([1, 0.3, 0.6, -0.5])
_SQUARED, _LOG = RECORDER.squared_wavelength, np.log10(RECORDER.frequency / 1000)
AT_1450 = {
    "3C286": (  # Hugo & Perley 2024
        0.080 - 0.053 * _SQUARED - 0.015 * np.log10(_SQUARED),
        29.53 + _SQUARED * (4005.88 * _LOG**3 - 39.38),
    ),
    "3C138": (0.075, -11),  # Perley & Butler 2013, as is the next
    "3C48": (0.005, 140),
}


def polarized(fraction, degrees, measure=0.0, recorder=RECORDER):
    linear = fraction * np.exp(2j * (np.radians(degrees) + measure * recorder.squared_wavelength))
    return np.column_stack([1 + 0 * linear.real, linear.real, linear.imag, 0 * linear.real])


def observe(folder, form, recorder=RECORDER, source="3C286", stokes=None, hours=2.0, cards=()):
    """Returns the file, or the folder of both pointings."""
    stokes = polarized(*AT_1450[source]) if stokes is None else stokes
    write = recorder.write_folded if "folded" in form else recorder.write
    seconds, where = recorder.seconds(8), {"source": source, "cards": cards}
    if "pair" in form:
        write(folder / "on.fits", 8, stokes, hours=hours, **where)
        write(folder / "off.fits", 8, 0, hours=hours + 0.02, seed=1, **where)
        return folder
    on = square_wave(seconds, 1.0) if "wave" in form else np.clip((4.3 - seconds) / 0.7, 0, 1)
    return write(folder / "scan.fits", 8, on[:, None, None] * stokes, hours=hours, **where)


def burst_error(calibrator, folder, recorder=RECORDER, **options):
    on = recorder.seconds(2) > 1
    hours = (202.7846 - 120) / 15 - 25  # an hour before 3C286 crosses the meridian
    raw = recorder.write(folder / "burst.sf", 2, on[:, None, None] * BURST, hours=hours, seed=5)
    (path,) = jaxpolcal.apply(calibrator, raw, folder / "out", **options)
    stokes = read_stokes(path)
    return np.abs(stokes[on].mean((0, 1)) - stokes[~on].mean((0, 1)) - BURST).max()


def gain_pulls(solution, recorder=RECORDER):
    return pulls(solution, dict(zip(NAMES, recorder.parameters.T)), NAMES[:3])


@pytest.mark.slow
@pytest.mark.parametrize("circular", [False, True], ids=["linear", "circular"])
@pytest.mark.parametrize(
    "form",
    ["folded wave", "folded slew", "folded pair", "search wave", "search slew", "search pair"],
)
def test_3c286_calibrates_a_burst(form, circular, tmp_path):
    recorder = replace(RECORDER, circular=circular)
    scans = observe(tmp_path / "quasar", form, recorder, hours=-1.5)
    (solution,) = jaxpolcal.solve(scans)
    assert solution.valid.all() and ["ideal feed" in x for x in solution.concerns] == [True]
    assert 0.6 < rms(gain_pulls(solution, recorder)) < 1.4
    assert burst_error(scans, tmp_path, recorder) < 0.01


@pytest.mark.parametrize("source", ["3C138", "3C48"])
def test_the_other_quasars_are_built_in(source, tmp_path):
    recorder = replace(RECORDER, circular=True, noise=0.002, reach=2000, bandwidth=0.16)
    (solution,) = jaxpolcal.solve(observe(tmp_path, "folded pair", recorder, source))
    errors = solution.parameters["differential_phase"] - recorder.parameters[:, 2]
    assert solution.valid.all() and np.abs(np.sin(errors)).max() < 0.02


@pytest.mark.parametrize("given", ["numbers", "text", "table"])
def test_own_values_with_rotation_and_the_ionosphere(given, tmp_path):
    recorder = replace(RECORDER, circular=True, centre=650, bandwidth=50, ionosphere=1.5)
    stokes = polarized(0.2, 70, 12, recorder)
    scans = observe(
        tmp_path / "quasar", "search pair", recorder, "3C286", stokes, -1.5, {"SRC_NAME": "X"}
    )
    angles = 70 + np.degrees(12 * recorder.squared_wavelength)
    lines = [f"{f},20,{angle % 180}" for f, angle in zip(recorder.frequency, angles)]
    (tmp_path / "q.csv").write_text("\n".join(["frequency,fraction (%),angle", *lines]))
    quasar = {"numbers": (0.2, 70, 12), "text": "0.2,70,12", "table": tmp_path / "q.csv"}[given]
    (solution,) = jaxpolcal.solve(scans, quasar=quasar, ionosphere=1.5)
    assert len(solution.concerns) == 1 and rms(gain_pulls(solution, recorder)) < 1.4
    assert burst_error(scans, tmp_path, recorder, quasar=quasar, ionosphere=1.5) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("circular", [False, True], ids=["linear", "circular"])
def test_a_leaky_feed_needs_its_solution_and_is_noticed_without(circular, tmp_path):
    recorder = replace(RECORDER, circular=circular, leakage=0.1)
    scan = observe(tmp_path / "quasar", "search slew", recorder, hours=-1.5)
    feed = replace(recorder, gains=1).write_feed(tmp_path / "feed.fits")
    assert burst_error(feed, tmp_path, recorder, diode=scan) < 0.01
    (ideal,) = jaxpolcal.solve(scan)
    assert ideal.verdict == "Not usable" and "3C286" in " ".join(ideal.concerns)


def test_a_folder_names_a_quasar_that_is_too_old(tmp_path):
    scans = observe(tmp_path / "quasar", "folded pair", hours=3)
    with pytest.raises(CalibrationError, match=r"on.fits is 4.0 hours away .--ignore time"):
        burst_error(scans, tmp_path)
    assert burst_error(scans, tmp_path / "again", ignore="time") < 0.01


def test_the_scan_beside_it_is_known_by_its_position(tmp_path):
    RECORDER.write(tmp_path / "on.sf", 8, polarized(*AT_1450["3C286"]), source="3C286")
    beside = {"SRC_NAME": "BLANK", "DEC": "32:00:00"}
    RECORDER.write(tmp_path / "off.sf", 8, source="3C286", hours=-0.9, cards=beside, seed=1)
    RECORDER.write(tmp_path / "science.sf", 2, seed=2)
    assert rms(gain_pulls(jaxpolcal.solve(tmp_path)[0])) < 1.4
    with pytest.raises(CalibrationError, match="beside one quasar alone"):
        jaxpolcal.solve(tmp_path, quasar="3C286")


@pytest.mark.slow
def test_a_quasar_fixes_what_a_track_cannot(copy, truth, tmp_path):
    """It is put into a scan of the diode, with the projection that makes a turn of 20°."""
    for path in copy.glob("*.cf"):
        path.rename(tmp_path / path.name)
    seen = truth["jones"] @ turn(3, np.radians(20))
    stokes = to_mueller(seen) @ polarized(0.3, 33)[0]
    products = np.linalg.solve([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]], stokes.T)
    with editing(shutil.copy(tmp_path / "1341MHz_cal2.cf", copy / "quasar.cf")) as units:
        noise = np.random.default_rng(0).normal(1, 1e-3, profiles(units).shape) * products.max()
        set_profiles(units, noise + products[..., None] * (np.arange(noise.shape[-1]) < 100))
        units[0].header.update(FD_MODE="CPA", FA_REQ=20.0)
        set_columns(units, POS_ANG=None)
    (solution,) = jaxpolcal.solve(copy, quasar=(0.3, 33))
    assert solution.valid.all() and solution.errors["orientation_0"].all()
    assert [x.split(":")[0] for x in solution.assumptions if "-v" in x or "angle" in x] == []
    assert mueller_error(solution.mueller(truth["epoch"]), to_mueller(truth["jones"])).max() < 0.02


def test_a_band_beyond_the_table_is_said(tmp_path):
    (solution,) = jaxpolcal.solve(observe(tmp_path, "folded pair", replace(RECORDER, centre=650)))
    assert "extrapolated to 16" in " ".join(solution.concerns)


def test_a_table_of_the_quasars_flux_gives_millijanskys(tmp_path):
    scan = observe(tmp_path / "quasar", "search slew", hours=-1.5)
    (tmp_path / "flux.txt").write_text("frequency,flux (mJy)\n1000,2\n2000,2\n")
    assert burst_error(scan, tmp_path, flux=tmp_path / "flux.txt") == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("form", ["folded pair", "search pair"])
def test_one_pointing_is_not_enough(form, tmp_path):
    with pytest.raises(CalibrationError, match="on and off the quasar"):
        jaxpolcal.solve(observe(tmp_path, form) / "on.fits")


@pytest.mark.parametrize("quasar", ["3C999", "9.5,33", "0.1", (0.1, np.nan)], ids=str)
def test_bad_values_are_refused(quasar, tmp_path):
    with pytest.raises(CalibrationError, match="quasar"):
        jaxpolcal.solve(observe(tmp_path, "folded wave"), quasar=quasar)
