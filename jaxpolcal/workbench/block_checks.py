"""Holds each block of the solver, and the band above them, to `jacfwd` of the plain residual.

The blocks see only Mueller matrices and their derivatives, so one model serves for all.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpolcal.model.measurements import Circumstances, Levels, Outside, Setting, Track
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.solver import band
from jaxpolcal.solver.channels import fit_channels
from jaxpolcal.solver.curves import no_curves
from jaxpolcal.solver.problem import Common, Effect, Evidence, Fit, Guess, Problem
from jaxpolcal.solver.quadratic import Quadratic
from jaxpolcal.solver.reference import best_states, paths_of, residual

_RESPONSE = RESPONSES["phenomenological"]
_CHANNELS, _ROWS, _STATES, _VARIATIONS = 2, 7, 6, 2  # the rows are of each term
_TERMS = ("levels", "track", "template", "normalized")
_SHARED = [3, 7]  # an ellipticity, and a coefficient of drift
_DEPENDENT = 1e-10  # the relative singular value of fluxes and states that only imitate each other
_SINGLE = np.finfo(np.float32).eps  # in which the solver keeps the coupling with the courses


class _Plain(NamedTuple):
    """The residual and its Jacobian, with the fluxes and states projected out."""

    chi_squared: Float[np.ndarray, " channels"]
    descent: Float[np.ndarray, "channels p+courses"]
    curvature: Float[np.ndarray, "channels p+courses p+courses"]


def block_errors(rng: np.random.Generator) -> dict[str, float]:
    """The largest error of each block, relative to the most that its element could be."""
    problem, common, guess = _random_band(rng)
    solver = jax.jit(lambda *arguments: fit_channels(_RESPONSE, _CHANNELS, common, *arguments))
    whole = jax.jit(jax.vmap(lambda *arguments: _whole(common, *arguments)))

    def both(terms: tuple[str, ...], fractional: bool = False) -> tuple[Fit, Evidence, _Plain]:
        chosen = _only(problem, guess, terms, fractional)
        fit, evidence = jax.tree.map(np.asarray, solver(*chosen))
        plain = _projected(*jax.tree.map(np.asarray, whole(*chosen)))
        return fit, jax.tree.map(lambda x: x[0], evidence), plain

    errors = {f"the {term} block": _of_channels(*both((term,))) for term in _TERMS}
    errors["the fractional levels block"] = _of_channels(*both(("levels",), fractional=True))
    fit, evidence, plain = both(_TERMS[:-1])  # normalized data have no say in the band
    errors["the band's courses"] = float(np.max(list(_of_courses(fit, evidence, plain, common))))
    errors["the shared parameters"] = _of_shared(fit, plain, common, guess)
    return errors


def _random_band(rng: np.random.Generator) -> tuple[Problem, Common, Guess]:
    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=(_CHANNELS, *shape))

    def term(**fields: Any) -> dict[str, Any]:
        at = Circumstances(*normal(_ROWS)[None].repeat(len(Circumstances._fields), 0))
        setting = Setting(at, normal(_ROWS), np.tile(np.eye(4), (_CHANNELS, _ROWS, 1, 1)))
        return {"setting": setting, "whitening": np.eye(4) + 0.2 * normal(_ROWS, 4, 4), **fields}

    def track(**fields: Any) -> Track:
        outside = Outside(normal(_ROWS) ** 2, 0 * count, 0 * count, normal(_STATES, _STATES))
        usual = {
            "data": normal(_ROWS, 4, _STATES),
            "flux": 1 + 0.1 * normal(_ROWS),
            "states": 4 * count,
        }
        usual |= {"fit_flux": np.ones((_CHANNELS, _ROWS), bool), "free": np.ones((_CHANNELS, 4))}
        return Track(**term(**usual | {"outside": outside} | fields))

    count, some = np.ones(_CHANNELS, int), np.tile(np.arange(_ROWS) % 2 == 0, (_CHANNELS, 1))
    levels = term(data=normal(_ROWS, 4) + [3, 0, 0, 0], mix=np.ones((_CHANNELS, _ROWS, 1)))
    tracks = (
        track(),
        track(template=normal(2, 4, _STATES), fit_flux=some),
        track(weights=1 + 0.1 * normal(_ROWS, 4, _STATES), outside=None),
    )
    reference = Circumstances(*np.ones((len(Circumstances._fields), _CHANNELS)))
    steady = Levels(**levels, fit_flux=some, own_gains=None, fractional=count == 0)
    problem = Problem(reference, steady, tracks, np.array([0.8, 1.2]), peers=None, wanders=None)

    rows, ideal = len(_TERMS) * _ROWS, np.r_[_RESPONSE.ideal_values, [0] * _VARIATIONS, 3, 1, 1, 0]
    effects = 0.1 * rng.normal(size=(len(Effect), rows))
    effects[Effect.LAG] = 0
    courses = tuple(rng.normal(size=(len(Effect), rows, 1)))
    basis = rng.normal(size=(_VARIATIONS, 3, rows))
    common = Common(np.eye(len(ideal)), basis, effects, courses, None, np.True_, 0.0, pool=np.True_)
    values = ideal + 0.1 * normal(len(ideal))
    values[:, _SHARED] = values[0, _SHARED]
    guess = Guess(
        values=values,
        flux=1 + 0.1 * normal(rows),
        weight=rng.uniform(0.5, 1, (_CHANNELS, rows)),
        own=np.tile(~np.isin(range(len(ideal)), _SHARED), (_CHANNELS, 1)),
        prior_mean=np.tile(ideal, (_CHANNELS, 1)),
        prior_weight=np.ones(values.shape),
        degrees_of_freedom=count,
        max_iterations=count,
        reweigh=None,
        trusted=count > 0,
    )
    return problem, common, guess


def _only(
    problem: Problem, guess: Guess, terms: tuple[str, ...], fractional: bool
) -> tuple[Problem, Guess]:
    """The same, with no weight in the other terms."""
    *others, normalized = problem.tracks
    on = "normalized" in terms
    normalized = normalized._replace(data=on * normalized.data, weights=on * normalized.weights)
    levels = problem.levels._replace(
        fractional=np.full(_CHANNELS, fractional),
        fit_flux=problem.levels.fit_flux & (not fractional),
    )
    weight = guess.weight * np.repeat(np.isin(_TERMS, terms), _ROWS)
    weight[:, problem.slices[-1]] = 1
    return problem._replace(levels=levels, tracks=(*others, normalized)), guess._replace(
        weight=weight
    )


def _whole(common: Common, problem: Problem, guess: Guess) -> tuple[jax.Array, ...]:
    """One channel's residual, and its Jacobians in the values and courses, and in all the rest."""
    states = best_states(_RESPONSE, problem, common, guess)
    (track, *others), rows = problem.tracks, problem.slices[1]
    assert track.outside is not None
    paths = paths_of(_RESPONSE, problem, common, guess.values)[..., rows]
    # The solver takes a lag to move the model, and not the data with their noise.
    slope = states[0] @ track.outside.slope
    of_lag = jnp.einsum("n,nij,jan,am->nim", guess.flux[rows], track.whitening, paths, slope)
    fitted = (np.arange(_STATES) < 4)[None]

    def at(wanted: jax.Array, rest: jax.Array) -> jax.Array:
        values, sizes = jnp.split(wanted, [len(guess.values)])
        *effects, lag = (course[:, 0] * size for course, size in zip(common.courses, sizes))
        flux, first, last = jnp.split(rest, [len(guess.flux), len(guess.flux) + states[0].size])
        moved = track._replace(data=track.data + lag[rows, None, None] * of_lag)
        return residual(
            _RESPONSE,
            problem._replace(tracks=(moved, *others)),
            common._replace(effects=common.effects + jnp.stack([*effects, 0 * lag])),
            guess._replace(values=guess.values + values, flux=guess.flux + flux),
            (states[0] + first.reshape(4, -1) * fitted, states[1], states[2] + last.reshape(4, -1)),
        )

    origin = jnp.zeros(len(guess.values) + len(Effect)), jnp.zeros(len(guess.flux) + 8 * _STATES)
    return at(*origin), *jax.jacfwd(at, (0, 1))(*origin)


def _projected(residuals: np.ndarray, wanted: np.ndarray, rest: np.ndarray) -> _Plain:
    left = wanted - rest @ np.linalg.pinv(rest, rcond=_DEPENDENT) @ wanted
    descent = -np.einsum("ck,ckp->cp", residuals, left)
    return _Plain(np.sum(residuals**2, axis=1), descent, left.swapaxes(1, 2) @ left)


def _of_channels(fit: Fit, _: Evidence, plain: _Plain) -> float:
    own = slice(fit.values.shape[1])
    curvature = plain.curvature[:, own, own]
    size = np.sqrt(np.diagonal(curvature, axis1=1, axis2=2))
    errors = (
        fit.chi_squared / plain.chi_squared - 1,
        (fit.descent - plain.descent[:, own]) / size / np.sqrt(plain.chi_squared)[:, None],
        (fit.curvature - curvature) / size[:, None] / size[..., None],
    )
    return float(np.max([np.abs(error).max() for error in errors]))


def _of_courses(fit: Fit, evidence: Evidence, plain: _Plain, common: Common) -> Iterator[float]:
    count = fit.values.shape[1]
    own, courses = np.flatnonzero(~np.isin(range(count), _SHARED)), slice(count, None)
    size = np.sqrt(np.diagonal(plain.curvature, axis1=1, axis2=2).sum(0))
    descent = np.concatenate([x @ course for x, course in zip(evidence.descent, common.courses)])
    of_descent = (descent - plain.descent[:, courses].sum(0)) / size[courses]
    yield np.abs(of_descent).max() / np.sqrt(plain.chi_squared.sum())

    coupling = plain.curvature[:, :count, courses]
    excess = np.abs(fit.coupling - coupling) - _SINGLE * np.abs(coupling)
    yield np.max(excess / np.outer(size[:count], size[courses]))
    taken = np.linalg.solve(plain.curvature[:, own][..., own], coupling[:, own])
    left = np.sum(plain.curvature[:, courses, courses] - coupling[:, own].swapaxes(1, 2) @ taken, 0)
    found = band.course_curvature(evidence, common.courses)
    yield np.max(np.abs(found - left) / np.outer(size[courses], size[courses]))


def _of_shared(fit: Fit, plain: _Plain, common: Common, guess: Guess) -> float:
    """Of the band's move, and of each channel's covariance."""
    count = fit.values.shape[1]
    curves = no_curves(_CHANNELS, count).with_constants(_SHARED)
    channels = band.channel_terms(fit, guess, common, curves, guess.values)
    nothing = Quadratic(np.zeros(len(Effect)), np.eye(len(Effect)))
    move, _ = band.Band(channels, curves, nothing).moves(nothing.descent)
    covariance = band.covariance(channels, curves, channels.curvature)

    # From one vector for the whole band to each channel's values.
    place = np.where(guess.own, np.arange(guess.own.size).reshape(_CHANNELS, -1), range(count))
    spread = 1.0 * (place[..., None] == np.unique(place))
    joint = np.linalg.inv(
        np.sum(spread.swapaxes(1, 2) @ plain.curvature[:, :count, :count] @ spread, 0)
    )
    expected = spread @ joint @ spread.swapaxes(1, 2)
    best = spread @ joint @ np.einsum("cp,cpk->k", plain.descent[:, :count], spread)
    size = np.sqrt(np.diagonal(expected, axis1=1, axis2=2))
    of_move = np.abs(move - best) / size / np.sqrt(plain.chi_squared.sum())
    of_covariance = np.abs(covariance - expected) / size[:, None] / size[..., None]
    return float(np.max([of_move.max(), of_covariance.max()]))
