"""What ordinary nights have, on an independent simulator and on our own."""

import logging

import numpy as np
import pytest
from nights import Night
from support import SMALL, each, history_of, pulse, steps_of, worst_errors
from verdicts import draw, invented, solve

import jaxpolcal
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.statements import statements

REFERENCE = ["cycle", "delay", "gain_walk", "impulses", "jitter_and_drift", "orbit", "phase_walk"]
REFERENCE += ["slow_pulsar", "small_lag", "vela", "wandering", "zenith"]


def assert_right(found, errors):
    assert found.valid.all() and found.verdict != "Not usable"
    assert np.median(errors) < min(0.01, 4 * np.median(found.response_error))
    assert errors.max() < 0.05
    assert not steps_of(found) and not statements(found, Finding.MODES)


def noted(found, words):
    return any(words in note for note in found.notes)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE)
def test_the_reference_nights(data, name):
    (found,) = jaxpolcal.solve(data / "nights" / name)
    truth = np.load(data / "nights" / name / "truth.npz")
    assert_right(found, worst_errors(found, truth["times"], truth["history"]))
    assert found.verdict == "Usable"
    assert noted(found, "its ephemeris") == (name in ("orbit", "small_lag"))
    assert noted(found, "cycles about every 4") == (name == "cycle")


@pytest.mark.slow
@pytest.mark.parametrize("circular", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        {"gain_walk": 0.04, "phase_walk": 1.0},
        {"gain_cycle": 0.03, "phase_cycle": 0.8, "cycle_minutes": 70},
        {"delay": 200, "oscillator": 32},
        {"channel_changes": 0.03},
        {"pulses": 3000, "drift": 4, "scintles": (40, 10)},
        {"impulses": 0.3, "interference": 0.3},
        {"zenith": 1.0, "smearing": True, "subintegrations": 48},
        {"elevation_leakage": 2.3},
    ],
    ids=str,
)
def test_each_effect_in_both_bases(tmp_path, settings, circular):
    night = Night(1, signal_to_noise=300, circular=circular, **settings)
    found = solve(night, tmp_path)
    assert_right(found, night.errors(found))


@pytest.mark.slow
@pytest.mark.parametrize("turns", [0.0003, 0.002, 0.01, 0.05, 0.2, 1.0])
def test_a_lag_of_any_size(tmp_path, turns):
    """From end to end, so that the last reaches half a turn each way."""
    night = Night(2, signal_to_noise=1000, lag=turns)
    found = solve(night, tmp_path)
    assert_right(found, night.errors(found))
    assert found.verdict == "Usable"
    lags = np.unwrap(found.residuals.lag[0, -24:], period=1)
    true = turns * np.linspace(-23, 23, 24) / 48
    np.testing.assert_allclose(lags - lags.mean(), true, atol=3e-5)
    assert noted(found, "its ephemeris") or turns < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("seed", [100, 102, 104, 106])
def test_a_whole_ordinary_night(tmp_path, seed):
    night, _ = draw(seed)
    found = solve(night, tmp_path)
    assert found.verdict != "Not usable" and not list(invented(night, found))
    assert np.nanmedian(night.errors(found)) < 4 * np.nanmedian(found.response_error)


@pytest.mark.slow
def test_terms_are_stored_and_applied(tmp_path):
    """A feed that sags, a loss, and gains that walk, calibrated from the saved file."""
    night = Night(3, signal_to_noise=1000, elevation_leakage=2.3, cross_loss=0.05, gain_walk=0.04)
    folder, path = night.write(tmp_path), tmp_path / "s.fits"
    (found,) = jaxpolcal.solve(folder, path)
    loaded = jaxpolcal.load_solution(path)
    assert loaded.terms["cross_loss"].values == pytest.approx([0.05], abs=0.003)
    np.testing.assert_allclose(loaded.mueller(night.times), found.mueller(night.times), atol=1e-9)
    np.testing.assert_allclose(loaded.response_error, found.response_error)
    assert loaded.verdict == "Usable"

    (calibrated,) = jaxpolcal.apply(path, folder / "psr.ar", tmp_path / "out")
    aa, bb, cr, ci = pulse(calibrated).sum(2).swapaxes(0, 1)
    stokes = np.stack([aa + bb, aa - bb, 2 * cr, 2 * ci], axis=1)
    true = night._mean_profile(0)[0]
    true -= true.mean(1, keepdims=True)
    stokes /= (stokes[:, 0] @ true[0] / (true[0] @ true[0]))[:, None, None]
    assert np.abs(stokes - true).max() < 0.004


def test_a_satellite_in_the_flux_calibrators_scan_is_a_concern(tmp_path):
    night = Night(4, satellite=0.03)
    found = solve(night, tmp_path)
    assert found.verdict != "Usable"
    assert any("satellite" in concern for concern in found.concerns)
    assert np.median(night.errors(found)) < 4 * np.median(found.response_error)


@pytest.mark.slow
def test_an_implausible_ionosphere_is_a_concern(tmp_path):
    found = solve(Night(5, ionosphere=16), tmp_path)
    assert found.verdict != "Usable"
    assert any("for the ionosphere" in concern for concern in found.concerns)


def test_nulls_beside_a_step_are_flagged_by_themselves(tmp_path, caplog):
    night = Night(5, jump=30)
    night._fluxes[:4] = 0
    folder = night.write(tmp_path)
    (found,) = jaxpolcal.solve(folder)
    assert found.verdict == "Usable"
    assert np.flatnonzero(~night.known(found).all(1)).tolist() == [0, 1, 2, 3]
    assert np.median(night.errors(found)) < min(0.01, 4 * np.median(found.response_error))
    jaxpolcal.apply(found, folder / "psr.ar", tmp_path / "out")
    for units in each(tmp_path / "out"):
        assert np.flatnonzero(~units["SUBINT"].data["DAT_WTS"].any(1)).tolist() == [0, 1, 2, 3]


def test_apply_warns_where_the_turning_sky_depolarizes(tmp_path, caplog):
    caplog.set_level(logging.WARNING)
    for name, settings in {"far": {}, "near": {"zenith": 1.0}}.items():
        folder = Night(subintegrations=48, channels=2, **settings).write(tmp_path / name)
        jaxpolcal.apply("none", folder / "psr.ar", tmp_path / name / "out")
        assert ("of the linear polarization is lost" in caplog.text) == bool(settings)


def test_a_channel_in_a_false_minimum_is_started_again_from_its_neighbours(night, solution):
    from jaxpolcal.fitting import driver
    from jaxpolcal.fitting.intake import make_plans
    from jaxpolcal.fitting.minima import like_their_neighbours
    from jaxpolcal.fitting.options import Options

    attempt = driver.settled_fit(*make_plans(night, Options())).attempt
    values = attempt.guess.values.copy()
    values[5, 3:7] = [0.7, 0, -0.7, 1.2]
    stuck = attempt.with_guess(values=values).evaluated()
    mended = like_their_neighbours(stuck)
    np.testing.assert_allclose(mended.fit.values[5, 3:7], solution.values[5, 3:7], atol=1e-4)


@pytest.mark.slow
def test_resets_with_circular_feeds_and_aliased_edges(tmp_path):
    size = {"channels": 8, "subintegrations": 14, "bins": 64, "signal_to_noise": 300}
    settings = SMALL | size | {"resets": True, "circular": True, "aliasing": True}
    truth = jaxpolcal.simulate(tmp_path, **settings)
    (found,) = jaxpolcal.solve(tmp_path)
    errors = worst_errors(found, *history_of(truth))
    assert found.verdict != "Not usable"
    assert np.nanmedian(errors) < 4 * np.nanmedian(found.response_error)


def test_jitter_in_a_weakly_polarized_pulse_is_no_loss(tmp_path):
    """Its total intensity takes on some of the shape of Q and U, as it does from leakage."""
    effects = {"polarization": 0.085, "jitter": 0.0054, "evolution": 0.14, "scintles": (74, 10)}
    night = Night(40069, signal_to_noise=280, circular=True, **effects)
    found = solve(night, tmp_path)
    assert not list(invented(night, found))
    assert np.median(night.errors(found)) < 4 * np.median(found.response_error)


@pytest.mark.slow
def test_resets_with_circular_feeds_leave_no_rotation(tmp_path):
    night = Night(40039, 919, circular=True, resets=True, gain_walk=0.0243, phase_walk=0.4669)
    found = solve(night, tmp_path)
    assert (found.verdict, found.sky_rotation) == ("Usable", None)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [60184, 60197, 70037, 70233, 70246])
def test_nights_that_could_pass_for_something_else(tmp_path, seed):
    """Single pulses behind circular feeds, a cycle that sub-integrations average, three steps among
    nulls, a sag that the ionosphere imitates, and impulses in the noise of the cross products."""
    night = draw(seed)[0]
    found = solve(night, tmp_path)
    assert found.verdict == "Usable" and not list(invented(night, found))
    assert np.nanmedian(night.errors(found)) < 4 * np.median(found.response_error)
