"""Choosing calibrators from a folder or a database."""

import logging
import shutil
from dataclasses import replace

import pytest
from support import (
    editing,
)

import jaxpolcal
from jaxpolcal import CalibrationError, SkippedFiles
from jaxpolcal.calibrators import index

PULSAR, DIODE = "1341MHz_psr012.ar", "1341MHz_cal2.cf"


@pytest.fixture
def calibrators(night, tmp_path, caplog):
    caplog.set_level(logging.INFO, "jaxpolcal")
    (tmp_path / "cals").mkdir()
    for path in night.glob("*.cf"):
        shutil.copy(path, tmp_path / "cals")
    return tmp_path / "cals"


def test_calibrators_are_chosen_from_a_folder(calibrators, night, solution, tmp_path, caplog):
    def chosen(**options):
        caplog.clear()
        jaxpolcal.apply(calibrators, night / PULSAR, tmp_path / "out", overwrite=True, **options)
        return caplog.text

    assert f"chose {DIODE}, with an ideal feed; flux from 1341MHz_hydra_off.cf" in chosen()
    assert jaxpolcal.show(tmp_path / "out" / PULSAR)["scale"] == "Jansky"
    assert "no flux scale" in chosen(flux="none")
    jaxpolcal.fluxcal(calibrators, calibrators / "hydra.fluxcal")
    replace(solution, epoch=solution.epoch - 10).save(calibrators / "old.fits")
    assert (
        f"feed of old.fits, with gain and phase from {DIODE}; flux from hydra.fluxcal" in chosen()
    )
    solution.save(calibrators / "new.fits")
    assert "chose new.fits, which was solved at the time" in chosen()


def test_why_no_calibrator_matches(calibrators, copy, solution, tmp_path):
    replace(solution, epoch=solution.epoch - 40).save(calibrators / "old.fits")
    with editing(copy / PULSAR) as units:
        units[0].header.update(BACKEND="OTHER", DEC="-37:15:09")
    with pytest.raises(SkippedFiles) as caught:
        jaxpolcal.apply(calibrators, [copy / PULSAR, copy / "1341MHz_psr000.ar"], tmp_path / "out")
    assert [path.name for path in caught.value.results] == ["1341MHz_psr000.ar"]
    for reason in [
        f"{DIODE} has BACKEND = 'SIMULATED', not 'OTHER' (--ignore instrument, or --set BACKEND",
        "points 10.0° away, over the 5 allowed",
        "is 2.1 h away, over the 2 allowed",
        "old.fits is 40.0 d away, over the 28 allowed",
    ]:
        assert reason in str(caught.value)


def test_a_database_that_has_been_moved(calibrators, night, truth, tmp_path, caplog):
    lines = ["Pulsar::Database::path /no/longer/there", "Pulsar::Database # of entries = 2"]
    for k, hours in [(1, -1.9), (2, 0)]:
        place = f"04:37:15.896 -47:15:09.10 {truth['epoch'] + hours / 24:.12f}"
        lines.append(f"1341MHz_cal{k}.cf PolnCal {place} 64 1341 16 SIMULATED MULTI")
    (calibrators / "database.txt").write_text("\n".join(lines))
    jaxpolcal.apply(calibrators / "database.txt", night / PULSAR, tmp_path / "out")
    assert f"chose {DIODE}" in caplog.text
    (calibrators / "database.txt").write_text("\n".join([*lines, "half a line"]))
    jaxpolcal.apply(calibrators / "database.txt", night / PULSAR, tmp_path / "again")
    assert "database.txt: skipped line 5" in caplog.text


@pytest.mark.parametrize(
    "heading",
    [
        "Pulsar::Database::path {}\nPulsar::Database # of entries = 4",
        "Pulsar::Calibration::Database::path {}\r\nPulsar::Calibration::Database # of entries = 4",
    ],
)
def test_lines_of_a_database_that_cannot_be_used(
    calibrators, night, truth, tmp_path, caplog, heading
):
    rest = f"04:37:15.896 -47:15:09.10 {truth['epoch']:.12f} 64 1341 16 SIMULATED MULTI"
    lines = [f"x.cf Unknown {rest}", f"gone.cf PolnCal {rest}", "", f"{DIODE} PolnCal {rest}"]
    (tmp_path / "db").write_text("\n".join([heading.format(calibrators), *lines]))
    jaxpolcal.apply(tmp_path / "db", night / PULSAR, tmp_path / "out")
    for part in ("type Unknown is not supported", "gone.cf: no such file", f"chose {DIODE}"):
        assert part in caplog.text


def test_a_stale_feed_is_named_with_the_option_that_uses_it(
    calibrators, night, solution, tmp_path, caplog
):
    (calibrators / "2019" / "feeds").mkdir(parents=True)
    replace(solution, epoch=solution.epoch - 60).save(calibrators / "2019/feeds/old.fits")
    jaxpolcal.apply(calibrators, night / PULSAR, tmp_path / "ideal")
    warnings = [x.message for x in caplog.records if x.levelno == logging.WARNING]
    (warning,) = [x for x in warnings if "the sky turns" not in x]
    assert "old.fits is 60.0 d away, over the 28 allowed (--ignore age)" in warning
    jaxpolcal.apply(calibrators, night / PULSAR, tmp_path / "feed", ignore="age")
    assert f"feed of old.fits, with gain and phase from {DIODE}" in caplog.text


@pytest.mark.parametrize(
    ("cards", "ignore"),
    [({"DEC": "-37:15:09"}, "position"), ({"BACKEND": "B", "FRONTEND": "F"}, "instrument")],
)
def test_what_can_be_ignored(calibrators, night, tmp_path, cards, ignore):
    options = {"cards": {f"*.ar:{key}": value for key, value in cards.items()}, "flux": "none"}
    with pytest.raises(CalibrationError, match=f"--ignore {ignore}"):
        jaxpolcal.apply(calibrators, night / PULSAR, tmp_path / "out", **options)
    assert jaxpolcal.apply(calibrators, night / PULSAR, tmp_path / "out", ignore=ignore, **options)
    with pytest.raises(CalibrationError, match="cannot ignore 'band'"):
        jaxpolcal.apply(calibrators, night / PULSAR, tmp_path / "out", ignore="band")


def test_a_flux_scale_that_cannot_be_made_costs_nothing_else(calibrators, night, tmp_path, caplog):
    cards = {"*hydra*:SRC_NAME": "MYSTERY", "*hydra*:RA": "01:00:00"}
    (path,) = jaxpolcal.apply(calibrators, night / PULSAR, tmp_path / "out", cards=cards)
    assert jaxpolcal.show(path)["scale"] == "RefFlux"
    assert "has no flux scale" in caplog.text and "not a known standard candle" in caplog.text


def test_a_second_run_opens_only_the_files_that_changed(
    calibrators, night, tmp_path, caplog, monkeypatch
):
    opened, entry = [], index._entry
    monkeypatch.setattr(index, "_entry", lambda path, x: opened.append(path.name) or entry(path, x))
    options = {"overwrite": True, "flux": "none"}
    jaxpolcal.apply(calibrators, night / PULSAR, tmp_path / "out", **options)
    assert len(opened) == len(list(calibrators.iterdir()))
    opened.clear()
    with editing(calibrators / DIODE) as units:
        units[0].header["BACKEND"] = "OTHER"
    caplog.clear()
    jaxpolcal.apply(calibrators, night / PULSAR, tmp_path / "out", ignore="time", **options)
    assert opened == [DIODE] and f"chose {DIODE}" not in caplog.text
