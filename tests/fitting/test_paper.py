"""Section 5 to the letter, the other responses, and conversion between them."""

import numpy as np
import pytest
from astropy.io import fits
from support import (
    NAMES,
    SMALL,
    assert_recovers,
    each,
    mueller_error,
    pulls,
    shared_truth,
    to_mueller,
)

import jaxpolcal
from jaxpolcal import CalibrationError, Status
from jaxpolcal.observing.invariant import normalize

MODELS = ["algebraic", "polar", "britton", "britton-isolated"]


@pytest.mark.slow
def test_the_papers_counts(tmp_path):
    size = {"channels": 4, "subintegrations": 97, "bins": 2048}
    truth = jaxpolcal.simulate(tmp_path, **SMALL | size | {"signal_to_noise": 300})
    (found,) = jaxpolcal.solve(tmp_path, paper=True)
    assert set(found.free_parameters) == {278}
    calibrator_values = 4 * (10 + 2 * 2)
    assert set(found.degrees_of_freedom + 278 - calibrator_values) == {25_220}
    assert [text.split(":")[0] for text in found.assumptions] == [
        *["candle-v", "receptor-angle", "cross-phase"]
    ]
    assert_recovers(found, truth)


@pytest.mark.slow
def test_paper_on_the_reference_run(data):
    (found,) = jaxpolcal.solve(data / "simulated/linear", paper=True)
    true, epoch = shared_truth(data / "simulated/linear")
    assert np.nanmedian(mueller_error(found.mueller(epoch), true)) < 4e-3


def test_normalized_errors_against_monte_carlo():
    stokes, errors = np.array([10.0, 3, -5, 2]), np.array([0.01, 0.02, 0.015, 0.03])
    noisy = np.random.default_rng(0).normal(stokes, errors, (100_000, 4))
    samples = noisy / np.sqrt(noisy**2 @ [1, -1, -1, -1])[:, None]
    values, predicted = normalize(stokes, errors)
    assert values == pytest.approx(samples.mean(0), rel=1e-4)
    assert predicted == pytest.approx(samples.std(0), rel=0.01)


def test_small_invariants_are_discarded():
    stokes = np.array([[5, 3.99, 3, 0], [5, 3.9, 3, 0], [1, 2, 0, 0]])
    assert np.isinf(normalize(stokes, np.full(4, 0.5))[1]).all(1).tolist() == [True, False, True]


@pytest.mark.parametrize(("bins", "states"), [(40, 40), ([120, 126, 128, 133], 4)])
@pytest.mark.slow
def test_chosen_bins_with_fitted_flux(night, truth, bins, states):
    (found,) = jaxpolcal.solve(night, bins=bins, drift="phi:3", assume="candle-v")
    assert min(found.free_parameters) == 18 + 4 * states + 23  # a few have the band's too
    assert_recovers(found, truth)
    profile = np.mean(found.profiles["J0437-4715"], axis=0)
    fitted = np.isfinite(profile[0])
    assert fitted.sum() == states
    scaled = [p[:, fitted] / p[0, 128] for p in (profile, truth["profile"])]
    np.testing.assert_allclose(*scaled, atol=0.005)


@pytest.mark.slow
def test_bins_without_a_predictor(copy, truth):
    for units in each(copy, "*.ar"):
        del units["POLYCO"]
    assert_recovers(jaxpolcal.solve(copy, bins=40)[0], truth)


def test_constant_flux_cannot_follow_scintillation(night):
    plain = {"drift": "phi:3", "reject": False, "sky_rotation": False}
    (solution,), (found,) = (jaxpolcal.solve(night, flux=x, **plain) for x in (None, "constant"))
    # Beside so large a misfit the band also fits a few lags, which its channels share.
    assert np.max(solution.free_parameters - found.free_parameters) == 23
    assert np.all(found.chi_squared > 5 * solution.chi_squared)


@pytest.mark.parametrize("bins", [0, 250, [5, 256]])
def test_impossible_bins(night, bins):
    with pytest.raises(CalibrationError, match="has bins 0 to 255"):
        jaxpolcal.solve(night, bins=bins)


def test_trimmed_edges(night):
    (found,) = jaxpolcal.solve(night, trim_edges=7)
    assert np.flatnonzero(found.status == Status.TRIMMED).tolist() == [0, 1, 14, 15]
    assert found.valid.sum() == 12


@pytest.mark.slow
def test_algebraic_fit_is_the_phenomenological_one_converted(night, tmp_path):
    (plain,) = jaxpolcal.solve(night, assume="diode-angle")
    (found,) = jaxpolcal.solve(night, tmp_path / "s.fits", model="algebraic", assume="diode-angle")
    converted = plain.convert("algebraic")
    assert converted.names == found.names
    assert found.chi_squared == pytest.approx(plain.chi_squared, abs=1e-3)
    for values in pulls(found, converted.parameters, found.names).values():
        assert np.abs(values).max() < 0.02
    size = np.sqrt(np.diagonal(found.covariance, axis1=1, axis2=2)) + 1e-12
    difference = (converted.covariance - found.covariance) / size[:, None] / size[..., None]
    assert np.abs(difference).max() < 1e-3

    feedpar = fits.getdata(tmp_path / "s.fits", "FEEDPAR")[0]
    np.testing.assert_allclose(feedpar["DATA"], plain.values[:, :7], atol=2e-5)
    np.testing.assert_allclose(feedpar["COVAR"][:, 0], plain.covariance[:, 0, 0], rtol=1e-3)
    assert jaxpolcal.load_solution(tmp_path / "s.fits").model == "algebraic"


@pytest.mark.slow
def test_the_algebraic_model_holds_its_last_rotation(night, solution):
    (found,) = jaxpolcal.solve(night, model="algebraic")
    assert not found.parameters["rotation_3"].any()
    assert found.chi_squared == pytest.approx(solution.chi_squared, abs=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_conversion_there_and_back(solution, model, tmp_path):
    solution.convert(model).save(tmp_path / "s.fits")
    converted = jaxpolcal.load_solution(tmp_path / "s.fits")
    later = solution.epoch + 0.1
    np.testing.assert_allclose(converted.mueller(later), solution.mueller(later), atol=1e-12)
    np.testing.assert_allclose(to_mueller(converted.jones()), solution.mueller(), atol=1e-12)
    back = converted.convert("van04e18")
    assert back.names[:7] == tuple(NAMES)
    np.testing.assert_allclose(back.values, solution.values, atol=1e-12)
    np.testing.assert_allclose(back.covariance, solution.covariance, atol=1e-15)


def test_only_seven_parameters_can_hold_a_jones_matrix(solution):
    with pytest.raises(CalibrationError, match="has 3 parameters"):
        solution.convert("single")
