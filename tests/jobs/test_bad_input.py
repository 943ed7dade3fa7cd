import logging
import shutil

import pytest
from support import SMALL, editing, profiles, run, set_profiles

import jaxpolcal
from jaxpolcal import CalibrationError

NAME = "1341MHz_psr003.ar"


def cut(length):
    return lambda path: path.write_bytes(path.read_bytes()[:length])


def cards(unit, **values):
    def change(path):
        with editing(path) as units:
            units[unit].header.update(values)

    return change


def two_polarizations(path):
    with editing(path) as units:
        set_profiles(units, profiles(units)[:, :2])


def other_band(**options):
    def change(path):
        jaxpolcal.simulate(path.parent / "other", **SMALL | {"subintegrations": 1} | options)
        shutil.move(next((path.parent / "other").glob("*.ar")), path)

    return change


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "no such file"),
        (cut(0), "empty"),
        (cut(1000), "cut short"),
        (cut(2 * 2880), "cut short"),
        (cut(-3000), "cut short"),
        (lambda path: path.write_bytes(bytes(range(256))), "a FITS file"),
        (lambda path: path.write_text("some notes"), "a FITS file"),
        (two_polarizations, "2 of the four polarizations"),
        (cards(0, FD_POLN="ELLIPTIC"), "FD_POLN"),
        (cards(0, STT_IMJD="soon"), "STT_IMJD = 'soon' is not a number"),
        (cards(0, OBS_MODE="SEARCH"), "search-mode"),
        (cards("SUBINT", NBIN=512), "DATA holds"),
    ],
)
def test_the_message_names_the_file_and_the_cause(copy, solution, tmp_path, damage, message):
    damage(copy / NAME)
    with pytest.raises(CalibrationError, match=f"{NAME}: .*{message}"):
        jaxpolcal.solve(copy / NAME, tmp_path / "out/s.fits")
    with pytest.raises(CalibrationError, match=f"{NAME}: .*{message}"):
        jaxpolcal.apply(solution, copy / NAME, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (other_band(bands=[1500]), "mismatched bands.*1470 to 1530.*1311 to 1371"),
        (cards(0, FD_HAND=-1), "FD_HAND = -1, but .* FD_HAND = 1.*--set FD_HAND=1"),
    ],
)
def test_mismatches(copy, solution, tmp_path, change, message):
    change(copy / NAME)
    with pytest.raises(CalibrationError, match=f"{NAME}: .*{message}"):
        jaxpolcal.solve(copy, tmp_path / "out/s.fits")
    with pytest.raises(CalibrationError, match=f"{NAME}: .*{message}"):
        jaxpolcal.apply(solution, copy / NAME, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_bad_file_among_many_is_skipped(copy, tmp_path):
    cut(-3000)(copy / NAME)
    solved = run("solve", copy, "-o", tmp_path / "s.fits")
    applied = run("apply", tmp_path / "s.fits", *copy.glob("*.ar"), "-o", tmp_path / "out")
    for result in (solved, applied):
        assert result.returncode == 3
        assert result.stderr.count(f"{NAME}: the file is cut short") == 1
    assert "valid channels 16" in " ".join(solved.stdout.split())
    assert len(list((tmp_path / "out").iterdir())) == 23


def test_other_files_in_a_folder_are_passed_over(copy, solution, caplog):
    (copy / "notes.txt").write_text("windy")
    (copy / "plots").mkdir()
    solution.save(copy / "earlier.fits")
    shutil.copy(copy / NAME, copy / "backup.ar")
    with caplog.at_level(logging.INFO, "jaxpolcal"):
        (found,) = jaxpolcal.solve(copy)
    assert found.chi_squared == pytest.approx(solution.chi_squared)
    for name in ("notes.txt", "plots", "earlier.fits", "backup.ar"):
        assert f"passed over {copy / name}" in caplog.text


def test_an_empty_folder(tmp_path):
    with pytest.raises(CalibrationError, match="holds no raw observation"):
        jaxpolcal.solve(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "best"}, "unknown model 'best'"),
        ({"assume": "luck"}, "unknown assumption 'luck'"),
        ({"assume": "candle-v"}, "needs an observation on a flux calibrator"),
        ({"assume": "source-v:Vela"}, "the sources are J0437-4715"),
        ({"drift": "phi"}, "cannot read the drift"),
        ({"drift": "theta:2"}, "cannot read the drift"),
    ],
)
def test_bad_options(night, options, message):
    with pytest.raises(CalibrationError, match=message):
        jaxpolcal.solve([*night.glob("*.ar"), *night.glob("*cal?.cf")], **options)
