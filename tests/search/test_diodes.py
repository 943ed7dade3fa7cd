"""A switched diode in simulated search-mode scans."""

from dataclasses import replace

import numpy as np
import pytest
from searching import Recorder, read_stokes, split, square_wave
from support import NAMES, editing, profiles, pulls, rms

import jaxpolcal
from jaxpolcal import CalibrationError

RECORDER = Recorder(channels=16, noise=0.5)
FAST_PERIOD = 0.100663296
BURST = np.array([1, -0.4, 0.6, -0.3])


def assert_gains(path, recorder=RECORDER, **options):
    (solution,) = jaxpolcal.solve(path, **options)
    values = pulls(solution, dict(zip(NAMES, recorder.parameters.T)), NAMES[:3])
    assert solution.valid.all() and solution.verdict != "Not usable", solution.concerns
    assert 0.6 < rms(values) < 1.4 and np.abs(list(values.values())).max() < 4.5
    return solution


def with_diode(path, rows, period, start=0, stop=np.inf, recorder=RECORDER, **more):
    return recorder.write(
        path, rows, diode=square_wave(recorder.seconds(rows), period, start, stop), **more
    )


@pytest.mark.parametrize("rate", [1 / FAST_PERIOD, 10.0, 0.0, -1.0, "*", None, 25.0], ids=str)
def test_the_period_is_stated_rounded_unset_or_wrong(rate, tmp_path, caplog):
    caplog.set_level("INFO")
    cards = {} if rate is None else {"CAL_FREQ": rate}
    assert_gains(with_diode(tmp_path / "a.sf", 12, FAST_PERIOD, cards=cards))
    assert "folded the diode at 0.1006" in caplog.text
    assert ("not CAL_FREQ" in caplog.text) == (rate == 25)


@pytest.mark.parametrize(
    "rows, period, start, stop",
    [
        (40, FAST_PERIOD, 0, 3.33),
        (40, 2 * FAST_PERIOD, 21.7, 29.1),
        (40, 10 * FAST_PERIOD, 0, 9.4),
        (60, 20 * FAST_PERIOD, 0, 15.0),
        (8, 20 * FAST_PERIOD, 0, np.inf),
        (3, 0.02, 1, np.inf),
    ],
)
def test_only_the_stretch_with_the_diode_is_used(rows, period, start, stop, tmp_path):
    assert_gains(with_diode(tmp_path / "a.sf", rows, period, start, stop))


def test_a_diode_that_is_seldom_on_needs_its_header_to_say_so(tmp_path):
    path = RECORDER.write(tmp_path / "a.sf", 30, diode=1.0 * (RECORDER.seconds(30) % 0.5 < 0.04))
    assert_gains(path, cards={"CAL_DCYC": 0.08})


def test_a_weak_diode_is_found_beside_the_mains_and_interference(tmp_path):
    recorder = replace(RECORDER, noise=3.0, floats=True, bits=32)
    seconds = recorder.seconds(60)
    sky = np.zeros((len(seconds), 16, 4))
    sky[:, :, 0] = 1.5 * np.sin(2 * np.pi * 50 * seconds)[:, None] + seconds[:, None] / 60
    sky[:, 3, 0] += 300 * (np.random.default_rng(0).uniform(size=len(seconds)) < 0.01)
    (solution,) = jaxpolcal.solve(
        with_diode(tmp_path / "a.sf", 60, 0.2317, 0, 40, recorder, sky=sky)
    )
    values = pulls(solution, dict(zip(NAMES, recorder.parameters.T)), NAMES[:3])
    assert solution.valid.sum() >= 15 and np.abs(list(values.values())).max() < 4.5


def test_a_scan_is_its_own_calibrator_across_files(tmp_path):
    recorder = replace(RECORDER, noise=0.1)
    seconds = recorder.seconds(16)
    on = (seconds > 13) & (seconds < 14)
    raw = with_diode(
        tmp_path / "a/M01.sf", 16, 1.0066, 0, 7, recorder, sky=on[:, None, None] * BURST
    )
    files = split(raw, 2)  # each too short to find that period in
    whole = assert_gains(files, recorder)
    assert assert_gains(files[::-1], recorder).values == pytest.approx(whole.values)
    for k, calibrator in enumerate([files[0], files[0].parent, whole]):
        (path,) = jaxpolcal.apply(calibrator, files[6], tmp_path / str(k))
        stokes = read_stokes(path).reshape(2, -1, 4).mean(1)
        assert np.abs(stokes[1] - stokes[0] - BURST).max() < 0.01


@pytest.mark.parametrize("what", ["noise", "pulsar", "dispersed", "sine", "flagged"])
def test_a_scan_with_no_diode_is_refused(what, tmp_path):
    phase = RECORDER.seconds(8) / 0.3 % 1
    power = {
        "pulsar": 5 * np.exp(-(((phase - 0.5) / 0.02) ** 2)),
        "sine": np.sin(2 * np.pi * phase),
    }
    sky = power.get(what, 0 * phase)[:, None, None] * BURST
    if what == "dispersed":  # so that its sum over the band is a square wave
        sky = 5.0 * (32 * phase[:, None] // 1 == np.arange(16))[..., None] * BURST
    path = RECORDER.write(tmp_path / "a.sf", 8, sky, cards={"CAL_FREQ": 1 / 0.3})
    with editing(path) as units:
        units["SUBINT"].data["DAT_WTS"][:] = what != "flagged"
    for use in (lambda: jaxpolcal.solve(path), lambda: jaxpolcal.apply(path, path, tmp_path / "b")):
        with pytest.raises(CalibrationError, match="shows no switched diode"):
            use()
    assert not list(tmp_path.glob("b/*"))


@pytest.mark.parametrize("mode", ["CAL", "SEARCH"])
def test_headers_count_as_they_do_in_fold_mode(mode, tmp_path):
    """A backend that conjugates, and a folded pulsar file of the same receiver."""
    recorder = replace(RECORDER, floats=True, bits=32, noise=0.05)
    cal = with_diode(tmp_path / "cal.sf", 4, 0.25, recorder=recorder, cards={"OBS_MODE": mode})
    with editing(cal) as units:
        units["SUBINT"].data["DATA"][:, :, 3] *= -1
    assert_gains(cal, recorder, cards={"BE_PHASE": -1})
    with editing(cal) as units:
        units[0].header["BE_PHASE"] = -1
    assert_gains(cal, recorder)
    raw = recorder.write_folded(tmp_path / "a.ar", 1, BURST, "FRB", -1, {"OBS_MODE": "PSR"})
    (path,) = jaxpolcal.apply(cal, raw, tmp_path / "out")
    aa, bb, cr, ci = profiles(path).mean((0, 2, 3))
    assert [aa - bb, 2 * cr, 2 * ci] == pytest.approx(BURST[1:], abs=0.005)


@pytest.mark.parametrize("marked", [True, False], ids=["by mode", "by name and position"])
def test_a_flux_scale_from_search_mode(marked, tmp_path):
    """Hydra A is made 12 diodes strong."""
    recorder = replace(RECORDER, reach=60, bits=16)
    for k, (name, flux) in enumerate([("FON", 12), ("FOF", 0)]):
        cards = {"OBS_MODE": name} if marked else {"DEC": "-10:05:44"} if k else {}
        more = {
            "sky": [flux, 0, 0, 0],
            "source": "Hydra",
            "hours": k / 20,
            "cards": cards,
            "seed": k,
        }
        with_diode(tmp_path / f"night/{name}.sf", 16, FAST_PERIOD, recorder=recorder, **more)
    (scale,) = jaxpolcal.fluxcal(tmp_path / "night")
    x = np.log10(recorder.frequency / 1000)
    hydra = 1000 * 10 ** np.polyval([0.0295, -0.0139, -0.0843, -0.9176, 1.7795], x)
    assert np.mean(scale.diode.sum(0) / hydra) == pytest.approx(1 / 12, rel=0.02)

    raw = with_diode(tmp_path / "night/frb.sf", 8, 0.25, 0, 4, recorder, hours=1.5)
    (path,) = jaxpolcal.apply(tmp_path / "night", raw, tmp_path / "out")
    assert jaxpolcal.show(path)["scale"] == "Jansky"
    assert np.mean(read_stokes(path)[4096:, :, 0].mean(0) / hydra) == pytest.approx(
        10 / 12, rel=0.02
    )


@pytest.mark.parametrize("in_name", [True, False])
def test_each_beam_gets_its_own_diode(in_name, tmp_path, caplog):
    recorder, beams = replace(RECORDER, noise=0.1), (1, 2)
    for k in beams:
        path = tmp_path / (f"a/FRB-M0{k}_0001.fits" if in_name else f"a/{k}.sf")
        cards = {} if in_name else {"IBEAM": k}
        with_diode(path, 8, 0.25, 0, 4, replace(recorder, gains=k), sky=BURST, cards=cards)
    first, second = sorted(tmp_path.glob("a/*"))
    for path in jaxpolcal.apply(tmp_path / "a", [first, second], tmp_path / "out"):
        assert read_stokes(path)[4096:, :, 1:].mean((0, 1)) == pytest.approx(BURST[1:], abs=0.01)
    second = second.rename(tmp_path / second.name)
    jaxpolcal.apply(first.parent, second, tmp_path / "other")
    assert caplog.text.count("is of beam 2, but its calibrator of 1") == 1
