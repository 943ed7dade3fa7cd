"""Error bars hold, for faint pulsars and bright ones, and in what observers publish."""

from dataclasses import replace

import numpy as np
import pytest
from support import SMALL, assert_honest, pulls, to_mueller

import jaxpolcal

MANY = SMALL | {"channels": 256}


def all_pulls(found, truth):
    truth = truth | {f"drift{k}.differential_phase": truth["drift"][k] for k in (1, 2, 3)}
    return pulls(found, truth, [name for name in found.names if name in truth])


@pytest.mark.parametrize(
    ("ratio", "subintegrations"),
    [pytest.param(5, 97, marks=pytest.mark.slow), (30, 24), (1000, 24)],
)
def test_from_faint_to_bright(tmp_path, ratio, subintegrations):
    size = {"signal_to_noise": ratio, "subintegrations": subintegrations}
    truth = jaxpolcal.simulate(tmp_path, **MANY | size)
    (found,) = jaxpolcal.solve(tmp_path)
    assert found.valid.all()
    assert_honest(all_pulls(found, truth))


@pytest.mark.slow
def test_a_faint_pulsar_in_a_short_run(tmp_path):
    """The response only: with angles this uncertain, the diode's U is not linear in them."""
    truth = jaxpolcal.simulate(tmp_path, **MANY | {"signal_to_noise": 5})
    (found,) = jaxpolcal.solve(tmp_path)
    assert found.valid.all()
    assert_honest(pulls(found, truth))


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "jitter"), [(100, 0.03), (1000, 0.0), (1000, 0.03)])
def test_with_self_noise_and_jitter(tmp_path, ratio, jitter):
    # Jitter is made independent in each channel, so that one run holds 256 draws of it.
    blemishes = {"self_noise": True, "jitter": jitter, "jitter_bandwidth": 1e-3}
    truth = jaxpolcal.simulate(tmp_path, **MANY | {"signal_to_noise": ratio}, **blemishes)
    (found,) = jaxpolcal.solve(tmp_path)
    assert found.valid.all()
    assert_honest(all_pulls(found, truth))


@pytest.mark.slow
@pytest.mark.parametrize("circular", [False, True])
def test_leakage_and_position_angle(tmp_path, circular):
    truth = jaxpolcal.simulate(tmp_path, **MANY, circular=circular)
    (found,) = jaxpolcal.solve(tmp_path)
    order = [0, 2, 3, 1] if circular else [0, 1, 2, 3]
    left = (np.linalg.inv(found.mueller()) @ to_mueller(truth["jones"]))[:, order][..., order]
    angle = (left[:, 2, 1] - left[:, 1, 2]) / 4
    result = dict(zip("QUV", (left[:, 1:, 0] / found.leakage).T))
    assert_honest(result | {"angle": angle / found.position_angle_error})


def test_a_solution_from_elsewhere_has_its_leakage_computed(night):
    (solution,) = jaxpolcal.solve(night, drift="phi:3", sky_rotation=False, reject=False)
    np.testing.assert_allclose(replace(solution, propagated=None).leakage, solution.leakage, 1e-6)
