"""An observatory's everyday methods, and runs that are not one pulsar on one night."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from support import (
    NAMES,
    SMALL,
    amplify,
    assert_recovers,
    assert_same,
    delayed,
    difference,
    each,
    epochs,
    equation_18,
    instrument,
    profiles,
    pulse,
    set_profiles,
    to_mueller,
    turn,
)

import jaxpolcal
from jaxpolcal import CalibrationError, Status

PULSAR, DIODE = "1341MHz_psr012.ar", "1341MHz_cal2.cf"


@pytest.mark.slow
@pytest.mark.parametrize("phase", [0.0, 35.0])
def test_diode_only(tmp_path, solution, phase):
    parameters = solution.values[:, :7] * [1, 1, 1, 0, 0, 0, 0]
    diode = 1, 0, 0.9 * np.cos(np.radians(phase)), 0.9 * np.sin(np.radians(phase))
    truth = jaxpolcal.simulate(tmp_path, **SMALL, solution=instrument(parameters, solution, diode))
    (found,) = jaxpolcal.solve(list(tmp_path.glob("*cal?.cf")), cards={"FD_XYPH": phase})
    assert found.model == "single"
    assert len(found.variations) == 3
    assert_recovers(found, truth, NAMES[:3])


def test_hybrid(copy, solution, solution_file, night, tmp_path):
    (expected,) = jaxpolcal.apply(solution, night / PULSAR, tmp_path / "before")
    for units in each(copy):
        amplify(units, 1.7, 0.2, 1.0)
    (path,) = jaxpolcal.apply(solution_file, copy / PULSAR, tmp_path, diode=copy / DIODE)
    assert difference(pulse(path), pulse(expected)) < 5e-3
    (found,) = jaxpolcal.solve(copy / DIODE, feed=solution)
    assert found.parameters["gain"] == pytest.approx(1.7 * solution.parameters["gain"], rel=3e-3)
    np.testing.assert_allclose(found.values[:, 3:7], solution.values[:, 3:7], atol=1e-12)


def test_a_stored_solution_as_the_start_or_the_feed(night, solution, truth):
    assert_same(jaxpolcal.solve(night, start=solution)[0], solution)
    gappy = replace(solution, status=np.where(np.arange(16) == 4, Status.FLAGGED, Status.OK))
    (found,) = jaxpolcal.solve(night, feed=gappy)
    assert found.status[4] == Status.NO_FEED
    carried, stored = (x.errors["ellipticity_0"][found.valid] for x in (found, solution))
    assert carried == pytest.approx(stored, rel=1e-3)
    # Where no channel shares anything, the one that is missing moves no other.
    plain = {"drift": "phi:3", "reject": False, "sky_rotation": False}
    (apart,) = jaxpolcal.solve(night, assume="candle-v", **plain)
    (found,) = jaxpolcal.solve(night, feed=replace(apart, status=gappy.status), **plain)
    assert found.chi_squared[found.valid] == pytest.approx(apart.chi_squared[found.valid], abs=0.01)


@pytest.mark.slow
def test_two_pulsars_on_two_nights(copy, solution, truth, tmp_path):
    same = instrument(np.column_stack([truth[name] for name in NAMES]), solution)
    same.values[:, 7:] = [truth[f"diode.{stokes}"][0] for stokes in "IQUV"]
    jaxpolcal.simulate(tmp_path / "b", **SMALL | {"subintegrations": 20}, solution=same, seed=1)
    for units in each(tmp_path / "b"):
        units[0].header["STT_IMJD"] += 1
        units[0].header["STT_SMJD"] -= 236  # a sidereal day later
        units[0].header["SRC_NAME"] = units[0].header["SRC_NAME"].replace("0437", "0438")
        if "POLYCO" in units:
            units["POLYCO"].data["REF_MJD"] += 1
            set_profiles(units, delayed(profiles(units), 236 * 173.687946))
        amplify(units, 1.2, -0.05, 0.7)
    (found,) = jaxpolcal.solve([copy, tmp_path / "b"], tmp_path / "s.fits")
    assert found.sources == (
        "diode",
        "candle1",
        "candle2",
        "off1",
        "off2",
        "J0437-4715",
        "J0438-4715",
    )
    expected = dict(zip([f"segment2.{name}" for name in NAMES[:3]], [0.2, -0.05, 0.7]))
    expected["night2.drift1.differential_phase"] = truth["drift"][1]
    assert_recovers(found, truth | expected, [*NAMES, *expected])
    assert np.all(found.errors["orientation_1"] < solution.errors["orientation_1"])

    first, second = (
        pulse(*jaxpolcal.apply(tmp_path / "s.fits", folder / "1341MHz_cal0.cf", folder / "out"))
        for folder in (copy, tmp_path / "b")
    )
    assert difference(first.mean((0, 2)), second.mean((0, 2))) < 0.03


@pytest.mark.parametrize("step", ["mjd", "diode"])
@pytest.mark.slow
def test_steps(copy, truth, step):
    when = epochs(fits.HDUList.fromstring((copy / "1341MHz_cal3.cf").read_bytes()))[0] - 31 / 86400
    for units in each(copy, "*[0-9].[ac][rf]"):
        if epochs(units)[0] > when:
            amplify(units, 1.1, 0.02, -0.1)
    (found,) = jaxpolcal.solve(copy, steps=when if step == "mjd" else "diode")
    assert_recovers(found, truth)
    before, after = found.jones([when - 1e-4, when + 1e-4])
    jump = to_mueller(after @ np.linalg.inv(before)).mean(0)
    # A step at every diode scan leaves the drift in doubt, which is alike in all channels.
    common = np.median(found.errors["segment5.differential_phase"]) if step == "diode" else 0
    true = to_mueller(equation_18(1.1, 0.02, -0.1))
    np.testing.assert_allclose(jump, true, atol=3e-3 + 2 * common)
    with pytest.raises(CalibrationError, match="outside the data"):
        jaxpolcal.solve(copy, steps="phi@50000")


@pytest.mark.slow
def test_on_minus_off_allows_a_polarized_system(copy, truth):
    system = to_mueller(truth["jones"]) @ [0, 0, 0, 0.6]
    for units in each(copy, "*hydra*"):
        own = equation_18(0.65, 0.02, 0.05) if units[0].header["OBS_MODE"] == "FON" else np.eye(2)
        i, q, u, v = (system @ to_mueller(own).T).T
        if units[0].header["OBS_MODE"] == "FOF":  # it has the drift of that time
            drift = np.polyval(truth["drift"][::-1], 24 * (epochs(units).mean() - truth["epoch"]))
            i, q, u, v = (system @ to_mueller(turn(1, drift)).T).T
        set_profiles(units, profiles(units) + np.stack([i + q, i - q, u, v])[..., None] / 2)
    (biased,) = jaxpolcal.solve(copy, assume="candle-v")
    assert np.median(biased.parameters["diode.V"]) < 0.02
    assert_recovers(jaxpolcal.solve(copy)[0], truth, [*NAMES, "diode.V"])


@pytest.mark.slow
def test_a_diode_after_the_feed(tmp_path, truth, solution):
    parameters = np.column_stack([truth[name] for name in NAMES])
    feeds = np.array([equation_18(1, 0, 0, *row[3:]) for row in parameters])
    before = np.linalg.inv(to_mueller(feeds)) @ [1, 0.02, 0.9, 0.03]
    source = instrument(parameters, solution)
    source.values[:, 7:] = before
    jaxpolcal.simulate(tmp_path, **SMALL, solution=source)
    (found,) = jaxpolcal.solve(tmp_path, tmp_path / "s.fits", diode_after_feed=True)
    assert_recovers(
        found, truth | {"diode.Q": 0.02, "diode.V": 0.03}, [*NAMES, "diode.Q", "diode.V"]
    )
    assert fits.getval(tmp_path / "s.fits", "COUPLING", "CAL_POLN") == "BeforeIdeal"
    (hybrid,) = jaxpolcal.solve(tmp_path / DIODE, feed=tmp_path / "s.fits")
    np.testing.assert_allclose(hybrid.values[:, :3], found.values[:, :3], atol=3e-3)


@pytest.mark.parametrize("winding", [0, 8])
@pytest.mark.parametrize(
    ("circular", "cards", "expected"),
    [
        (False, {"FD_HAND": -1}, "opposite handedness (--set FD_HAND=1)"),
        (True, {"FD_HAND": -1}, "opposite handedness (--set FD_HAND=1)"),
        (True, {"BE_PHASE": -1}, "cross-phase (--set BE_PHASE=1)"),
    ],
)
def test_a_wrong_sign_in_the_header_is_pointed_out(tmp_path, circular, cards, expected, winding):
    jaxpolcal.simulate(tmp_path, **SMALL, circular=circular, winding=winding)
    try:
        text = " ".join(jaxpolcal.solve(tmp_path, cards=cards)[0].notes)
    except CalibrationError as error:
        text = str(error)
    assert expected in text


def test_cards_are_overridden_without_editing_files(copy, solution):
    for units in each(copy):
        units[0].header.update(FD_HAND="*", FD_SANG=10.0, OBS_MODE="PSR")
    cards = {"FD_HAND": "1", "FD_SANG": 45, "*cal?.cf:OBS_MODE": "CAL"}
    cards |= {"*_on.cf:OBS_MODE": "FON", "*_off.cf:OBS_MODE": "FOF"}
    (found,) = jaxpolcal.solve(copy, cards=cards)
    assert_same(found, solution, 1e-9)
    assert found.receiver == solution.receiver
    for cards, message in [({"FD_HNAD": 1}, "cannot set FD_HNAD"), ({"DM": "lots"}, "a number")]:
        with pytest.raises(CalibrationError, match=message):
            jaxpolcal.solve(copy, cards=cards)


@pytest.mark.slow
def test_files_that_differ_in_flags_bins_and_corrections(copy, truth):
    for k, units in enumerate(each(copy)):
        units["SUBINT"].data["DAT_WTS"][:, k % 16] = units[0].header["OBS_MODE"] == "FON"
        values = profiles(units)
        values[0, k % 4, (k + 5) % 16, k] = np.nan
        if k % 3 == 0:
            values = values.reshape(*values.shape[:3], -1, 2).mean(-1)
        set_profiles(units, values)
    assert_recovers(jaxpolcal.solve(copy)[0], truth)


def test_the_diode_alone_keeps_its_sign(night):
    for path in night.glob("*cal?.cf"):
        (found,) = jaxpolcal.solve(path)
        assert np.all(found.parameters["diode.U"] > 0.85)
