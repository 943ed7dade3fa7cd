"""Raw files that were rotated before they were calibrated, by PSRCHIVE or by `apply`."""

import itertools
import shutil

import numpy as np
import pytest
from astropy.io import fits
from support import (
    SMALL,
    add_history,
    assert_same,
    difference,
    each,
    editing,
    pulse,
    set_columns,
    transform,
    turn,
)

import jaxpolcal

PULSAR = "1341MHz_psr012.ar"
FEEDS = {
    "linear": {},
    "left-handed": {"FD_HAND": -1, "FD_SANG": 20.0, "BE_PHASE": -1},
    "circular": {"FD_POLN": "CIRC", "FD_SANG": 10.0, "FD_HAND": -1, "BE_PHASE": -1},
}


def last_row(path):
    return fits.getdata(path, "HISTORY")[-1]


def test_faraday_rotation_is_put_back_and_then_taken_out_again(copy, solution, tmp_path):
    (plain,) = jaxpolcal.apply(solution, copy / PULSAR, tmp_path / "plain")
    squared = (299.792458 / solution.frequency) ** 2 - (299.792458 / 1341) ** 2

    def derotated(units, sign):
        transform(units, np.array([turn(3, sign * 60 * x) for x in squared]))

    for units in each(copy, "*.ar"):
        units["SUBINT"].header["RM"] = 60.0
    (expected,) = jaxpolcal.solve(copy)
    for units in each(copy, "*.ar"):
        derotated(units, 1)
        add_history(units, RM_CORR=1, CAL_MTHD="NONE")
    assert_same(jaxpolcal.solve(copy)[0], expected, 0.15)

    (found,) = jaxpolcal.apply(solution, copy / PULSAR, tmp_path / "out")
    for units in each(plain.parent):
        derotated(units, 1)
    assert difference(pulse(found), pulse(plain)) < 1e-3
    assert last_row(found)["RM_CORR"] == 1


@pytest.mark.parametrize("options", [{}, {"ionosphere": 4.0}])
def test_files_that_have_been_through_apply_none(night, solution, tmp_path, options):
    turned = jaxpolcal.apply("none", night, tmp_path / "turned", **options)[0].parent
    (expected,) = jaxpolcal.solve(night, **options) if options else [solution]
    assert_same(jaxpolcal.solve(turned)[0], expected, 0.15)
    (once,) = jaxpolcal.apply(solution, night / PULSAR, tmp_path / "once", **options)
    (twice,) = jaxpolcal.apply(solution, turned / PULSAR, tmp_path / "twice")
    assert difference(pulse(twice), pulse(once)) < 1e-3


@pytest.mark.parametrize("feed", FEEDS)
def test_a_diode_after_apply_none(night, tmp_path, feed):
    path, diode = (shutil.copy(night / x, tmp_path) for x in (PULSAR, "1341MHz_cal2.cf"))
    for units in each(tmp_path):
        units[0].header.update(FEEDS[feed])
    turned = jaxpolcal.apply("none", [diode, path], tmp_path / "turned")
    (expected,), (found,) = (
        jaxpolcal.apply(*files, tmp_path / name)
        for name, files in {"once": (diode, path), "twice": turned}.items()
    )
    assert difference(pulse(found), pulse(expected)) < 1e-3


def test_an_ionosphere_is_recorded_and_never_removed_twice(night, tmp_path, caplog):
    def applied(path, name, measure):
        return jaxpolcal.apply("none", path, tmp_path / name, ionosphere=measure)[0]

    once = applied(night / PULSAR, "once", 3.0)
    assert fits.getdata(once, "SUBINT")["AUX_RM"] == [3.0] and last_row(once)["AUX_RM_C"] == 1
    assert difference(pulse(applied(once, "twice", 3.0)), pulse(once)) < 1e-3
    assert "3 rad/m² is already removed" in caplog.text
    more, direct = applied(once, "more", 5.0), applied(night / PULSAR, "direct", 5.0)
    assert difference(pulse(more), pulse(direct)) < 1e-3 < difference(pulse(more), pulse(once))
    assert fits.getdata(more, "SUBINT")["AUX_RM"] == [5.0]


@pytest.mark.psrchive
def test_psrchive_reads_the_ionosphere_as_its_own(peer, night, tmp_path):
    (ours,) = jaxpolcal.apply("none", night / PULSAR, tmp_path / "ours", ionosphere=3.0)
    (plain,) = jaxpolcal.apply("none", night / PULSAR, tmp_path)
    with editing(plain) as units:
        set_columns(units, AUX_RM=[3.0])
    for path in (ours, plain):  # it leaves ours alone, and removes the other's
        peer("pam", "-F", "-e", "F", path)
    assert difference(*(pulse(path.with_suffix(".F")) for path in (plain, ours))) < 1e-3
    assert peer("psredit", "-Qq", "-c", "aux:rmc,int[0]:aux:rm", ours).split()[:2] == ["1", "3"]


@pytest.mark.psrchive
@pytest.mark.parametrize(
    ("feed", "steps"),
    [("circular", "R"), *itertools.product(["linear", "left-handed"], ["R", "X", "RX", "XR"])],
)
def test_each_step_of_psrchive_in_any_order(peer, night, tmp_path, feed, steps):
    """`pac -X` turns a circular feed about the wrong axis, so that is left out."""
    commands = {"R": ["pam", "-R", "60", "-e", "next"], "X": ["pac", "-XP", "-e", "next"]}
    path, diode = (shutil.copy(night / x, tmp_path) for x in (PULSAR, "1341MHz_cal2.cf"))
    for units in each(tmp_path):
        units[0].header.update(FEEDS[feed])
    options = {"parallactic_angle": "psrchive"}
    (expected,) = jaxpolcal.apply(diode, path, tmp_path / "first", **options)
    for step in steps:
        peer(*commands[step], path)
        next(tmp_path.glob("*.next*")).replace(path)
        if step != "X":
            peer(*commands[step], expected)
            expected.with_suffix(".next").replace(expected)
    (found,) = jaxpolcal.apply(diode, path, tmp_path / "last", **options)
    assert difference(pulse(found), pulse(expected)) < 2e-3


@pytest.mark.psrchive
def test_a_night_that_has_been_through_pam(peer, tmp_path):
    jaxpolcal.simulate(tmp_path, **SMALL)
    (expected,) = jaxpolcal.solve(tmp_path, cards={"*.ar:RM": 60})
    peer("pam", "-R", "60", "-m", *tmp_path.glob("*.ar"))
    assert_same(jaxpolcal.solve(tmp_path)[0], expected, 0.15)
