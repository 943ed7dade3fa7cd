"""Calibrators that are for only a part of the band, or for another time."""

import itertools
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from support import difference, each, editing, profiles, pulse, set_columns, set_profiles

import jaxpolcal
from jaxpolcal import CalibrationError

PULSAR, DIODE = "1341MHz_psr012.ar", "1341MHz_cal2.cf"


@pytest.fixture(scope="module")
def parts(night, tmp_path_factory):
    """A solution and a flux scale for each third of the band."""
    root = tmp_path_factory.mktemp("parts")
    for k, channels in enumerate(np.array_split(np.arange(16), 3)):
        for units in each(shutil.copytree(night, root / f"raw{k}")):
            table = units["SUBINT"].data
            kept = {x: table[x][:, channels] for x in ("DAT_FREQ", "DAT_WTS")}
            set_profiles(units, profiles(units)[:, :, channels])
            set_columns(units, **kept)
            units["SUBINT"].header["REFFREQ"] = 1341.0
            units[0].header.update(OBSFREQ=kept["DAT_FREQ"].mean(), OBSBW=4.0 * len(channels))
        jaxpolcal.solve(root / f"raw{k}", root / f"cals/s{k}.fits")
        jaxpolcal.fluxcal(root / f"raw{k}", root / f"cals/f{k}.fits")
    return root / "cals"


@pytest.mark.slow
@pytest.mark.parametrize(
    "way", ["a list", "a list and a diode", "a folder", "a folder and a diode"]
)
def test_sub_bands_together_calibrate_a_file_that_spans_them(parts, night, tmp_path, way, caplog):
    solutions = [jaxpolcal.load_solution(path) for path in sorted(parts.glob("s?.fits"))]
    scales = [jaxpolcal.load_flux_scale(path) for path in sorted(parts.glob("f?.fits"))]
    options = {"diode": night / DIODE} if "diode" in way else {}
    raw = shutil.copy(night / PULSAR, tmp_path)
    if way == "a folder and a diode":  # a day later, so that the solutions' own gains are stale
        shutil.copy(night / DIODE, folder := shutil.copytree(parts, tmp_path / "cals"))
        for units in itertools.chain(each(folder), each(tmp_path)):
            units[0].header["STT_IMJD"] += 1
        options = {"diode": folder / DIODE}
        (whole,) = jaxpolcal.apply(folder, raw, tmp_path / "whole")
    elif way == "a folder":
        (whole,) = jaxpolcal.apply(parts, raw, tmp_path / "whole")
    else:
        (whole,) = jaxpolcal.apply(solutions, raw, tmp_path / "whole", flux=scales, **options)
    assert "outside" not in caplog.text and fits.getdata(whole, "SUBINT")["DAT_WTS"].all()
    for k, (solution, scale) in enumerate(zip(solutions, scales)):
        (one,) = jaxpolcal.apply(solution, raw, tmp_path / f"{k}", flux=scale, **options)
        own = fits.getdata(one, "SUBINT")["DAT_WTS"][0] > 0
        assert own.sum() == len(solution.frequency)
        assert difference(pulse(whole)[:, :, own], pulse(one)[:, :, own]) < 1e-4


def test_a_solution_of_the_same_band_fills_no_gaps(solution, night, tmp_path):
    gappy = replace(solution, status=np.where(np.arange(16) < 3, "flagged", solution.status))
    other = replace(solution, epoch=solution.epoch + 5)
    (path,) = jaxpolcal.apply([other, gappy], night / PULSAR, tmp_path)
    assert list(fits.getdata(path, "SUBINT")["DAT_WTS"][0] > 0) == [False] * 3 + [True] * 13


@pytest.fixture
def old_feed(night, solution_file, tmp_path):
    """A feed that is 1461 days old, and a diode that is `days` from the pulsar."""

    def make(days):
        (folder := tmp_path / "cals").mkdir()
        shutil.copy(solution_file, folder)
        for name, place, offset in (DIODE, folder, days), (PULSAR, tmp_path, 0):
            with editing(place / shutil.copy(night / name, place)) as units:
                units[0].header["STT_IMJD"] += 1461 + offset
        return folder, tmp_path / PULSAR, tmp_path / "out"

    return make


def test_an_old_feed_with_a_fresh_diode(old_feed, caplog):
    (path,) = jaxpolcal.apply(*old_feed(0), ignore="age")
    assert fits.getdata(path, "HISTORY")["CAL_FILE"][-1] == f"solution.fits {DIODE}"
    assert "gain and phase of" not in caplog.text


def test_a_stale_diode_is_refused_or_else_warned_of(old_feed, caplog):
    folder, raw, output = old_feed(18)
    with pytest.raises(CalibrationError, match=r"is 43\d\.\d h away, over the 2 allowed"):
        jaxpolcal.apply(folder, raw, output, ignore="age")
    for calibrator, options in (folder, {"ignore": "time"}), (folder / DIODE, {}):
        caplog.clear()
        jaxpolcal.apply(calibrator, raw, output, overwrite=True, **options)
        assert "is 18 days from the gain and phase of" in caplog.text
