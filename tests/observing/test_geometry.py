"""Mounts, horns and the ionosphere."""

from functools import partial

import numpy as np
import pytest
from support import (
    assert_recovers,
    assert_same,
    difference,
    each,
    epochs,
    mueller_error,
    pulse,
    set_columns,
    to_mueller,
    transform,
    turn,
    write_table,
)

import jaxpolcal
from jaxpolcal import CalibrationError

PULSAR, EARLY = "1341MHz_psr012.ar", "1341MHz_psr003.ar"


def on_the_sky(units, truth, angle):
    """Turns the feed by `angle` (rows, channels) more, behind the simulated instrument."""
    hours = 24 * (epochs(units) - truth["epoch"])
    drift = np.array([turn(1, phase) for phase in np.polyval(truth["drift"][::-1], hours)])
    jones = drift[:, None] @ truth["jones"]
    angle = np.broadcast_to(angle, jones.shape[:2])
    extra = np.array([[turn(3, x) for x in row] for row in angle])
    transform(units, jones @ extra @ np.linalg.inv(jones))


@pytest.mark.slow
def test_a_rotated_horn_on_an_equatorial_mount(copy, truth):
    for k, units in enumerate(each(copy, "*.ar")):
        horn = np.array([-90.0 + 8 * k])
        on_the_sky(units, truth, np.radians(horn - units["SUBINT"].data["PAR_ANG"])[:, None])
        set_columns(units, FD_ANG=horn, POS_ANG=horn, PAR_ANG=0 * horn)
    assert_recovers(jaxpolcal.solve(copy, cards={"MOUNT": "equatorial"})[0], truth)


@pytest.mark.slow
def test_the_files_own_angle_needs_no_site(copy, night, solution, truth):
    for units in each(copy):
        units[0].header.update(TELESCOP="Nowhere", ANT_X="*")
    # The terms for the turning within a sub-integration do need a site.
    plain = partial(jaxpolcal.solve, drift="phi:3", reject=False, sky_rotation=False)
    assert_same(plain(copy, parallactic_angle="file")[0], plain(night)[0])
    assert_recovers(jaxpolcal.solve(copy, parallactic_angle="file")[0], truth)
    assert_same(jaxpolcal.solve(copy, cards={"TELESCOP": "Parkes"})[0], solution)


def test_the_ionosphere(copy, night, truth, solution, tmp_path):
    times, measures = truth["epoch"] + np.array([-0.2, 0, 0.2]), [-1.0, -4.0, 2.0]
    table = write_table(tmp_path / "rm.csv", {"MJD": times, "RM": measures})
    for units in each(copy, "*.ar"):
        measure = np.interp(epochs(units), times, measures)[:, None]
        on_the_sky(units, truth, -measure * (299.792458 / truth["frequency"]) ** 2)
    (found,) = jaxpolcal.solve(copy, ionosphere=table)
    assert_recovers(found, truth)
    (expected,) = jaxpolcal.apply(solution, night / PULSAR, tmp_path / "plain")
    constant = np.interp(truth["epoch"] + 10 / 1440, times, measures)
    for k, ionosphere in enumerate([table, constant]):
        (path,) = jaxpolcal.apply(solution, copy / PULSAR, tmp_path / str(k), ionosphere=ionosphere)
        assert difference(pulse(path), pulse(expected)) < 1e-3
    write_table(table, {"mjd": [50000, 50001], "rm": [1, 1]})
    with pytest.raises(CalibrationError, match="the table of the ionosphere covers"):
        jaxpolcal.solve(copy, ionosphere=table)


def dipoles(hour, declination, latitude):
    """North and east on the ground, projected on north and east on the sky, from unit vectors."""

    def north_and_east(longitude, latitude):
        sin, cos = np.sin(longitude), np.cos(longitude)
        return np.array(
            [[-np.sin(latitude) * cos, -np.sin(latitude) * sin, np.cos(latitude)], [-sin, cos, 0]]
        )

    return north_and_east(0, latitude) @ north_and_east(-hour, declination).T


@pytest.mark.parametrize("mount", ["kraus", "fixed-dipole"])
def test_other_mounts(copy, night, truth, solution, tmp_path, mount):
    latitude, declination = np.radians([-32.9984, -47.2525])
    for k, units in enumerate(each(copy, "*.ar")):
        hour = 2 * np.pi * 1.0027379 * (epochs(units)[0] - truth["epoch"])
        projection = turn(3, np.arcsin(-np.sin(declination) * np.sin(hour)))
        if mount == "fixed-dipole":
            projection = dipoles(hour, declination, latitude)
        unturned = turn(3, -np.radians(units["SUBINT"].data["PAR_ANG"][0]))
        jones = turn(1, truth["phase_change"][k]) @ truth["jones"]
        transform(units, jones @ projection @ unturned @ np.linalg.inv(jones))
    (expected,) = jaxpolcal.apply(solution, night / EARLY, tmp_path / "plain")
    (path,) = jaxpolcal.apply(solution, copy / EARLY, tmp_path / "out", cards={"MOUNT": mount})
    assert difference(pulse(path), pulse(expected)) < 0.01
    (found,) = jaxpolcal.solve(copy, cards={"MOUNT": mount})
    assert found.valid.all()
    assert np.median(mueller_error(found.mueller(), to_mueller(truth["jones"]))) < 0.01


@pytest.mark.parametrize("mount", ["equatorial", "x-y", "kraus", "fixed-dipole", "cylinder"])
def test_the_files_own_angle_serves_on_any_mount(night, tmp_path, mount):
    (expected,) = jaxpolcal.apply("none", night / EARLY, tmp_path / "plain")
    options = {"cards": {"MOUNT": mount}, "parallactic_angle": "file"}
    (path,) = jaxpolcal.apply("none", night / EARLY, tmp_path / "out", **options)
    assert difference(pulse(path), pulse(expected)) < 1e-3
