"""What --drift auto chooses."""

import numpy as np
import pytest
from support import SMALL, amplify, assert_recovers, each, epochs

import jaxpolcal

JITTER = {"signal_to_noise": 1000, "jitter": 0.02, "self_noise": True}


def terms(solution):
    return [(v.parameter, v.power) for v in solution.variations]


@pytest.mark.parametrize("options", [{}, JITTER])
@pytest.mark.slow
def test_twenty_steady_runs_get_no_steps(tmp_path, options):
    chosen = []
    for seed in range(20):
        jaxpolcal.simulate(tmp_path, **SMALL | options, drift=False, seed=seed, overwrite=True)
        chosen += terms(jaxpolcal.solve(tmp_path)[0])
    assert all(power for _, power in chosen)
    assert len(chosen) <= 1


@pytest.mark.parametrize(
    "options",
    [{"drift": False}, {}, {"circular": True}, {"interference": 0.05}, {"channels": 64}],
)
def test_a_step_of_two_degrees_is_found(tmp_path, options):
    truth = jaxpolcal.simulate(tmp_path, **SMALL | options, step=2)
    (found,) = jaxpolcal.solve(tmp_path, tmp_path / "s.fits")
    mjd, size = truth["step"]
    ((parameter, (step,)),) = jaxpolcal.show(tmp_path / "s.fits")["steps"].items()
    assert parameter == "differential_phase"
    assert step == pytest.approx(mjd, abs=20 / 1440)
    assert f"steps at phi@{step:.4f}" in found.notes[0]
    assert np.median(found.parameters["segment2.differential_phase"]) == pytest.approx(
        size, rel=0.05
    )
    assert_recovers(found, truth)


def test_each_parameter_gets_its_own_order(tmp_path):
    truth = jaxpolcal.simulate(tmp_path, **SMALL, drift=False)
    for units in each(tmp_path, "*[0-9].[ac][rf]"):
        hours = 24 * (epochs(units).mean() - truth["epoch"])
        amplify(units, 1 + 0.01 * hours, 0.001 * hours**2, 0.01 * hours)
    (found,) = jaxpolcal.solve(tmp_path)
    assert found.notes == ("--drift auto chose gamma:2, phi:1, gain:1, and found no steps",)
    assert_recovers(found, truth)


@pytest.mark.slow
def test_explicit_drift_and_the_paper_keep_their_meaning(tmp_path):
    jaxpolcal.simulate(tmp_path, **SMALL, drift=False, step=2)
    for options, order in [({"drift": "phi:2"}, 2), ({"paper": True}, 3), ({"drift": "none"}, 0)]:
        (found,) = jaxpolcal.solve(tmp_path, **options)
        assert terms(found) == [("differential_phase", k + 1) for k in range(order)]
