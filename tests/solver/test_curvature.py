"""The block solver, and the band above it, against plain `jacfwd` of the whole residual."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import equation_18, to_mueller, turn

import jaxpolcal
from jaxpolcal import S1, Observations, Phenomenological, Response
from jaxpolcal.fitting import driver
from jaxpolcal.fitting.attempt import begin
from jaxpolcal.fitting.changes.evidence import gather
from jaxpolcal.fitting.diagnosis import Diagnosis
from jaxpolcal.fitting.intake import make_plans
from jaxpolcal.fitting.measuring import measure
from jaxpolcal.fitting.minima import restarted
from jaxpolcal.fitting.options import Options
from jaxpolcal.fitting.results import assemble
from jaxpolcal.solver.constraints import Constraint, hold, solve_constraints, tie
from jaxpolcal.solver.curvature import linearize
from jaxpolcal.solver.linear import inverse, square_root
from jaxpolcal.solver.reference import residual

pytestmark = pytest.mark.usefixtures("x64")


def channel(tree, k=0):
    picked = jax.tree.map(lambda x: x[min(k, len(x) - 1)], tree)
    return jax.tree.map(lambda x: x.astype(float) if x.dtype == "f4" else x, picked)


@pytest.mark.parametrize("flux", ["fitted", "constant", "invariant"])
def test_gradient_curvature_and_step(tmp_path, flux):
    jaxpolcal.simulate(tmp_path, bands=[1341], channels=2, subintegrations=10, bins=32)
    options = Options(
        drift="phi:2,gain:1,gamma:1",
        flux=flux,
        bins=4 if flux == "invariant" else None,
        prior={"orientation_1": (0.01, 0.002)},
    )
    (plan,) = make_plans(tmp_path, options)
    start, rng = restarted(begin(*measure(plan)[:2]), np.ones(2, bool)), np.random.default_rng(1)
    problem, guess = channel((start.data.problem, start.guess))
    (track,), rows, count = problem.tracks, problem.slices[1], len(guess.values)
    track = track._replace(states=np.array(track.data.shape[-1]))  # so that every one is fitted
    problem = problem._replace(tracks=(track,))
    guess = guess._replace(
        values=guess.values + rng.normal(0, 0.02, count),
        flux=guess.flux * rng.uniform(0.8, 1.2, len(guess.flux)),
        weight=rng.uniform(0.5, 1, len(guess.flux)) ** (flux != "invariant"),
    )
    found = jax.jit(partial(linearize, plan.response))(problem, start.common, guess)
    states = getattr(found.parts[1], "block", found.parts[1]).states

    def whole(x):
        values, fluxes, rest = jnp.split(x, [count, count + 10])
        moved = guess._replace(values=values, flux=jnp.asarray(guess.flux).at[rows].set(fluxes))
        return residual(plan.response, problem, start.common, moved, (rest.reshape(4, -1),))

    x = np.concatenate([guess.values, guess.flux[rows], np.ravel(states)])
    r, jacobian = (np.asarray(jax.jit(f)(x)) for f in (whole, jax.jacfwd(whole)))
    gradient, curvature = -jacobian.T @ r, jacobian.T @ jacobian

    # One flux is held, since the states can take up their common scale.
    rest = np.arange(count + (1 if flux == "fitted" else 10), len(gradient))
    gain = np.linalg.solve(curvature[np.ix_(rest, rest)], curvature[rest, :count]).T
    np.testing.assert_allclose(found.normal.chi_squared, r @ r, rtol=1e-10)
    size = np.sqrt(np.diag(curvature)[:count])
    size = np.where(size > 0, size, 1)
    np.testing.assert_allclose(
        found.normal.gradient / size, (gradient[:count] - gain @ gradient[rest]) / size, atol=1e-8
    )
    reduced = curvature[:count, :count] - gain @ curvature[rest, :count]
    scale = np.outer(size, size)
    np.testing.assert_allclose(found.normal.curvature / scale, reduced / scale, atol=1e-10)
    if flux == "fitted":
        step = rng.normal(0, 0.01, count)
        right = gradient[rest] - curvature[rest, :count] @ step
        expected = np.r_[0, np.linalg.solve(curvature[np.ix_(rest, rest)], right)[:9]]
        change, now = (found.flux_move.offset + step @ found.flux_move.slope)[rows], x[count:][:10]
        np.testing.assert_allclose(change - change[0] / now[0] * now, expected, atol=1e-9)


@pytest.mark.slow
def test_the_joint_covariance_is_that_of_the_whole_band():
    """A shared parameter, shared drift and the sky's rotation, beside each channel's own."""
    rng, hours = np.random.default_rng(0), np.linspace(-4, 4, 12)
    frequency, angles = np.array([700.0, 800, 900]), 0.3 * hours
    states = np.array([[1, 0.5, 0.1, 0.2], [0.7, -0.1, 0.4, 0], [0.4, 0.1, -0.2, -0.2]]).T

    def instrument(time):
        return to_mueller(equation_18(1, 0.05, 0.3 + 0.02 * time + 0.01 * time**2, 0.1, 0, 0.08))

    sky = angles - 0.3 * np.sin(hours) * (299.792458 / frequency[:, None]) ** 2
    pulsar = [
        [instrument(t) @ to_mueller(turn(3, a)) @ states for t, a in zip(hours, x)] for x in sky
    ]
    diode = [[instrument(t) @ [1, 0, 0.9, 0] for t in hours[::4]]] * 3
    observed = partial(Observations, errors=1e-3, frequency=frequency)
    observations = [
        observed(
            rng.normal(pulsar, 1e-3).swapaxes(2, 3), parallactic_angle=angles, time=6e4 + hours / 24
        ),
        observed(rng.normal(diode, 1e-3), kind="diode", time=6e4 + hours[::4] / 24),
    ]

    def squint(p, at):
        bend = jaxpolcal.boost(S1, p["squint"] * jnp.sin(at.time))
        return bend @ jaxpolcal.phenomenological(p["feed"])

    model = Response(squint, {"feed": Phenomenological(), "squint": 0.0}, shared=("squint",))
    (plan,) = make_plans(observations, Options(model=model, reject=False))
    attempt = driver.settled_fit(plan).attempt.fitted()  # at its last move
    found, plan = assemble(attempt, (), Diagnosis(), gather(attempt)), attempt.plan
    assert len(found.variations) == 2 and found.sky_rotation.rotation_measure.any()

    # One vector: the shared parameter, the components' coefficients, and each channel's own.
    shared, own = plan.shared_response, np.flatnonzero(attempt.guess.own[0])
    components, rows = attempt.model.components, attempt.data.problem.slices[1]
    widths = np.cumsum([x.in_rows.shape[1] for x in components])
    sizes = [len(shared), widths[-1], *[len(own) + 11 + states.size] * 3]

    def whole(x):
        of_band, of_terms, *of_channels = jnp.split(x, np.cumsum(sizes)[:-1])
        moved = dict(attempt.common.amplitudes)
        for component, coefficients in zip(components, jnp.split(of_terms, widths[:-1])):
            moved[component.name] = moved[component.name] + component.in_rows @ coefficients
        parts = [of_terms]  # their prior
        for k, part in enumerate(of_channels):
            problem, guess, (best,) = channel(
                (attempt.data.problem, attempt.guess, attempt.fit.states), k
            )
            of_own, fluxes, rest = jnp.split(part, [len(own), len(own) + 11])
            guess = guess._replace(
                values=jnp.asarray(guess.values)
                .at[np.r_[shared, own]]
                .add(jnp.r_[of_band, of_own]),
                flux=jnp.asarray(guess.flux).at[rows.start + 1 :].add(fluxes),
            )
            common = attempt.common._replace(amplitudes=moved)
            parts.append(residual(model, problem, common, guess, (best + rest.reshape(4, -1),)))
        return jnp.concatenate(parts)

    jacobian = np.asarray(jax.jit(jax.jacfwd(whole))(np.zeros(sum(sizes))))
    expected, starts = np.linalg.inv(jacobian.T @ jacobian), np.cumsum(sizes)
    columns = [found.names.index(plan.names[k]) for k in [*shared, *own]]
    for k in range(3):
        index = np.r_[: len(shared), starts[1 + k] + np.arange(len(own))]
        block = expected[np.ix_(index, index)]
        scale = np.sqrt(np.outer(np.diag(block), np.diag(block)))
        ours = found.covariance[k][np.ix_(columns, columns)]
        np.testing.assert_allclose(ours / scale, block / scale, atol=1e-4)  # 32 bits of coupling

    def spread(name, rows):
        """Of a term's amplitude."""
        design = np.hstack([x.in_rows[rows] * (x.name == name) for x in components])
        return design @ expected[starts[0] : starts[1], starts[0] : starts[1]] @ design.T

    drift = [found.names.index(x.name) for x in found.variations]
    powers = attempt.data.rows.times[rows, None] ** [[1, 2]]
    ours = powers @ found.covariance[0][np.ix_(drift, drift)] @ powers.T
    np.testing.assert_allclose(ours, spread("differential_phase", rows), rtol=1e-3, atol=1e-14)
    errors = np.sqrt(np.diag(spread("ionosphere", rows)))
    np.testing.assert_allclose(found.sky_rotation.rotation_measure_error, errors, rtol=1e-3)


def test_inverse_of_a_singular_matrix_names_the_dependent_variable():
    columns = np.random.default_rng(0).normal(size=(9, 4))
    columns[:, 2] = columns[:, 0] - columns[:, 1]
    matrix = columns.T @ columns
    found, determined = inverse(jax.numpy.array(matrix))
    assert determined.tolist() == [True, True, False, True]
    np.testing.assert_allclose(matrix @ found @ matrix, matrix, atol=1e-12)
    root = square_root(jax.numpy.array(matrix))
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-12)


def test_constraints_are_met_for_any_values():
    constraints = [tie("a", "b"), hold("c", np.array([1.0, 2])), Constraint({"b": 2, "d": 1}, 3.0)]
    offset, directions, shifts = solve_constraints("abcde", constraints, 2)
    a, b, c, d, e = (offset + np.arange(10).reshape(2, 5) @ directions.T).T
    np.testing.assert_allclose([a - b, c, 2 * b + d, e], [[0, 0], [1, 2], [3, 3], [4, 9]])
    a, b, c, d, e = shifts.T
    np.testing.assert_allclose([a - b, c, 2 * b + d], np.eye(3))
    with pytest.raises(jaxpolcal.CalibrationError, match="contradicts"):
        solve_constraints("ab", [hold("a", 1), tie("a", "b"), hold("b", 2)], 1)
