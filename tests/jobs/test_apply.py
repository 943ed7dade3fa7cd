import numpy as np
import pytest
from astropy.io import fits
from support import delayed, editing, profiles, set_columns, set_profiles

import jaxpolcal
from jaxpolcal import CalibrationError

FIRST = "1341MHz_psr000.ar"


def test_calibrated_data_are_the_true_profile(night, solution_file, truth, tmp_path):
    """At the ends of the track, where the drift of 0.2 rad would show."""
    for name in (FIRST, "1341MHz_psr023.ar"):
        (path,) = jaxpolcal.apply(solution_file, night / name, tmp_path)
        assert path == tmp_path / name
        header, row = fits.getheader(path), fits.getdata(path, "SUBINT")[0]
        seconds = (header["STT_IMJD"] - 52840) * 86400 + header["STT_SMJD"] + row["OFFS_SUB"]
        delay = 2.64476 / 2.41e-4 * (row["DAT_FREQ"] ** -2 - 1341.0**-2)
        aa, bb, cr, ci = delayed(profiles(path)[0], (seconds - delay) * 173.687946).mean(1)
        found = np.array([aa + bb - 15, aa - bb, 2 * cr, 2 * ci])
        found -= found[:, :50].mean(1, keepdims=True)
        expected = truth["profile"] / truth["profile"][0].sum()
        assert np.abs(found / found[0].sum() - expected).max() < 0.02 * expected.max()


def test_other_tables_are_kept_and_history_is_written(copy, solution_file, tmp_path):
    with editing(copy / FIRST) as units:
        units.append(fits.BinTableHDU.from_columns([fits.Column("X", "J", array=[4])], name="MINE"))
    before = (copy / FIRST).read_bytes()
    (path,) = jaxpolcal.apply(solution_file, copy / FIRST, tmp_path / "out")
    assert (copy / FIRST).read_bytes() == before
    with fits.open(path) as new, fits.open(copy / FIRST) as old:
        new.verify("exception")
        for name in ("PRIMARY", "POLYCO", "MINE"):
            assert fits.HDUDiff(new[name], old[name]).identical
        assert new["SUBINT"].data["OFFS_SUB"] == old["SUBINT"].data["OFFS_SUB"]
        last = new["HISTORY"].data[-1]
        expected = {"CAL_MTHD": "van04e18", "CAL_FILE": "solution.fits", "SCALE": "RefFlux"}
        expected |= {"PR_CORR": 1, "FD_CORR": 1, "RM_CORR": 0, "DEDISP": 0, "DM": 2.64476}
        assert {key: last[key] for key in expected} == expected
    with pytest.raises(CalibrationError, match="already calibrated"):
        jaxpolcal.apply(solution_file, path, tmp_path / "twice")
    assert not (tmp_path / "twice").exists()


def test_earlier_history_is_kept(data, tmp_path):
    source = tmp_path / "raw.ar"
    source.write_bytes((data / "psrchive/reversed/psr002.van04e18.ar").read_bytes())
    with editing(source) as units:
        units["HISTORY"].data["CAL_MTHD"] = "NONE"
    (path,) = jaxpolcal.apply(data / "psrchive/reversed/van04e18.fits", source, tmp_path / "out")
    first, second = fits.getdata(path, "HISTORY")
    assert tuple(first) == tuple(fits.getdata(source, "HISTORY")[0])
    assert "jaxpolcal" in second["PROC_CMD"]


def test_floats_stay_floats_and_bad_samples_are_flagged(copy, solution, tmp_path):
    (plain,) = jaxpolcal.apply(solution, copy / FIRST, tmp_path / "plain")
    with editing(copy / FIRST) as units:
        values = profiles(units)
        values[0, 2, 5, 17] = np.nan
        set_profiles(units, values)
        set_columns(units, DAT_WTS=None)
    (path,) = jaxpolcal.apply(solution, copy / FIRST, tmp_path / "out")
    table = fits.getdata(path, "SUBINT")
    good = table["DAT_WTS"][0] > 0
    assert table["DATA"].dtype.kind == "f"
    assert np.flatnonzero(~good).tolist() == [5]
    np.testing.assert_allclose(profiles(path)[:, :, good], profiles(plain)[:, :, good], atol=1e-4)


def test_channels_without_a_solution_are_flagged(night, solution_file, tmp_path):
    path = tmp_path / "s.fits"
    path.write_bytes(solution_file.read_bytes())
    with editing(path) as units:
        units["FEEDPAR"].data["DAT_WTS"][0, 2] = 0
    (written,) = jaxpolcal.apply(path, night / FIRST, tmp_path)
    assert np.flatnonzero(fits.getdata(written, "SUBINT")["DAT_WTS"] == 0).tolist() == [2]
    assert np.isfinite(profiles(written)).all()


def test_drift_is_not_extrapolated(solution):
    end = solution.epoch + solution.spans[0][1] / 24
    at_end, soon_after, next_week = solution.mueller([end, end + 0.02, end + 7])
    np.testing.assert_allclose(soon_after, at_end, atol=1e-9)
    np.testing.assert_allclose(next_week, solution.mueller())
    assert np.abs(at_end - next_week).max() > 0.1


def test_inputs_are_never_replaced(copy, solution):
    with pytest.raises(CalibrationError, match="inputs are never changed"):
        jaxpolcal.apply(solution, copy / FIRST, copy, overwrite=True)
    with pytest.raises(CalibrationError, match="inputs are never changed"):
        jaxpolcal.solve(copy, copy / FIRST, overwrite=True)


def test_a_failed_write_leaves_nothing(night, solution, tmp_path, monkeypatch):
    def fail(archive, target, *_):
        target.write(b"half")
        raise OSError(28, "No space left on device")

    earlier = jaxpolcal.apply("none", night / FIRST, tmp_path)[0].read_bytes()
    monkeypatch.setattr("jaxpolcal.formats.archive_writer._write_rows", fail)
    with pytest.raises(CalibrationError, match=f"{FIRST}: cannot be written: No space"):
        jaxpolcal.apply(solution, night / FIRST, tmp_path, overwrite=True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier]
