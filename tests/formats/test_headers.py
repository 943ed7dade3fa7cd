"""Rules that depend on a header's version or backend. Each variant must calibrate as the plain
file does."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from support import (
    add_history,
    delayed,
    difference,
    editing,
    profiles,
    pulse,
    set_columns,
    set_profiles,
)

import jaxpolcal
from jaxpolcal import CalibrationError
from jaxpolcal.formats.archive import open_archive
from jaxpolcal.observing.profiles import mean_profile

PULSAR = "1341MHz_psr003.ar"


@pytest.fixture
def variant(night, tmp_path):
    """Makes a changed copy of one file, and gives it without its backend and geometry."""

    def make(change=None, options=None, **cards):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        folder.mkdir()
        with editing(folder / shutil.copy(night / PULSAR, folder)) as units:
            for key, value in cards.items():
                units[0].header[key] = "*" if value is None else value
            if change:
                change(units)
        return jaxpolcal.apply("none", folder / PULSAR, folder / "out", **options or {})[0]

    return make


def same(first, second):
    return difference(pulse(first), pulse(second)) < 2e-4


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ((-135, 90, 45), (-90, 1, 0)),
        ((0, -90, 45), (-45, -1, 180)),
        ((30, 270, 135), (-15, -1, 0)),
        ((0, 90, -45), (45, 1, 180)),
    ],
)
def test_probe_angles(variant, old, new):
    keys = "FD_SANG", "FD_HAND", "FD_XYPH"
    found = variant(**dict(zip(("XPOL_ANG", "YPOL_ANG", "CAL_ANG"), old)), **dict.fromkeys(keys))
    assert same(found, variant(**dict(zip(keys, new))))
    assert open_archive(found).receiver.diode_phase == new[2]


@pytest.mark.parametrize(("angle", "feed", "done"), [(1, 1, True), (0, 0, False), (1, 0, False)])
def test_old_corrections(variant, night, caplog, angle, feed, done):
    found = variant(lambda x: add_history(x, PAR_CORR=angle, FA_CORR=feed), HDRVER="3.4")
    assert same(found, night / PULSAR if done else variant())
    assert ("neither correction" in caplog.text) == (angle != feed)
    assert fits.getval(found, "HDRVER") == "3.5"


def test_an_old_file_that_the_first_release_calibrated(variant, night):
    cells = {"PROC_CMD": "jaxpolcal 0.1.0 apply", "PAR_CORR": 0, "FA_CORR": 0}
    found = variant(lambda x: add_history(x, **cells, PR_CORR=1, FD_CORR=1), HDRVER="3.4")
    assert same(found, night / PULSAR)


@pytest.mark.parametrize(
    ("version", "configuration", "factors"),
    [("1.12", "wb2048_c", [1, 1, 0.5, 0.5]), ("1.14", "wb2048", [1, 1, 1, -1])],
)
def test_the_wideband_correlator(variant, version, configuration, factors):
    def change(units):
        set_profiles(units, profiles(units) * np.array(factors)[:, None, None])

    cards = {"HDRVER": version, "BACKEND": "WBCORR", "BECONFIG": configuration, "BE_PHASE": None}
    assert same(variant(change, **cards), variant())


def test_an_override_of_the_feed_angle_wins_over_the_columns(variant):
    def columns(units):
        angle = units["SUBINT"].data["PAR_ANG"]
        set_columns(units, FD_ANG=[40.0], POS_ANG=angle + 40)

    assert same(variant(columns), variant(FA_REQ=40.0))
    assert same(variant(columns, {"cards": {"FA_REQ": 10}}), variant(FA_REQ=10.0))


def test_frequencies_that_are_all_one(variant, night):
    found = variant(lambda units: set_columns(units, DAT_FREQ=np.ones(16)))
    np.testing.assert_allclose(
        open_archive(found).frequency, open_archive(night / PULSAR).frequency
    )


def test_an_auxiliary_dispersion_measure(variant):
    def disperse(units):
        frequency = units["SUBINT"].data["DAT_FREQ"].astype(float)
        period = open_archive(plain).spin.period[0]
        set_profiles(
            units, delayed(profiles(units), 0.5 / 2.41e-4 / frequency[:, None] ** 2 / period)
        )
        set_columns(units, AUX_DM=[0.5])

    plain = variant()
    found, expected = (mean_profile([open_archive(x)]) for x in (variant(disperse), plain))
    assert difference(found, expected) < 0.01


def test_measures_in_the_lines_of_an_ephemeris(variant):
    def add(units):
        lines = fits.Column("PARAM", "128A", array=["PSRJ J0437-4715", "DM 2.64D0 1", "RM -7.5"])
        units.insert(1, fits.BinTableHDU.from_columns([lines], name="PSRPARAM"))
        units["SUBINT"].header.update(DM="*", RM="*")

    shown = jaxpolcal.show(variant(add))
    assert (shown["dispersion_measure"], shown["rotation_measure"]) == (2.64, -7.5)


def test_an_ascii_table_is_padded_with_spaces(variant):
    def add(units):
        column = fits.Column("DM", "D25.17", array=[13.3], ascii=True)
        units.insert(1, fits.TableHDU.from_columns([column], name="PSREPHEM"))
        units["SUBINT"].header["DM"] = "*"

    path = variant(add)
    with fits.open(path) as units:
        place = units.fileinfo(units.index_of("PSREPHEM"))
    assert b"\0" not in path.read_bytes()[place["datLoc"] :][: place["datSpan"]]
    assert jaxpolcal.show(path)["dispersion_measure"] == 13.3


@pytest.mark.parametrize(
    ("cards", "in_subint", "cause"),
    [
        ({"YPOL_ANG": 80.0}, {}, "YPOL_ANG = 80"),
        ({"EQUINOX": 1950.0}, {}, "EQUINOX = 1950"),
        ({"DEC": "+70:00:00"}, {}, "below the horizon"),
        ({"RA": "00:00:00", "DEC": "+00:00:00"}, {}, "position is unknown"),
        ({"FD_MODE": "GPA"}, {}, "Galactic position angle"),
        ({"TELESCOP": "MOST", "ANT_X": None}, {}, "cylinder mount"),
        ({}, {"POL_TYPE": "INVAR"}, "POL_TYPE = INVAR"),
        ({}, {"NAUX": 10}, "NAUX"),
        ({}, {"INT_TYPE": "BINPHSPERI"}, "order of orbit"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(variant, tmp_path, cards, in_subint, cause):
    with pytest.raises(CalibrationError, match=cause):
        variant(lambda units: units["SUBINT"].header.update(in_subint), **cards)
    assert not list(tmp_path.glob("*/out"))


@pytest.mark.parametrize(
    ("cards", "advice"),
    [
        ({"TELESCOP": "Mystery", "ANT_X": -4554000.0}, "--set MOUNT="),
        ({"TELESCOP": "FAST", "ANT_X": None, "DEC": "+25:00:00"}, "--set FD_MODE=CPA"),
    ],
)
def test_a_mount_that_is_a_guess_is_named(variant, caplog, cards, advice):
    variant(**cards)
    assert advice in caplog.text
    caplog.clear()
    variant(options={"cards": {"MOUNT": "alt-az"}}, **cards)
    assert "assumed" not in caplog.text
