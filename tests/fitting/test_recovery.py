"""Simulated instruments are recovered, within errors that are the right size."""

import numpy as np
import pytest
from support import (
    NAMES,
    SHARED_SHAPES,
    SMALL,
    assert_honest,
    assert_recovers,
    assert_same,
    each,
    editing,
    instrument,
    profiles,
    pulls,
    random_instruments,
    set_profiles,
    without,
)

import jaxpolcal
from jaxpolcal import CalibrationError, Status


@pytest.mark.slow
@pytest.mark.parametrize("rotation", ["receptor-angle", "diode-angle"])
def test_256_random_instruments(tmp_path, solution, rotation):
    parameters = random_instruments(256, np.random.default_rng(0))
    parameters[:, 4] *= rotation == "diode-angle"
    truth = jaxpolcal.simulate(
        tmp_path, **SMALL, solution=instrument(parameters, solution, (1, 0, 0.9, 0.03))
    )
    (found,) = jaxpolcal.solve(tmp_path, assume=rotation)
    assert found.valid.all()
    truth |= dict(zip(NAMES, parameters.T))
    truth |= {f"drift{k}.differential_phase": truth["drift"][k] for k in (1, 2, 3)}
    result = pulls(found, truth, [name for name in found.names if name in truth])
    assert len(result) == 12
    assert max(np.abs(values).max() for values in result.values()) < 5
    assert_honest(result)


@pytest.mark.quick
def test_default_run(solution, truth):
    assert_recovers(solution, truth)
    assert solution.epoch == pytest.approx(truth["epoch"], abs=1e-5)


@pytest.mark.quick
def test_circular_feeds(tmp_path):
    truth = jaxpolcal.simulate(tmp_path, **SMALL, circular=True)
    assert_recovers(jaxpolcal.solve(tmp_path)[0], truth)
    for assumption in ("receptor-angle", "equal-ellipticity"):
        with pytest.raises(CalibrationError, match="degenerate"):
            jaxpolcal.solve(tmp_path, assume=assumption)


@pytest.mark.slow
def test_bands_given_together_equal_bands_given_apart(tmp_path):
    jaxpolcal.simulate(tmp_path / "raw", **SMALL | {"bands": [1341, 1405], "channels": 12})
    (tmp_path / "raw/1405MHz_psr005.ar").unlink()
    together = jaxpolcal.solve(tmp_path / "raw", tmp_path / "s.fits")
    for band, found in zip(["1341MHz", "1405MHz"], together):
        (alone,) = jaxpolcal.solve(list((tmp_path / "raw").glob(f"{band}*")))
        assert_same(found, alone, 1e-4)
        assert_same(found, jaxpolcal.load_solution(tmp_path / f"s.{band}.fits"), 1e-12)
    written = jaxpolcal.apply(tmp_path / "s.fits", (tmp_path / "raw").glob("*psr000*"), tmp_path)
    assert len(written) == 2


def test_bad_channels_are_flagged_and_change_no_other(copy, night, tmp_path):
    rng = np.random.default_rng(0)
    for units in each(copy):
        mode, values = units[0].header["OBS_MODE"], profiles(units)
        values[:, :, 1] = np.nan
        values[:, :, 3] = 7.0
        values[:, 1:, 11] = 0
        if mode == "PSR":
            values[:, :, 5] = rng.normal(0, 1e4, values[:, :, 5].shape)
        elif mode == "CAL":
            values[:, :, 7] = rng.normal(size=values[:, :, 7].shape)
        units["SUBINT"].data["DAT_WTS"][:, 9] = mode != "FON"
        units["SUBINT"].data["DAT_WTS"][:, 13] = 0
        set_profiles(units, values)
    (found,) = jaxpolcal.solve(copy)
    assert {k: found.status[k] for k in np.flatnonzero(~found.valid)} == {
        **dict.fromkeys([1, 3, 13], Status.NO_DATA),
        **{5: Status.NO_PULSE, 7: Status.NO_DIODE, 9: Status.NO_CANDLE, 11: Status.DEGENERATE},
    }
    assert np.isnan(found.values[~found.valid]).all()
    (solution,) = jaxpolcal.solve(without(night, ~found.valid, tmp_path / "flagged"))
    for values in pulls(found, solution.parameters).values():
        assert np.abs(values).max() < SHARED_SHAPES


def test_depolarized_edges_are_flagged(tmp_path):
    truth = jaxpolcal.simulate(tmp_path, **SMALL | {"channels": 32, "aliasing": True})
    (found,) = jaxpolcal.solve(tmp_path)
    assert set(found.status[[0, 1, 2, -3, -2, -1]]) == {Status.DEPOLARIZED}
    assert found.valid[~truth["depolarized"]].all()


@pytest.mark.parametrize("boost", ["diode-v", "equal-ellipticity"])
def test_other_boost_assumptions(tmp_path, solution, boost):
    parameters = solution.values[:, :7].copy()
    if boost == "equal-ellipticity":
        parameters[:, 5] = parameters[:, 3]
    diode = (1, 0.02, 0.9, 0.0 if boost == "diode-v" else 0.1)
    truth = jaxpolcal.simulate(tmp_path, **SMALL, solution=instrument(parameters, solution, diode))
    (found,) = jaxpolcal.solve(tmp_path, assume=boost)
    assert found.assumptions[0].startswith(boost)
    assert_recovers(found, truth, [*NAMES, "diode.V"])


def test_pulsar_without_circular_polarization(tmp_path, night, solution):
    (template,) = jaxpolcal.apply(solution, night / "1341MHz_psr010.ar", tmp_path)
    with editing(template) as units:
        set_profiles(units, profiles(units) * np.array([1, 1, 1, 0])[:, None, None])
    truth = jaxpolcal.simulate(tmp_path / "raw", **SMALL, profile=template)
    (found,) = jaxpolcal.solve(tmp_path / "raw", assume="source-v")
    assert_recovers(found, truth, [*NAMES, "diode.V"])
    assert not found.profiles["J0437-4715"][:, 3].any()


@pytest.mark.slow
def test_pulsar_alone(tmp_path, solution):
    parameters = random_instruments(32, np.random.default_rng(0))
    parameters[:, 4], parameters[:, 5] = 0, parameters[:, 3]
    truth = jaxpolcal.simulate(tmp_path, **SMALL, solution=instrument(parameters, solution))
    (found,) = jaxpolcal.solve(list(tmp_path.glob("*.ar")))
    assert [text.split(":")[0] for text in found.assumptions] == [
        *["equal-ellipticity", "receptor-angle", "unit-gain", "cross-phase", "handedness"]
    ]
    assert_recovers(found, truth)


@pytest.mark.slow
def test_ideal_feed(tmp_path, solution):
    parameters = solution.values[:, :7] * [1, 1, 1, 0, 0, 0, 0]
    truth = jaxpolcal.simulate(tmp_path, **SMALL, solution=instrument(parameters, solution))
    (found,) = jaxpolcal.solve(tmp_path, model="single")
    assert [x.split(":")[0] for x in found.assumptions] == ["cross-phase"]
    assert_recovers(found, truth, [*NAMES[:3], "diode.Q", "diode.V"])


def test_large_drift_of_all_three(copy, truth):
    for units in each(copy):
        if units[0].header["OBS_MODE"] in ("PSR", "CAL"):
            start = units[0].header["STT_IMJD"] + units[0].header["STT_SMJD"] / 86400
            mjd = start + units["SUBINT"].data["OFFS_SUB"] / 86400
            hours, values = 24 * (mjd - truth["epoch"])[:, None, None], profiles(units)
            cross = (values[:, 2] + 1j * values[:, 3]) * np.exp(-2j * 0.4 * hours)
            boost = np.exp(2 * 0.003 * hours**2)
            values = np.stack(
                [values[:, 0] * boost, values[:, 1] / boost, cross.real, cross.imag], 1
            )
            set_profiles(units, values * (1 + 0.03 * hours[..., None]) ** 2)
    (found,) = jaxpolcal.solve(copy, drift=["phi:3", "gamma:2,gain:1"])
    drift = {"drift1.gain": 0.03, "drift2.differential_gain": 0.003}
    drift["drift1.differential_phase"] = 0.4 + truth["drift"][1]
    assert_recovers(found, truth | drift, [*NAMES, *drift])


def test_drift_is_fitted_unless_it_is_turned_off(night, solution):
    assert solution.notes == ("--drift auto chose phi:3, and found no steps",)
    (steady,) = jaxpolcal.solve(night, drift="none")
    assert steady.variations == ()
    assert "χ²/ν is above 2" in str(steady)


def test_degenerate_problems_are_named(night):
    with pytest.raises(
        CalibrationError, match=r"degenerate: the run covers \d\.\d° of parallactic"
    ):
        jaxpolcal.solve([*night.glob("*psr00[01].ar"), *night.glob("*cal0*")])
    with pytest.raises(CalibrationError, match="degenerate"):
        jaxpolcal.solve(night, assume="none")


def test_the_callers_precision_is_left_alone(solution):
    import jax

    assert solution.mueller().dtype == np.float64
    assert jax.numpy.ones(1).dtype == np.float32
