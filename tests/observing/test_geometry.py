"""Mounts, horns and the ionosphere."""

import numpy as np
import pytest
from support import (
    assert_recovers,
    assert_same,
    difference,
    each,
    epochs,
    pulse,
    set_columns,
    transform,
    turn,
    write_table,
)

import jaxpolcal
from jaxpolcal import CalibrationError

PULSAR = "1341MHz_psr012.ar"


def on_the_sky(units, truth, angle):
    """Turns the feed by `angle` (rows, channels) more, behind the simulated instrument."""
    hours = 24 * (epochs(units) - truth["epoch"])
    drift = np.array([turn(1, phase) for phase in np.polyval(truth["drift"][::-1], hours)])
    jones = drift[:, None] @ truth["jones"]
    angle = np.broadcast_to(angle, jones.shape[:2])
    extra = np.array([[turn(3, x) for x in row] for row in angle])
    transform(units, jones @ extra @ np.linalg.inv(jones))


def test_a_rotated_horn_on_an_equatorial_mount(copy, truth):
    for k, units in enumerate(each(copy, "*.ar")):
        horn = np.array([-90.0 + 8 * k])
        on_the_sky(units, truth, np.radians(horn - units["SUBINT"].data["PAR_ANG"])[:, None])
        set_columns(units, FD_ANG=horn, POS_ANG=horn, PAR_ANG=0 * horn)
    assert_recovers(jaxpolcal.solve(copy, cards={"MOUNT": "equatorial"})[0], truth)


def test_the_files_own_angle_needs_no_site(copy, solution):
    for units in each(copy):
        units[0].header.update(TELESCOP="Nowhere", ANT_X="*")
    assert_same(jaxpolcal.solve(copy, parallactic_angle="file")[0], solution)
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
