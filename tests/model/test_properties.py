"""The algebra, and the degeneracy of Appendix B, for any instrument."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import expm, subspace_angles
from support import SIGMA, equation_18, to_mueller, turn

import jaxpolcal
from jaxpolcal.fitting.attempt import begin
from jaxpolcal.fitting.intake import make_plans
from jaxpolcal.fitting.measuring import measure
from jaxpolcal.fitting.options import Options
from jaxpolcal.model import decompositions
from jaxpolcal.model.algebra import (
    PAULI,
    boost,
    coherency,
    mueller,
    nearest_jones,
    rotation,
    stokes,
)
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.solver.curvature import linearize

MINKOWSKI = np.diag([1.0, -1, -1, -1])


def vectors(size, limit=1.0):
    return arrays(float, size, elements=st.floats(-limit, limit, allow_subnormal=False))


def unimodular(limit=1.0):
    return vectors((2, 3), limit).map(lambda x: expm(np.tensordot(x[0] + 1j * x[1], SIGMA[1:], 1)))


@pytest.fixture(autouse=True, scope="module")
def _x64():
    with jax.enable_x64(True):
        yield


@given(unimodular(), vectors(4))
def test_the_invariant_interval_is_invariant(jones, s):
    after = mueller(jones) @ s
    assert after @ MINKOWSKI @ after == pytest.approx(s @ MINKOWSKI @ s, abs=1e-10)


@given(unimodular(), vectors(4))
def test_jones_and_mueller_agree(jones, s):
    by_jones = stokes(jones @ coherency(s) @ jones.conj().T)
    np.testing.assert_allclose(mueller(jones) @ s, by_jones, atol=1e-12)


@given(unimodular(), unimodular(), st.floats(-4, 4))
def test_products_carry_over_and_absolute_phase_is_lost(first, second, phase):
    both = mueller(np.exp(1j * phase) * first @ second)
    np.testing.assert_allclose(both, mueller(first) @ mueller(second), atol=1e-10)
    np.testing.assert_allclose(mueller(nearest_jones(both)), both, atol=1e-9)


@given(st.integers(1, 3), st.floats(-2, 2), vectors(4))
def test_rotations_keep_intensity_and_boosts_keep_the_other_axes(axis, x, s):
    turned, boosted = (np.asarray(mueller(f(PAULI[axis], x)) @ s) for f in (rotation, boost))
    np.testing.assert_allclose(turned[[0, axis]], s[[0, axis]], atol=1e-12)
    np.testing.assert_allclose(np.delete(boosted - s, [0, axis]), 0, atol=1e-12)
    assert boosted[0] == pytest.approx(np.cosh(2 * x) * s[0] + np.sinh(2 * x) * s[axis], abs=1e-11)


@pytest.mark.parametrize("name", [name for name in RESPONSES if name != "single"])
@given(feed=vectors(4, 0.35), gamma=st.floats(-0.5, 0.5), phi=st.floats(-3, 3))
def test_every_model_can_hold_any_feed(name, feed, gamma, phi):
    jones, response = equation_18(3.0, gamma, phi, *feed), RESPONSES[name]
    again = response.function(response.unflatten(response.from_jones(jones[None])[0]), None)
    np.testing.assert_allclose(mueller(again), to_mueller(jones), atol=1e-9)


curvature = jax.jit(linearize, static_argnums=0)


@given(vectors(7, 0.3), st.integers(0, 2**30))
def test_without_assumptions_the_null_space_is_appendix_b(offsets, seed):
    true = offsets + [1, 0, 0, 0, 0, 0, 0]
    jones, angles = equation_18(*true), np.linspace(-1, 1, 9)
    states = np.random.default_rng(seed).normal(size=(4, 6))
    diode = np.array([1, 0.1, 0.8, 0.05])
    pulsar = np.array([to_mueller(jones @ turn(3, angle)) @ states for angle in angles])
    observations = [
        jaxpolcal.Observations(pulsar.swapaxes(1, 2)[None], 1.0, angles),
        jaxpolcal.Observations((to_mueller(jones) @ diode)[None, None], 1.0, kind="diode"),
    ]
    (plan,) = make_plans(observations, Options(assume="none"))
    start = begin(*measure(plan)[:2])
    problem, guess = jax.tree.map(lambda x: x[0], (start.data.problem, start.guess))
    guess = guess._replace(values=np.r_[true, diode], flux=np.ones(10))
    found = curvature(plan.response, problem, start.common, guess).normal
    free = plan.directions.any(0)
    sizes, axes = np.linalg.eigh(found.curvature[np.ix_(free, free)])
    assert np.sum(sizes < 1e-10 * sizes[-1]) == 2

    def equivalent(v):
        """J V⁻¹ and V ρ V†, with the diode brought back to unit intensity."""
        moved = to_mueller(v) @ diode
        response = np.sqrt(moved[0]) * jones @ np.linalg.inv(v)
        return np.r_[decompositions.phenomenological(response[None])[0], moved[1:] / moved[0]]

    steps = [expm(x * SIGMA[3]) for x in (1e-5, 1e-5j)]  # a boost along V, a rotation about it
    predicted = np.array([equivalent(v) - equivalent(np.linalg.inv(v)) for v in steps])
    assert subspace_angles(axes[:, :2], predicted.T).max() < 1e-6
