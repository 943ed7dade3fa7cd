"""Against real tracks, an independent simulator and PSRCHIVE's output."""

import json

import numpy as np
import pytest
from astropy.io import fits
from support import (
    britton,
    editing,
    equation_18,
    mueller_error,
    profiles,
    shared_truth,
    to_mueller,
    warnings_of,
)

import jaxpolcal


@pytest.mark.slow
def test_w49(data):
    (solution,) = jaxpolcal.solve(data / "real/tracks/arecibo_W49_1665MHz.csv", model="single")
    found = {name: values[0] for name, values in solution.parameters.items()}
    assert np.degrees(found["differential_phase"]) == pytest.approx(-64.45, abs=0.2)
    assert found["differential_gain"] == pytest.approx(-0.0059, abs=1e-4)
    source = [found[f"source.{stokes}"] for stokes in "QUV"]
    assert source == pytest.approx([-0.0058, -0.1052, 0.3844], abs=1e-4)
    assert any("scatter" in note for note in solution.notes)


def test_3c286(data):
    path = data / "real/tracks/gbt_3C286_4700MHz.csv"
    (plain,), (robust,) = (
        jaxpolcal.solve(path, assume="source-v", reject=x) for x in (False, None)
    )
    for solution in (plain, robust):
        assert np.degrees(solution.parameters["differential_phase"]) == pytest.approx(
            -3.06, abs=0.2
        )
    linear = [np.hypot(s.parameters["source.Q"], s.parameters["source.U"]) for s in (plain, robust)]
    assert linear[0] == pytest.approx(0.1093, abs=1e-4)
    # The observers' 11.01% is from a robust loss, which only partly discounts the outliers.
    assert linear[0] < 0.1101 < linear[1] < 0.1101 + (0.1101 - linear[0])


@pytest.mark.parametrize(
    ("name", "assumptions"),
    [
        ("linear", ["on-off-v", "receptor-angle", "cross-phase"]),
        ("reversed", ["diode-v", "receptor-angle", "cross-phase"]),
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
    assert not warnings_of(solution)

    with np.load(folder / "truth.npz") as truth:
        diode = truth["diode"][[2, 3, 1] if name == "circular" else [1, 2, 3]]
        drift, profile = truth["drift"][1:] / 4.0 ** np.arange(1, 4), truth["profile"]
    found = {key: np.nanmedian(values) for key, values in solution.parameters.items()}
    assert [found[f"diode.{stokes}"] for stokes in "QUV"] == pytest.approx(diode, abs=2e-3)
    assert len(solution.variations) == np.count_nonzero(drift)
    terms = [found.get(f"drift{k}.differential_phase", 0) for k in (1, 2, 3)]
    assert np.abs((terms - drift) * 4.0 ** np.arange(1, 4)).max() < 3e-3
    # Dispersion, Faraday rotation and the predictor all have to be right for this.
    mean = np.nanmean(solution.profiles["J0437-4715"], axis=0)
    assert np.abs(mean / mean[0].max() - profile / profile[0].max()).max() < 0.01


@pytest.mark.parametrize(
    ("name", "method", "solution", "options"),
    [
        ("reversed", "van04e18", "van04e18.fits", {}),
        ("circular", "van04e18", "van04e18.fits", {}),
        ("reversed", "bri00e19", "bri00e19.fits", {}),
        ("reversed", "diode", "cal02.cf", {}),
        ("circular", "diode", "cal02.cf", {}),
        ("reversed", "hybrid", "van04e18.fits", {"diode": "cal02.cf"}),
        ("linear", "diode-flux", "cal02.cf", {"flux": "hydra.fluxcal"}),
    ],
)
def test_apply_matches_pac(data, tmp_path, name, method, solution, options):
    def find(file):
        return next(data.glob(f"*/{name}/{file}"))

    options = {key: find(file) for key, file in options.items()}
    (path,) = jaxpolcal.apply(find(solution), find("psr002.ar"), tmp_path, **options)
    theirs = find(f"psr002.{method}.ar")
    good, also = (fits.getdata(file, "SUBINT")["DAT_WTS"][0] > 0 for file in (path, theirs))
    assert np.array_equal(good, also)
    found, expected = (profiles(file)[:, :, good] for file in (path, theirs))
    intensity = expected[:, 0] + expected[:, 1]
    peak = (intensity.max(-1) - np.median(intensity, axis=-1)).max()
    assert np.abs(found - expected).max() < 1e-3 * peak


VALID = {
    "GBT_Rcvr_800*": (112, 128),
    "GBT_Rcvr1_2*": (411, 512),
    "pcm_55278.metm": (66, 128),
    "2018*": (319, 640),
    "3C138*": (1977, 2048),
    "uwl_2007*": (2142, 3328),
    "uwl_2207*": (2252, 3328),
    "B1855+09_*": (4, 4),
    "J0437-4715_profile*": (1, 1),
    "J0437-4715_meerkat*": (16, 16),
    "nancay*": (1, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("pattern", VALID)
def test_real_files_show_and_plot(data, tmp_path, pattern):
    path = next(data.glob(f"real/*/{pattern}"))
    shown = json.loads(json.dumps(jaxpolcal.show(path), allow_nan=False))
    assert (shown["valid_channels"], shown["channels"]) == VALID[pattern]
    assert jaxpolcal.plot(path, tmp_path / "sheet.png")


@pytest.mark.slow
@pytest.mark.parametrize("pattern", list(VALID)[:5])
def test_real_solutions_convert_save_and_apply(data, tmp_path, pattern):
    path = next(data.glob(f"real/solutions/{pattern}"))
    solution = jaxpolcal.load_solution(path)
    valid, feedpar = solution.valid, fits.getdata(path, "FEEDPAR")[0]
    build = britton if solution.model == "britton" else equation_18
    rows = feedpar["DATA"].reshape(len(valid), -1)[valid].astype(float)
    expected = to_mueller(np.array([build(*row) for row in rows]))
    for k, model in enumerate([solution.model, "van04e18", "bri00e19", "bri00e19iso", "van09"]):
        solution.convert(model).save(tmp_path / model, covariance=k % 2, overwrite=True)
        with editing(tmp_path / model) as units:  # as PSRCHIVE would see it
            del units[[unit.name for unit in units].index("FEEDPAR") + 1 :]
            units["HISTORY"].data["PROC_CMD"] = "pcm"
        again = jaxpolcal.load_solution(tmp_path / model)
        assert np.array_equal(again.valid, valid)
        assert np.abs((again.mueller()[valid] - expected) / expected[:, :1, :1]).max() < 1e-5

    options = {"subintegrations": 1, "bins": 32, "signal_to_noise": 1e4, "drift": False}
    jaxpolcal.simulate(tmp_path / "raw", solution=path, **options)
    (written,) = jaxpolcal.apply(path, (tmp_path / "raw").glob("*cal0.cf"), tmp_path / "out")
    stokes = np.tensordot([[1, 1, 0, 0], [1, -1, 0, 0]], profiles(written)[0][:, valid], 1)
    assert np.median(stokes[0, :, :8]) == pytest.approx(15, rel=1e-3)  # the unpolarized system
    assert np.percentile(np.abs(stokes[1, :, :8].mean(-1)), 99) < 0.1
