"""Ordinary files that are easily misread, from a simulator that shares no code with ours."""

import numpy as np
import pytest
from support import mueller_error, shared_truth

import jaxpolcal
from jaxpolcal.formats.archive import open_archive
from jaxpolcal.observing.profiles import mean_profile


@pytest.fixture
def quirks(data):
    return data / "quirks"


def truth_of(folder):
    with np.load(folder / "truth.npz") as truth:
        return dict(truth)


def profile_error(paths, folder):
    """Of Q/I, U/I and V/I over the pulse, as the worst of their sums weighted by I."""
    found, true = mean_profile(list(map(open_archive, paths))), truth_of(folder)["profile"]
    turn = np.fft.irfft(np.fft.rfft(found[0]) * np.fft.rfft(true[0]).conj()).argmax()
    found = np.roll(found, -turn, axis=1)
    found, true = (x - x.mean(1, keepdims=True) for x in (found, true))
    return np.abs(
        found @ true[0] / (found[0] @ true[0]) - true @ true[0] / (true[0] @ true[0])
    ).max()


def response_error(solution, folder):
    true, epoch = shared_truth(folder)
    return mueller_error(solution.mueller(epoch), true)


@pytest.mark.slow
def test_guppi_ephemeris(quirks, tmp_path):
    folder = quirks / "guppi_ephemeris"
    shown = jaxpolcal.show(folder / "psr002.ar")
    assert (shown["dispersion_measure"], shown["rotation_measure"]) == pytest.approx((13.3, 50))
    files = [folder / "psr002.ar", folder / "cal02.cf"]
    (solution,) = jaxpolcal.solve(files, template=folder / "standard.ar")
    assert response_error(solution, folder).max() < 0.03
    (path,) = jaxpolcal.apply(solution, files[0], tmp_path)
    assert jaxpolcal.show(path)["rotation_measure"] == pytest.approx(50)
    assert open_archive(path).primary.word("HDRVER") == "3.5"


def test_constant_position_angle(quirks, tmp_path):
    folder = quirks / "constant_position_angle"
    paths = jaxpolcal.apply(folder / "cal.cf", folder / "psr000.ar", tmp_path)
    assert profile_error(paths, folder) < 0.01


def test_old_feed_cards(quirks, tmp_path):
    folder = quirks / "old_feed_cards"
    (solution,) = jaxpolcal.solve(folder)
    assert solution.receiver.symmetry_angle == -90
    assert np.median(response_error(solution, folder)) < 0.01
    assert (
        profile_error(jaxpolcal.apply(solution, sorted(folder.glob("*.ar")), tmp_path), folder)
        < 0.01
    )


@pytest.mark.slow
def test_template_through_wraps(quirks):
    folder = quirks / "template_through_wraps"
    (solution,) = jaxpolcal.solve(folder / "psr000.ar", template=folder / "standard.ar")
    assert response_error(solution, folder).max() < 0.05 and not solution.variations


def test_diode_two_cycles(quirks):
    folder = quirks / "diode_two_cycles"
    (solution,) = jaxpolcal.solve(folder / "cal.cf")
    ratio = (solution.parameters["gain"] / truth_of(folder)["G"]) ** 2
    assert solution.valid.all() and np.mean(ratio) == pytest.approx(0.03, rel=0.02)


def test_unequal_diode(quirks, tmp_path):
    folder = quirks / "unequal_diode"
    scales = jaxpolcal.fluxcal(folder)
    pulsar, errors = folder / "psr000.ar", {}
    for name, calibrator, options in [
        ("ideal", folder / "cal.cf", {"flux": scales}),
        ("given", folder / "cal.cf", {"flux": scales, "diode_from_flux": True}),
        ("chosen", folder, {"flux": "none", "diode_from_flux": True}),
    ]:
        paths = jaxpolcal.apply(calibrator, pulsar, tmp_path / name, **options)
        errors[name] = profile_error(paths, folder)
    assert errors["ideal"] > 0.03 and max(errors["given"], errors["chosen"]) < 0.01
    with pytest.raises(jaxpolcal.CalibrationError, match="needs a flux scale"):
        jaxpolcal.apply(folder / "cal.cf", pulsar, tmp_path / "no", diode_from_flux=True)


def test_candle_by_position(quirks):
    (scale,) = jaxpolcal.fluxcal(quirks / "candle_by_position")
    assert scale.diode.sum(0).mean() == pytest.approx(2000, rel=0.01)


def test_green_banks_position_in_a_file_from_arecibo(data, tmp_path, caplog):
    """Its feed is not quite ideal, which is all that the diode alone leaves."""
    folder = data / "writers/puppi_at_arecibo"
    paths = jaxpolcal.apply(folder / "cal00.cf", folder / "psr000.ar", tmp_path)
    assert profile_error(paths, folder) < 0.02 and "so the name is used" in caplog.text
