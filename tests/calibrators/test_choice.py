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
        f"{DIODE} has BACKEND = 'SIMULATED', not 'OTHER' (--set BACKEND=SIMULATED)",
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
    with pytest.raises(CalibrationError, match="database.txt: line 5"):
        jaxpolcal.apply(calibrators / "database.txt", night / PULSAR, tmp_path / "again")
