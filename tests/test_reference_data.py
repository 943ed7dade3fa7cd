"""Against real tracks, an independent simulator and PSRCHIVE's output."""

import numpy as np
import pytest
from support import mueller_error, profiles, shared_truth

import jaxpolcal


def test_w49(data):
    (solution,) = jaxpolcal.solve(data / "real/tracks/arecibo_W49_1665MHz.csv", model="single")
    found = {name: values[0] for name, values in solution.parameters.items()}
    assert np.degrees(found["differential_phase"]) == pytest.approx(-64.45, abs=0.2)
    assert found["differential_gain"] == pytest.approx(-0.0059, abs=1e-4)
    source = [found[f"source.{stokes}"] for stokes in "QUV"]
    assert source == pytest.approx([-0.0058, -0.1052, 0.3844], abs=1e-4)
    assert any("scatter" in note for note in solution.notes)


def test_3c286(data):
    (solution,) = jaxpolcal.solve(data / "real/tracks/gbt_3C286_4700MHz.csv", assume="source-v")
    found = solution.parameters
    assert np.degrees(found["differential_phase"]) == pytest.approx(-3.06, abs=0.2)
    assert np.hypot(found["source.Q"], found["source.U"]) == pytest.approx(0.1093, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "assumptions"),
    [
        ("linear", ["candle-v", "receptor-angle"]),
        ("reversed", ["diode-v", "receptor-angle"]),
        ("circular", ["diode-v", "diode-angle"]),
    ],
)
def test_simulated_runs(data, name, assumptions):
    folder = data / "simulated" / name
    (solution,) = jaxpolcal.solve(folder)
    true, epoch = shared_truth(folder)
    assert np.median(mueller_error(solution.mueller(epoch), true)[solution.valid]) < 4e-3
    assert np.flatnonzero(~solution.valid).tolist() == ([0] if name == "linear" else [])
    assert [text.split(":")[0] for text in solution.assumptions] == assumptions
    assert solution.notes == ()

    with np.load(folder / "truth.npz") as truth:
        diode = truth["diode"][[2, 3, 1] if name == "circular" else [1, 2, 3]]
        drift, profile = truth["drift"][1:] / 4.0 ** np.arange(1, 4), truth["profile"]
    found = {key: np.nanmedian(values) for key, values in solution.parameters.items()}
    assert [found[f"diode.{stokes}"] for stokes in "QUV"] == pytest.approx(diode, abs=2e-3)
    terms = [found[f"drift{k}.differential_phase"] for k in (1, 2, 3)]
    assert np.abs((terms - drift) * 4.0 ** np.arange(1, 4)).max() < 3e-3
    # Dispersion, Faraday rotation and the predictor all have to be right for this.
    mean = np.nanmean(solution.profiles["J0437-4715"], axis=0)
    assert np.abs(mean / mean[0].max() - profile / profile[0].max()).max() < 0.01


@pytest.mark.parametrize("name", ["reversed", "circular"])
def test_apply_matches_pac(data, tmp_path, name):
    peer = data / "psrchive" / name
    (path,) = jaxpolcal.apply(
        peer / "van04e18.fits", data / f"simulated/{name}/psr002.ar", tmp_path
    )
    expected = profiles(peer / "psr002.van04e18.ar")
    intensity = expected[:, 0] + expected[:, 1]
    peak = (intensity.max(-1) - np.median(intensity, axis=-1)).max()
    assert np.abs(profiles(path) - expected).max() < 1e-3 * peak
