"""`show` and `plot`, on a simulated burst."""

import numpy as np
import pytest
from searching import Recorder, square_wave
from support import run

import jaxpolcal
from jaxpolcal import CalibrationError

TIME, DM, RM, ANGLE = 1.3, 500.0, 120.0, 25.0


def write_burst(folder, circular=False, bandwidth=-200.0):
    """Its position angle swings by 2° a millisecond."""
    recorder = Recorder(circular, channels=64, bandwidth=bandwidth)
    seconds, frequency = recorder.seconds(3), recorder.frequency
    since = seconds[:, None] - TIME - DM / 2.41e-4 * (frequency**-2 - frequency.max() ** -2)
    angle = np.radians(ANGLE + 2000 * since) + RM * recorder.squared_wavelength
    stokes = np.stack(
        [1 + 0 * angle, 0.7 * np.cos(2 * angle), 0.7 * np.sin(2 * angle), -0.3 + 0 * angle]
    )
    sky = np.moveaxis(2 * np.exp(-0.5 * (since / 0.008) ** 2) * stokes, 0, -1)
    cal = recorder.write(folder / "cal.sf", 3, diode=square_wave(seconds, 0.25), seed=1)
    return jaxpolcal.apply(cal, recorder.write(folder / "burst.sf", 3, sky), folder / "out")[0]


@pytest.fixture(scope="module")
def burst(tmp_path_factory):
    return write_burst(tmp_path_factory.mktemp("burst"))


@pytest.mark.parametrize("circular, bandwidth", [(False, -200.0), (True, 200.0)])
def test_the_figure_has_the_bursts_polarization(circular, bandwidth, tmp_path):
    path = write_burst(tmp_path, circular, bandwidth)
    figures = jaxpolcal.plot(path, tmp_path / "burst.png", time=TIME, dm=DM, rm=RM)
    angle, flux, spectrum = figures["burst"].axes[:3]
    curves = {line.get_label(): line.get_data() for line in flux.lines}
    for label, height in {"$I$": 2, "$L$": 1.4, "$V$": -0.6}.items():
        time, values = curves[label]
        assert np.abs(values - height * np.exp(-0.5 * (time / 8) ** 2)).max() < 0.15
    assert abs(curves["$I$"][1][:80].mean()) < 0.01
    time, degrees = angle.lines[0].get_data()
    assert np.abs(degrees - ANGLE - 2 * time)[np.abs(time) < 8].max() < 3
    image = spectrum.images[0].get_array()
    assert np.abs(image.argmax(1) - 128).max() < 8 and (tmp_path / "burst.png").stat().st_size


def test_a_burst_needs_a_time_inside_its_file(burst, night, tmp_path):
    for options, cause in [
        ({}, "give the burst's --time"),
        ({"time": 9}, "within its 3 s"),
        ({"time": 1, "dm": np.nan}, "finite DM"),
        ({"time": 1, "seconds": 0}, "two samples"),
    ]:
        with pytest.raises(CalibrationError, match=cause):
            jaxpolcal.plot(burst, tmp_path / "a.png", **options)
    with pytest.raises(CalibrationError, match="for a search-mode file"):
        jaxpolcal.plot(next(night.glob("*.ar")), tmp_path / "a.png", time=1)
    assert jaxpolcal.plot(burst, time=2.99, dm=DM, seconds=0.5)  # most of its sweep is past the end


def test_show_describes_the_samples(burst):
    shown = jaxpolcal.show(burst)
    expected = {
        "kind": "search",
        "rows": 3,
        "samples": 3072,
        "bits": 8,
        "channels": 64,
        "seconds": 3,
    }
    assert shown == shown | expected and shown["sample_seconds"] == 2**-10
    assert "search" in run("show", burst).stdout
