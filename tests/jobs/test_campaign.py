"""A year of nights, against the truth of simulators that share no code with the fit."""

import csv
import json
import os
import shutil
from dataclasses import dataclass, replace

import numpy as np
import pytest
import searching
from astropy.io import fits
from distributed import LocalCluster
from support import SIGMA, each, profiles, pulse, run, set_profiles, worst_errors
from years import Year

import jaxpolcal
from jaxpolcal import CalibrationError

pytestmark = pytest.mark.slow

YEAR = Year(
    tracks=(2, 200),
    candles=(2, 200),
    timing=(30, 70, 140, 160, 240),
    changes=[150],
    without_diode=[70],
    without_standard=[240],
)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The folder that holds `raw` and `out`, and the table. They are not to be changed."""
    root = tmp_path_factory.mktemp("year")
    return root, jaxpolcal.campaign(YEAR.write(root / "raw"), root / "out")


@pytest.fixture
def root(finished, tmp_path):
    """A copy of that folder."""
    return shutil.copytree(finished[0], tmp_path / "year")


def again(root, **options):
    return {row["file"]: row for row in jaxpolcal.campaign(root / "raw", root / "out", **options)}


def stamps(root):
    paths = (x for name in ("calibrated", "solutions") for x in (root / "out" / name).rglob("*.*"))
    return {x.relative_to(root / "out").as_posix(): x.stat().st_mtime_ns for x in paths}


def assert_right(year, table, output):
    score = year.score(table, output)
    assert list(score.era) == [year.era(visit.day) for visit in year.visits]
    assert np.all(score.error < np.minimum(score.expected_error, 0.005))
    assert np.all(np.abs(score.flux) < np.minimum(score.flux_error, 0.01))
    assert set(score.verdict) == {"Usable"}


def test_the_reference_campaign(data, tmp_path):
    result = run("campaign", data / "campaign/raw", "-o", tmp_path)
    assert result.returncode == 0, result.stderr
    assert "29 file(s): 29 usable; 29 in mJy" in result.stdout
    assert len((result.stdout + result.stderr).splitlines()) < 30
    nights = json.loads((data / "campaign/truth/nights.json").read_text())
    with (tmp_path / "files.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for folder in sorted(x.name for x in (data / "campaign/raw").iterdir()):
        own = [row for row in rows if row["file"].startswith(folder)]
        assert {int(row["era"]) for row in own} == {nights[str(int(folder[1:]))]["era"]}
        truth = dict(np.load(data / f"campaign/truth/{folder}.npz"))
        solution = jaxpolcal.load_solution(tmp_path / own[0]["solution"])
        errors = worst_errors(solution, truth["times"], truth["history"])
        assert errors.max() < min(0.005, float(own[0]["expected_error"]))
        scale = jaxpolcal.load_flux_scale((tmp_path / own[0]["solution"]).with_suffix(".fluxcal"))
        np.testing.assert_allclose(scale.diode.sum(0), 1000 * truth["s_cal"], rtol=0.01)
        assert fits.getval(tmp_path / "calibrated" / own[0]["file"], "SCALE", "SUBINT") == "Jansky"


def test_each_kind_of_night(finished):
    root, table = finished
    assert_right(YEAR, table, root / "out")
    methods = {int(row["file"][1:5]): row["calibrated_by"] for row in table}
    assert [methods[day] for day in (2, 70, 240)] == ["track and diode", "standard", "diode"]
    page = (root / "out/report.html").read_text("utf-8")
    assert "Every night is usable" in page and "The receiver changed between" in page


def polarization(root, day):
    """L and V, as fractions of the peak."""
    aa, bb, real, imaginary = pulse(root / f"out/calibrated/d{day:04}/psr.ar").sum((0, 2))
    return np.array([np.hypot(aa - bb, 2 * real), 2 * imaginary]) / (aa + bb).max()


def test_the_calibrated_pulse_is_the_same_on_both_sides_of_the_change(finished):
    assert np.abs(polarization(finished[0], 140) - polarization(finished[0], 160)).max() < 0.02


@pytest.mark.parametrize(
    "year",
    [
        replace(YEAR, changes=[], slow_change=2, without_standard=[]),
        replace(YEAR, candles=[2], without_standard=[], changes=[], new_diode=[]),
        replace(YEAR, diode_phase=10),
    ],
    ids=["a slow change", "one flux calibrator", "a diode far from nominal"],
)
def test_other_years(year, tmp_path):
    table = jaxpolcal.campaign(year.write(tmp_path / "raw"), tmp_path / "out")
    assert_right(year, table, tmp_path / "out")


def test_receptors_in_the_other_order_give_the_same_pulses(finished, tmp_path):
    raw = shutil.copytree(finished[0] / "raw", tmp_path / "raw")
    for units in each(raw, "*/*"):
        aa, bb, real, imaginary = profiles(units).swapaxes(0, 1)
        set_profiles(units, np.stack([bb, aa, real, -imaginary], axis=1))
        units[0].header["FD_HAND"] *= -1
    jaxpolcal.campaign(raw, tmp_path / "out")
    for visit in YEAR.visits:  # the other receptor now sets the zero of position angle
        first, second = (polarization(x, visit.day) for x in (finished[0], tmp_path))
        assert np.abs(first - second).max() < 0.005


def test_circular_feeds_are_within_their_errors(tmp_path):
    """They can be over 0.5% wrong, since the flux calibrator's V is then far noisier."""
    year = replace(YEAR, without_diode=[], effects={"circular": True})
    table = jaxpolcal.campaign(year.write(tmp_path / "raw"), tmp_path / "out")
    score = year.score(table, tmp_path / "out")
    assert list(score.era) == [year.era(visit.day) for visit in year.visits]
    assert np.all(score.error < score.expected_error)
    assert np.all(np.abs(score.flux) < np.minimum(score.flux_error, 0.01))


def test_a_night_that_cannot_be_placed_says_so_until_a_date_is_given(tmp_path):
    year = replace(YEAR, timing=(140, 160), without_standard=(140, 160))
    year = replace(year, tracks=(2, 95, 200), turned_only=True)
    year.write(tmp_path / "raw")
    row = again(tmp_path)["d0140/psr.ar"]
    assert row["era"] is np.ma.masked and row["verdict"] != "Usable"
    assert "--change" in row["concerns"] or "either side" in row["concerns"]
    table = jaxpolcal.campaign(tmp_path / "raw", tmp_path / "out", changes="2003-12-16")
    assert_right(year, table, tmp_path / "out")


def test_an_unsteady_diode_is_not_trusted(tmp_path):
    year = replace(YEAR, changes=[], unsteady_diode=2, without_diode=[])
    table = jaxpolcal.campaign(year.write(tmp_path / "raw"), tmp_path / "out")
    score = year.score(table, tmp_path / "out")
    assert set(score.era) == {1} and np.all(score.error < score.expected_error)
    assert np.all(score.error[:-1] < 0.005)  # the last has only its diode
    assert score.verdict[-1] != "Usable" and "diode" in table["concerns"][-1]


def test_only_what_is_new_or_missing_is_done(root):
    again(root)  # the copy has other paths
    before = stamps(root)
    again(root)
    assert stamps(root) == before
    (root / "out/calibrated/d0030/psr.ar").unlink()
    later = replace(YEAR, timing=(*YEAR.timing, 300))
    later.visits[-1].write(root / "raw")
    assert_right(later, again(root).values(), root / "out")
    redone = {name for name, stamp in stamps(root).items() if stamp != before.get(name)}
    assert len(redone) == 4 and {"calibrated/d0030/psr.ar", "calibrated/d0300/psr.ar"} < redone


def test_a_file_that_arrives_late_joins_its_night(root):
    visit = YEAR.visits[1]
    early = replace(visit, start=visit.start - 1, scans=()).write(root / "late")
    shutil.move(early / "psr.ar", root / "raw/d0030/early.ar")
    rows = again(root)
    assert rows["d0030/early.ar"]["solution"] == rows[visit.name]["solution"]
    assert {row["verdict"] for row in rows.values()} == {"Usable"}
    assert len(list(root.glob("out/solutions/*/*.fits"))) == len(YEAR.visits)


def test_old_nights_gain_from_a_flux_calibrator_that_comes_later(root):
    held = [shutil.move(root / "raw/d0200" / name, root) for name in ("on.cf", "off.cf")]
    assert again(root)["d0160/psr.ar"]["unit"] == "diode"
    assert (
        not (root / "out" / again(root)["d0160/psr.ar"]["solution"])
        .with_suffix(".fluxcal")
        .exists()
    )
    for path in held:
        shutil.move(path, root / "raw/d0200")
    assert_right(YEAR, again(root).values(), root / "out")


def test_nothing_of_the_users_is_lost(root):
    edited, orphan = (root / f"out/calibrated/{x}/psr.ar" for x in ("d0030", "d0140"))
    edited.write_bytes(b"mine")
    shutil.rmtree(root / "raw/d0140")
    rows = again(root, overwrite=True)
    assert edited.read_bytes() == b"mine" and orphan.exists()
    assert rows["d0030/psr.ar"]["verdict"] == "Not calibrated"
    assert "psr.ar" in rows["d0030/psr.ar"]["concerns"]
    (root / "out/files.csv").write_text("mine")
    with pytest.raises(CalibrationError, match="files.csv"):
        again(root)


def test_bad_files_and_nights_do_not_stop_the_rest(root):
    raw = root / "raw"
    os.truncate(raw / "d0030/psr.ar", 4000)
    (raw / "d0240/cal0.cf").unlink()
    (raw / "notes.txt").write_text("windy")
    for units in each(raw / "d0160", "cal0.cf"):
        set_profiles(units, 0 * profiles(units))
    result = run("campaign", raw, "-o", raw / "out")
    assert result.returncode == 3 and "Traceback" not in result.stderr
    rows = {row["file"]: row for row in jaxpolcal.campaign(raw, raw / "out")}
    assert len(rows) == len(YEAR.visits)
    failed = {name: x["concerns"] for name, x in rows.items() if x["verdict"] == "Not calibrated"}
    assert set(failed) == {"d0030/psr.ar", "d0240/psr.ar"}
    assert "no diode was observed" in failed["d0240/psr.ar"]
    assert rows["d0160/psr.ar"]["calibrated_by"] == "standard"


def test_receivers_and_backends_are_kept_apart(root):
    other = replace(YEAR, seed=1, tracks=[3], candles=[3], timing=[31], changes=[])
    for visit in other.visits:
        for units in each(visit.write(root / "raw")):
            units[0].header["FRONTEND"] = "H-OH"
    for units in each(root / "raw/d0140"):  # a backend that never saw a track
        units[0].header["BACKEND"] = "OTHER"
    lone = replace(other, tracks=[], candles=[], timing=[32]).visits[0]
    for units in each(lone.write(root / "raw")):
        units[0].header["FRONTEND"] = "10CM"
    rows = again(root)
    assert len({row["setup"] for row in rows.values()}) == 3
    assert_right(YEAR, rows.values(), root / "out")
    assert_right(other, rows.values(), root / "out")
    row = rows[lone.name]
    assert (row["calibrated_by"], row["verdict"]) == (
        "diode, with an ideal feed",
        "Usable with care",
    )


@dataclass(frozen=True)
class Searcher(searching.Recorder):
    """Behind the year's feed, after its change."""

    centre: float = 1341.0
    bandwidth: float = 64.0
    visit = YEAR.visits[-1]

    @property
    def diode(self):
        return np.einsum("kij,ji->k", SIGMA, self.visit._steady_diode).real

    @property
    def parameters(self):
        return np.column_stack([super().parameters[:, :3], self.visit.feed.T])


def test_a_burst_in_search_mode(root):
    recorder, burst = Searcher(noise=0.05), np.array([1, -0.4, 0.7, -0.2])
    later = round(YEAR.mjd(260) - searching.DAY) * 86164.0905
    names = {"FRONTEND": "MULTI", "BACKEND": "SEARCHER"}
    diode = searching.square_wave(recorder.seconds(16), 0.25)
    for name, rows, hours, signal in [
        ("diode", 16, -1.1, {"diode": diode}),
        ("burst", 2, -1.0, {}),
    ]:
        sky = 0 if signal else np.multiply.outer(np.arange(2048) >= 1024, [burst])
        cards = recorder.cards("FRB", hours, later) | names
        recorder.write(root / f"raw/frb/{name}.sf", rows, sky, hours=hours, cards=cards, **signal)
    row = again(root)["frb/burst.sf"]
    assert (row["era"], row["unit"], row["verdict"]) == (2, "mJy", "Usable")
    stokes = searching.read_stokes(root / "out/calibrated/frb/burst.sf")
    found = stokes[1024:].mean((0, 1)) - stokes[:1024].mean((0, 1))
    np.testing.assert_allclose(found / 2000, burst, atol=0.01)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_on_a_dask_cluster(finished, tmp_path):
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, **local) as cluster:
        jaxpolcal.campaign(finished[0] / "raw", tmp_path, scheduler=cluster.scheduler_address)
    assert (tmp_path / "files.csv").read_text() == (finished[0] / "out/files.csv").read_text()


@pytest.mark.parametrize(
    "raw, output, options, message",
    [
        ("absent", "new", {}, "is not a folder"),
        ("raw", "raw", {}, "holds the raw files themselves"),
        ("out/calibrated", "new", {}, "holds no raw observation of a pulsar"),
        ("raw", "new", {"changes": "soon"}, "cannot read the change 'soon'"),
    ],
)
def test_bad_input_is_named(finished, raw, output, options, message):
    with pytest.raises(CalibrationError, match=message):
        jaxpolcal.campaign(finished[0] / raw, finished[0] / output, **options)
    assert not (finished[0] / "new").exists()
