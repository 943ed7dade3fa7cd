"""Calibrating search-mode samples. The files are simulated."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from searching import Recorder, read, read_stokes, square_wave
from support import editing, profiles, run, set_columns

import jaxpolcal
from jaxpolcal import CalibrationError
from jaxpolcal.formats import search

BURST = np.array([1, 0.5, -0.6, 0.3])
WIDTHS = {
    **{str(bits): {"bits": bits} for bits in (1, 2, 4, 8, 16, 32)},
    **{f"{bits}-signed": {"bits": bits, "signed": True} for bits in (8, 16)},
    "float": {"bits": 32, "floats": True},
}


def lit(seconds, start, stop):
    return (seconds >= start) & (seconds < stop)


def excess(path, on):
    stokes = read_stokes(path)
    return stokes[on].mean(0) - stokes[~on].mean(0)


def start_of(path):
    header = fits.getheader(path)
    return 86400 * header["STT_IMJD"] + header["STT_SMJD"] + header["STT_OFFS"]


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    """A diode, and then a burst in the third of six rows."""
    folder, recorder = tmp_path_factory.mktemp("search"), Recorder()
    seconds = recorder.seconds(6)
    recorder.write(folder / "cal.sf", 6, diode=square_wave(seconds, 0.25), hours=-1.1, seed=1)
    on = lit(seconds, 2, 3)
    recorder.write(folder / "burst.sf", 6, sky=on[:, None, None] * BURST)
    return folder / "cal.sf", folder / "burst.sf", on


@pytest.mark.parametrize("circular", [False, True], ids=["linear", "circular"])
@pytest.mark.parametrize("width", WIDTHS)
def test_a_burst_comes_back_through_a_leaky_feed(width, circular, tmp_path):
    """A few bits are linear only in a signal that is under the noise of one sample."""
    recorder = Recorder(circular, **WIDTHS[width], leakage=0.15, length=8192, interval=2**-14)
    rows = 16 if recorder.bits < 8 else 8
    recorder = replace(recorder, noise=4.0 if recorder.bits < 8 else 0.2)
    feed = replace(recorder, gains=1).write_feed(tmp_path / "feed.fits")
    seconds = recorder.seconds(rows)
    diode, on = square_wave(seconds, 1.0), lit(seconds, rows / 8, 3 * rows / 8)
    cal = recorder.write(
        tmp_path / "cal.sf", rows, diode=diode, cards={"CAL_FREQ": 1.0}, seed=1, stratified=True
    )
    raw = recorder.write(tmp_path / "burst.sf", rows, on[:, None, None] * BURST, stratified=True)

    (path,) = jaxpolcal.apply(feed, raw, tmp_path / "out", diode=cal)
    assert np.abs(excess(path, on).mean(0) - BURST).max() < 0.01
    before, after = (fits.getheader(x, "SUBINT") for x in (raw, path))
    assert after["NBITS"] == max(before["NBITS"], 8) and after["SIGNINT"] == before["SIGNINT"]
    assert after["TFORM7"][-1] == before["TFORM7"][-1]


def test_an_ideal_feed_needs_only_the_diode(scans, tmp_path):
    cal, raw, on = scans
    (path,) = jaxpolcal.apply(cal, raw, tmp_path)
    assert np.abs(excess(path, on).mean(0) - BURST).max() < 0.01
    assert jaxpolcal.show(path)["calibrated"] and jaxpolcal.show(path)["scale"] == "RefFlux"
    with pytest.raises(CalibrationError, match="already calibrated"):
        jaxpolcal.apply(cal, path, tmp_path / "twice")
    if shutil.which("fitsverify"):
        result = subprocess.run(["fitsverify", "-e", "-q", path], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout


def test_the_parallactic_angle_follows_the_rows(tmp_path):
    recorder = Recorder(length=64, interval=8.0, noise=0.01, floats=True, bits=32)
    cal = replace(recorder, interval=2**-8)
    cal = cal.write(tmp_path / "cal.sf", 32, diode=square_wave(cal.seconds(32), 0.25))
    raw = recorder.write(tmp_path / "long.sf", 16, BURST)
    (path,) = jaxpolcal.apply(cal, raw, tmp_path / "out")
    rows = read_stokes(path).reshape(16, -1, 4).mean(1)
    assert np.abs(rows[:, 1:] - BURST[1:]).max() < 0.003


@pytest.mark.slow
def test_drift_follows_the_rows(night, solution, tmp_path):
    """Rows with the times and samples of a track's archives must come out as those do."""
    archives = sorted(night.glob("*.ar"))[::5]
    folded = jaxpolcal.apply(solution, archives, tmp_path / "folded")
    assert solution.variations
    with fits.open(archives[0], memmap=False) as units:
        tables = [fits.getdata(path, "SUBINT") for path in archives]
        offsets = [start_of(x) - start_of(archives[0]) for x in archives]
        values = np.concatenate(list(map(profiles, archives))).transpose(0, 3, 1, 2)
        units["SUBINT"].data = np.concatenate([np.array(table) for table in tables])
        offsets += units["SUBINT"].data["OFFS_SUB"]
        set_columns(units, OFFS_SUB=offsets, DATA=values.astype("f4"), DAT_SCL=None, DAT_OFFS=None)
        units["SUBINT"].header.update(NBIN=1, NSBLK=values.shape[1], NBITS=32, TBIN=1e-3)
        units[0].header["OBS_MODE"] = "SEARCH"
        units.writeto(tmp_path / "rows.sf")
    (path,) = jaxpolcal.apply(solution, tmp_path / "rows.sf", tmp_path / "out")
    expected = np.concatenate(list(map(profiles, folded))).transpose(0, 3, 1, 2)
    assert np.abs(read(path).ravel() - expected.ravel()).max() < 1e-4 * np.abs(expected).max()


def as_floats(path, target):
    shutil.copy(path, target)
    with editing(target) as units:
        set_columns(units, DATA=read(path).astype("f4"), DAT_SCL=None, DAT_OFFS=None)
        units["SUBINT"].header.update(NBITS=32, ZERO_OFF=0.0)
    return target


@pytest.mark.parametrize("peak", [0, 4, 20], ids=lambda x: f"{x} sigma")
def test_requantizing_adds_little_noise(peak, scans, tmp_path, caplog):
    recorder = Recorder(reach=50)
    sky = 0.2 * peak * (np.arange(2048) % 1024 == 500)[:, None, None] * BURST
    raw = recorder.write(tmp_path / "a.sf", 2, sky)
    files = [raw, as_floats(raw, tmp_path / "b.sf")]
    rounded, exact = map(read, jaxpolcal.apply(scans[0], files, tmp_path / "out"))
    assert np.max((rounded - exact).var(0) / exact[:500].var(0)) < 0.01
    assert np.abs((rounded - exact).mean()) < 1e-3 * exact.std(0).mean()
    assert "too bright" not in caplog.text


def test_a_bright_burst_is_kept_whole_and_its_cost_is_said(scans, tmp_path, caplog):
    sky = 40 * (np.arange(2048) == 1500)[:, None, None] * BURST
    raw = Recorder(reach=250, bits=16).write(tmp_path / "a.sf", 2, sky)
    with editing(raw) as units:  # as a backend that scales each row to fit it would
        values = read(raw).reshape(2, 1024, -1)
        low, step = values.min(1), np.ptp(values, axis=1) / 255
        data = np.rint((values - low[:, None]) / step[:, None]).astype("u1")
        set_columns(units, DATA=data, DAT_SCL=step.astype("f4"), DAT_OFFS=low.astype("f4"))
        units["SUBINT"].header.update(NBITS=8, ZERO_OFF=0.0)
    files = [raw, as_floats(raw, tmp_path / "b.sf")]
    rounded, exact = map(read_stokes, jaxpolcal.apply(scans[0], files, tmp_path / "out"))
    assert np.abs(rounded[1500] - exact[1500]).max() < 0.2 and exact[1500, :, 0].min() > 40
    assert "in 8 of 16 rows and channels, a burst or interference is too bright" in caplog.text
    assert np.max((rounded - exact)[:1024].var(0) / exact[:1024].var(0)) < 0.01


@pytest.mark.parametrize("width", ["2", "8", "16-signed", "float"])
def test_the_size_of_a_block_changes_nothing(width, scans, tmp_path, monkeypatch):
    raw = Recorder(**WIDTHS[width]).write(tmp_path / "a.sf", 3)
    (solution,) = jaxpolcal.solve(scans[0])
    (whole,) = jaxpolcal.apply(solution, raw, tmp_path / "whole")
    monkeypatch.setattr(search, "BLOCK_BYTES", 10_000)  # under a third of a row
    (parts,) = jaxpolcal.apply(solution, raw, tmp_path / "parts")
    assert np.abs(read(parts) - read(whole)).max() < 1e-5


def test_a_stretch_is_cut_out_with_its_own_start(scans, tmp_path):
    cal, raw, _ = scans
    (whole,) = jaxpolcal.apply(cal, raw, tmp_path / "whole")
    result = run("apply", cal, raw, "--from", 2, "--to", 3.5, "-o", tmp_path / "cut")
    assert result.returncode == 0, result.stderr
    cut = tmp_path / "cut" / raw.name
    assert np.array_equal(read(cut), read(whole)[2048:4096])
    assert start_of(cut) - start_of(raw) == pytest.approx(2, abs=1e-5)
    assert list(fits.getdata(cut, "SUBINT")["OFFS_SUB"]) == [0.5, 1.5]
    for start, stop in [(7, None), (3, 2), (None, -1), (np.nan, None)]:
        with pytest.raises(CalibrationError, match="it lasts 6 s"):
            jaxpolcal.apply(cal, raw, tmp_path / "none", start=start, stop=stop)


def test_flags_padding_and_other_columns_are_kept(scans, tmp_path):
    cal, raw, _ = scans
    with editing(shutil.copy(raw, tmp_path / "a.sf")) as units:
        table = units["SUBINT"].data
        table["DAT_WTS"][1, 2], table["DAT_SCL"][3, 5] = 0, np.nan
        table["DATA"][5, 100:] = 0
        set_columns(units, TEL_AZ=np.arange(6.0))
        units["SUBINT"].header["NSTOT"] = 5 * 1024 + 100
    path, whole = jaxpolcal.apply(cal, [tmp_path / "a.sf", raw], tmp_path / "out")
    table = fits.getdata(path, "SUBINT")
    assert np.argwhere(table["DAT_WTS"] == 0).tolist() == [[1, 2], [3, 5]]
    assert list(table["TEL_AZ"]) == list(range(6)) and np.isfinite(read(path)).all()
    assert np.abs(read(path) - read(whole))[5120:5220].max() < 0.03
    assert jaxpolcal.show(path)["samples"] == 5220


def test_a_table_of_the_diodes_flux_gives_millijanskys(scans, tmp_path, caplog):
    cal, raw, on = scans
    (plain,) = jaxpolcal.apply(cal, raw, tmp_path / "plain")
    expected = excess(plain, on)[:, 0] * (Recorder().frequency - 1000)
    tables = ["frequency (GHz),flux (Jy)\n1.6,0.6\n1.2,0.2\n", "# MHz mJy\n1200 200\n1600 600\n"]
    for k, text in enumerate([*tables, "freq flux_a flux_b\n1200 90 110\n1600 310 290\n"]):
        (tmp_path / "flux.txt").write_text(text)
        (path,) = jaxpolcal.apply(cal, raw, tmp_path / str(k), flux=tmp_path / "flux.txt")
        assert excess(path, on)[:, 0] == pytest.approx(expected, rel=2e-3)
        assert jaxpolcal.show(path)["scale"] == "Jansky"
        assert ("taken to be in mJy" in caplog.text) == bool(k)

    (tmp_path / "flux.txt").write_text("1380 1\n1390 inf\n1400 1\n1420 1\n")
    (path,) = jaxpolcal.apply(cal, raw, tmp_path / "part", flux=tmp_path / "flux.txt")
    assert jaxpolcal.show(path)["valid_channels"] == 2 and "6 channel(s) outside" in caplog.text
    assert "left out 1 incomplete row" in caplog.text
    for text, cause in [("400 1\n500 1\n", "covers 400 to 500"), ("freq,T\n1,1\n", "column flux")]:
        (tmp_path / "flux.txt").write_text(text)
        with pytest.raises(CalibrationError, match=cause):
            jaxpolcal.apply(cal, raw, tmp_path / "none", flux=tmp_path / "flux.txt")


@pytest.mark.parametrize(
    "cards, cause",
    [
        ({"NPOL": 2, "NSBLK": 2048}, "2 of the four polarizations"),
        ({"NPOL": 1, "NSBLK": 4096}, "1 of the four polarizations"),
        ({"NSBLK": 2**40}, "DATA holds 32768 bytes"),
        ({"NSBLK": 0}, "DATA holds"),
        ({"NCHAN": 10**9}, "past the limit"),
        ({"NBITS": 3}, "NBITS = 3"),
        ({"NBITS": 32, "NSBLK": 256}, "NBITS = 32"),
        ({"TBIN": -1.0}, "TBIN"),
        ({"NAXIS1": 10**12}, "cut short"),
    ],
    ids=str,
)
@pytest.mark.parametrize("calibrator", ["none", "diode"])
def test_impossible_files_are_refused(cards, cause, calibrator, scans, tmp_path):
    content = bytearray(scans[1].read_bytes())
    for key, value in cards.items():
        place = content.rindex(f"{key:8}=".encode(), 0, 4 * 2880)
        content[place : place + 80] = fits.Card(key, value).image.encode()
    (tmp_path / "a.sf").write_bytes(content)
    with pytest.raises(CalibrationError, match=cause):
        jaxpolcal.apply(
            scans[0] if calibrator == "diode" else "none", tmp_path / "a.sf", tmp_path / "out"
        )
    assert not list(tmp_path.glob("out/*"))


def test_a_file_that_shrinks_while_it_is_read_leaves_nothing(scans, tmp_path, monkeypatch):
    raw, read_block = shutil.copy(scans[1], tmp_path / "a.sf"), search.Search.read

    def shrinking(self, block):
        raw.write_bytes(raw.read_bytes()[:100_000])
        return read_block(self, block)

    monkeypatch.setattr(search.Search, "read", shrinking)
    with pytest.raises(CalibrationError, match="cut short"):
        jaxpolcal.apply("none", raw, tmp_path / "out")
    assert not list(tmp_path.glob("out/*"))


def test_a_folded_file_has_no_stretch(night, tmp_path):
    with pytest.raises(CalibrationError, match="is folded"):
        jaxpolcal.apply("none", next(night.glob("*.ar")), tmp_path, start=1)
