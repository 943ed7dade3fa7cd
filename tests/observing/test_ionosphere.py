"""The ionosphere from IONEX maps, and its change since a template."""

import shutil
import socket
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from pulses import Pulses
from support import difference, editing, pulse
from years import Year

import jaxpolcal
from jaxpolcal import CalibrationError

needs_spinifex = pytest.mark.skipif(not find_spec("spinifex"), reason="spinifex is not installed")


@pytest.fixture(autouse=True)
def _no_network(monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it used the network"))


def hourly(path, day, first_hour, **cards):
    """A raw file with a row on each of five hours."""
    with editing(Pulses(rows=5, channels=2, seconds=3600).write(path)) as units:
        units[0].header.update(STT_IMJD=day, STT_SMJD=3600 * first_hour - 1800, **cards)
        del units["HISTORY"], units["POLYCO"]
    return path


def removed(path, maps):
    (done,) = jaxpolcal.apply("none", path, path.parent / "out", ionosphere=maps, overwrite=True)
    return fits.getdata(done, "SUBINT")["AUX_RM"].ravel()


@needs_spinifex
@pytest.mark.slow
def test_codes_maps_give_what_spinifex_does(tmp_path):
    own = Path(find_spec("spinifex").origin).parent / "data/tests"
    (maps := tmp_path / "maps").mkdir()
    files = [shutil.copy(own / f"codg00{x}0.20i.Z", maps / f"day{x}.Z") for x in (8, 9)]
    (maps / "notes.txt").write_text("from Bern")
    path = hourly(tmp_path / "psr.ar", 58856, 8)
    for given in (maps, files, files[0]):
        expected = [-1.270, -1.361, -1.045, -0.596, -0.433]
        np.testing.assert_allclose(removed(path, given), expected, atol=0.002)
    with pytest.raises(CalibrationError, match="no map of the ionosphere covers MJD 58856.3"):
        removed(path, files[1])


@needs_spinifex
@pytest.mark.slow
def test_another_model_agrees_and_a_cut_map_is_refused(data, tmp_path):
    site = {"TELESCOP": "LOFAR", "RA": "08:37:05.6", "DEC": "+06:10:14.5"}
    path, given = (
        hourly(tmp_path / "psr.ar", 55854, 4, **site),
        data / "real/ionosphere/codg2930.11i",
    )
    hour, *_, measure, error = np.loadtxt(data / "real/ionosphere/IonRM.txt").T
    chosen = (hour >= 4) & (hour <= 8)
    assert np.all(np.abs(removed(path, given) - measure[chosen]) < 2 * error[chosen])
    (tmp_path / "cut.11i").write_bytes(given.read_bytes()[:200_000])
    with pytest.raises(CalibrationError, match="cut.11i"):
        removed(path, tmp_path / "cut.11i")


@pytest.mark.slow
@pytest.mark.parametrize("circular", [False, True])
def test_a_match_reports_the_change_in_rm_and_leaves_the_feed_alone(circular, tmp_path):
    effects = {"circular": circular, "signal_to_noise": 300}
    track, short = Year(tracks=[2], candles=[2], timing=[30], ionosphere=0, effects=effects).visits
    (solution,) = jaxpolcal.solve(track.write(tmp_path))
    standard, pulses = jaxpolcal.make_template(solution, tmp_path / "standard.fits"), []
    for change in (0, 4):
        visit = replace(short, rotation_measure=change)
        night = visit.write(tmp_path / str(change))
        jaxpolcal.solve(night, saved := tmp_path / f"{change}.fits", template=standard)
        shown = jaxpolcal.show(saved)["rm_change"]
        assert abs(shown["value"] - change) < 4 * shown["error"] < 0.2
        assert np.median(visit.errors(jaxpolcal.load_solution(saved))) < 0.01
        pulses.append(pulse(jaxpolcal.apply(saved, night / "psr.ar", night / "out")[0]))
    assert difference(*(x.sum((0, 2)) for x in pulses)) < 0.01
