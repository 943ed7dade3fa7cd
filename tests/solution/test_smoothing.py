from dataclasses import replace

import numpy as np
import pytest
from support import SMALL, each, mueller_error, profiles, pulls, set_profiles, to_mueller, turn

import jaxpolcal
from jaxpolcal import Status
from jaxpolcal.model import decompositions


def gain_from_smoothing(rough, smooth, truth):
    true = to_mueller(truth["jones"])
    errors = [mueller_error(s.mueller(), true)[rough.valid] for s in (smooth, rough)]
    return np.sqrt(np.mean(errors[0] ** 2) / np.mean(errors[1] ** 2))


@pytest.mark.slow
def test_a_smooth_instrument(tmp_path):
    ratios, values = [], []
    for seed in range(6):
        truth = jaxpolcal.simulate(tmp_path, **SMALL | {"channels": 64}, seed=seed, overwrite=True)
        (rough,) = jaxpolcal.solve(tmp_path)
        ratios.append(gain_from_smoothing(rough, smooth := rough.smooth(), truth))
        values += pulls(smooth, truth).values()
    assert np.mean(ratios) < 1 / 3
    assert np.sqrt(np.mean(np.square(values))) < 1.15


@pytest.mark.slow
def test_channels_too_faint_to_solve_alone_contribute(tmp_path):
    truth = jaxpolcal.simulate(tmp_path, **SMALL | {"channels": 256, "signal_to_noise": 0.7})
    (smooth,) = jaxpolcal.solve(tmp_path, smooth=True)
    assert np.sum(smooth.status == Status.OK) >= 250
    assert np.nanmedian(mueller_error(smooth.mueller(), to_mueller(truth["jones"]))) < 0.05
    assert np.sqrt(np.mean(np.square(list(pulls(smooth, truth).values())))) < 1.5


@pytest.mark.slow
def test_a_band_that_is_too_faint_says_what_would_help(tmp_path):
    jaxpolcal.simulate(tmp_path, **SMALL | {"signal_to_noise": 0.7})
    try:
        text = " ".join(jaxpolcal.solve(tmp_path)[0].notes)
    except jaxpolcal.CalibrationError as error:
        text = str(error)
    assert "--smooth would" in text


def test_a_dead_receptor_is_filled_from_its_neighbours(copy, truth):
    for units in each(copy):
        values = profiles(units)
        values[:, 1:, 11] = 0
        set_profiles(units, values)
    (found,) = jaxpolcal.solve(copy, smooth=True)
    assert found.status.tolist() == [Status.FILLED if k == 11 else Status.OK for k in range(16)]
    assert max(np.abs(values).max() for values in pulls(found, truth).values()) < 4


def test_gaps_are_filled_through_wraps_of_the_phase(tmp_path, solution):
    from support import instrument

    x = (np.arange(64) + 0.5) / 64
    parameters = np.outer(x, [0.3, 0.1, 40, 0.01, 0, 0, 0.01]) + [1, 0, 0, 0.1, 0, 0.1, 0]
    truth = jaxpolcal.simulate(tmp_path, **SMALL, solution=instrument(parameters, solution))
    gaps = [0, 20, 21, 22, 23, 24, 25, 26, 50]
    for units in each(tmp_path, "*.ar"):
        units["SUBINT"].data["DAT_WTS"][:, gaps] = 0
    jaxpolcal.solve(tmp_path, tmp_path / "s.fits", smooth=True)
    found = jaxpolcal.load_solution(tmp_path / "s.fits")
    assert found.valid.all()
    assert np.flatnonzero(found.status == Status.FILLED).tolist() == gaps
    assert jaxpolcal.show(tmp_path / "s.fits")["filled"] == gaps
    assert max(np.abs(values).max() for values in pulls(found, truth).values()) < 4
    assert np.abs(found.parameters["differential_phase"]).max() <= np.pi / 2
    delay = float(found.notes[-1].split("delay of ")[1].split()[0])
    assert delay == pytest.approx(40 / 64e6 / np.pi * 1e9, abs=0.05)
    (path,) = jaxpolcal.apply(found, tmp_path / "1341MHz_cal0.cf", tmp_path / "out")
    assert jaxpolcal.show(path)["valid_channels"] == 64


@pytest.mark.slow
def test_depolarized_edges_stay_flagged(tmp_path):
    jaxpolcal.simulate(tmp_path, **SMALL | {"channels": 32, "aliasing": True})
    (found,) = jaxpolcal.solve(tmp_path, smooth=True, model="algebraic")
    assert found.model == "algebraic"
    assert set(found.status[[0, 1, -2, -1]]) == {Status.DEPOLARIZED}
    assert set(found.status) == {Status.OK, Status.DEPOLARIZED}


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["GBT_Rcvr_800*", "GBT_Rcvr1_2*", "2018*"])
def test_real_instruments(data, tmp_path, pattern):
    real = jaxpolcal.load_solution(next(data.glob(f"real/solutions/{pattern}"))).convert("van04e18")
    valid, values = real.valid, real.values.copy()
    turned = real.jones()[valid] @ [turn(3, -angle) for angle in values[valid, 4]]
    values[valid, :7] = decompositions.phenomenological(turned)  # so that θ0 = 0 is true
    truth = jaxpolcal.simulate(tmp_path, **SMALL, solution=replace(real, values=values))
    (rough,) = jaxpolcal.solve(tmp_path)
    assert rough.valid.sum() > 0.9 * valid.sum()
    assert gain_from_smoothing(rough, smooth := rough.smooth(), truth) < 1
    for name, values in pulls(replace(smooth, status=rough.status), truth).items():
        assert np.sqrt(np.mean(values**2)) < 1.15, name
