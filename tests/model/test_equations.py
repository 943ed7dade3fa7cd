import jax
import numpy as np
import pytest
from support import equation_18, to_mueller, turn

from jaxpolcal.model.algebra import mueller, nearest_jones
from jaxpolcal.model.chain import Chain
from jaxpolcal.model.measurements import Circumstances, Setting
from jaxpolcal.model.parameterizations import Phenomenological, phenomenological
from jaxpolcal.model.paths import instrument, signal_paths
from jaxpolcal.model.responses import RESPONSES

pytestmark = pytest.mark.usefixtures("x64")
POINTS = np.random.default_rng(0).uniform(-0.7, 0.7, (20, 7)) + [1, 0, 0, 0, 0, 0, 0]


def test_response_is_equation_18():
    found = jax.vmap(phenomenological)(Phenomenological(*POINTS.T))
    expected = np.array([equation_18(*p) for p in POINTS])
    assert found.dtype == np.complex128
    np.testing.assert_allclose(found, expected, atol=1e-14)
    np.testing.assert_allclose(mueller(found), to_mueller(expected), atol=1e-13)


def test_parameters_are_recovered_from_a_mueller_matrix():
    jones = nearest_jones(to_mueller(np.array([equation_18(*p) for p in POINTS])))
    np.testing.assert_allclose(RESPONSES["phenomenological"].from_jones(jones), POINTS, atol=1e-12)


def test_signal_paths_are_table_1():
    gain, gamma, phi, *feed = POINTS[0]
    time, angle, drift, own = 1.7, 0.6, np.array([0.1, -0.02, 0.003]), np.array([-0.4, 0.1, 0.2])
    setting = Setting(
        Circumstances(*np.zeros((7, 3))), np.array([0, angle, 0]), np.tile(np.eye(4), (3, 1, 1))
    )
    phase, sky = np.polyval([*drift[::-1], 0], time), 0.3
    amplitudes = np.transpose([[0, 0, phase, 0], [0, 0, phase, sky], [*own, 0]])
    changes = dict(
        zip(["gain", "differential_gain", "differential_phase", "flat_rotation"], amplitudes)
    )

    drifted = equation_18(gain, gamma, phi + phase, *feed)
    candle = equation_18(gain * (1 + own[0]), gamma + own[1], phi + own[2], *feed)
    expected = to_mueller(np.array([drifted, drifted @ turn(3, angle + sky), candle]))
    responses = instrument(RESPONSES["phenomenological"], jax.numpy.array(POINTS[0]), setting)
    found = signal_paths(Chain(), responses, changes, setting)
    np.testing.assert_allclose(np.moveaxis(found, -1, 0), expected, atol=1e-13)


def test_silent_rank_promotion_is_forbidden_in_these_tests():
    with pytest.raises(ValueError, match="rank_promotion"):
        jax.numpy.ones((2, 2)) * jax.numpy.ones(2)
