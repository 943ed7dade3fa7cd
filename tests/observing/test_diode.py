"""Diodes that are not one clean square wave a turn for the whole scan."""

import shutil

import numpy as np
import pytest
from support import editing, set_columns, set_profiles

import jaxpolcal
from jaxpolcal import CalibrationError

PHASE = (np.arange(256) + 0.5) / 256


def square(cycles=1, duty=0.5, start=0.1):
    return 1.0 * ((cycles * PHASE - start) % 1 < duty)


@pytest.fixture
def solved(night, tmp_path):
    """Solves a scan whose rows hold those waves of an ideal diode, for G = 2."""

    def solve(*waves):
        path = tmp_path / shutil.copy(night / "1341MHz_cal2.cf", tmp_path)
        products = 20 * np.array([1, 1, 0, 0])[:, None, None] + np.zeros((len(waves), 4, 16, 256))
        products += 4 * np.array([0.5, 0.5, 0.5, 0])[:, None, None] * np.array(waves)[:, None, None]
        with editing(path) as units:
            units["SUBINT"].data = units["SUBINT"].data[[0] * len(waves)]
            set_columns(units, OFFS_SUB=10.0 * np.arange(len(waves)))
            set_profiles(units, products + np.random.default_rng(0).normal(0, 0.02, products.shape))
        return jaxpolcal.solve(path)[0].parameters["gain"]

    return solve


@pytest.mark.parametrize(
    "waves",
    [
        [square(2)],
        [square(3, 0.3)],
        [square(8)],
        [square(duty=0.15)],
        [square(duty=0.85)],
        [square(start=0.1), square(start=0.4)],
        [square(), square(), 0.5 * square(), 0 * square()],
        [0.4 * square(), square()],
        [(square(start=0.1) + square(start=0.15) + square(start=0.2)) / 3],
    ],
    ids=["two", "three", "eight", "short", "long", "jumps", "stops", "starts late", "smeared"],
)
def test_the_right_levels_are_found(solved, waves):
    np.testing.assert_allclose(solved(*waves), 2, rtol=0.003)


@pytest.mark.parametrize(
    ("wave", "cause"),
    [
        (0 * PHASE, "shows no switched diode"),
        (np.abs(PHASE - 0.5), "folded at a wrong period"),
        (np.sin(2 * np.pi * PHASE) / 3, "folded at a wrong period"),
    ],
)
def test_or_the_cause_is_named(solved, wave, cause):
    with pytest.raises(CalibrationError, match=cause):
        solved(wave)
