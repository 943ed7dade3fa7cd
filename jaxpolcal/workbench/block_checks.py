"""Holds each block of the solver, and the band above them, to `jacfwd` of the plain residual.

The blocks see only Mueller matrices and their derivatives, so one model serves for all.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import LIGHT
from jaxpolcal.model.chain import BUILT_IN_CHAIN, LAG, Chain
from jaxpolcal.model.measurements import Circumstances, Levels, Outside, Setting, Track
from jaxpolcal.model.responses import RESPONSES
from jaxpolcal.solver import band
from jaxpolcal.solver.channels import fit_channels
from jaxpolcal.solver.curves import no_curves
from jaxpolcal.solver.evidence import Pooled, Request, pool_evidence
from jaxpolcal.solver.problem import Common, Fit, Guess, Problem
from jaxpolcal.solver.reference import best_states, paths_of, residual
from jaxpolcal.solver.step import Step

_RESPONSE = RESPONSES["phenomenological"]
_CHANNELS, _ROWS, _STATES, _VARIATIONS = 2, 7, 6, 2  # the rows are of each part
_PARTS = ("levels", "track", "template", "normalized")
_SHARED = [3, 7]  # an ellipticity, and a coefficient of drift
_DEPENDENT = 1e-10  # the relative singular value of fluxes and states that only imitate each other
_SINGLE = np.finfo(np.float32).eps  # in which the solver keeps the coupling with the terms


class _Plain(NamedTuple):
    """The residual and its Jacobian, with the fluxes and states projected out."""

    chi_squared: Float[np.ndarray, " channels"]
    gradient: Float[np.ndarray, "channels p+terms"]
    curvature: Float[np.ndarray, "channels p+terms p+terms"]


def block_errors(rng: np.random.Generator, chain: Chain = BUILT_IN_CHAIN) -> dict[str, float]:
    """The largest error of each block, relative to the most that its element could be."""
    problem, common, guess = _random_band(rng, chain)
    request = Request(common, tuple(rng.normal(size=(len(chain.terms), len(common.leeway), 1))))
    solver = jax.jit(partial(fit_channels, _RESPONSE, _CHANNELS, common))
    whole = jax.jit(jax.vmap(partial(_whole, request)))

    def both(parts: tuple[str, ...], fractional: bool = False) -> tuple[Fit, _Plain]:
        chosen = _only(problem, guess, parts, fractional)
        return jax.tree.map(np.asarray, solver(*chosen)), _projected(
            *map(np.asarray, whole(*chosen))
        )

    errors = {f"the {part} block": _of_channels(*both((part,))) for part in _PARTS}
    errors["the fractional levels block"] = _of_channels(*both(("levels",), fractional=True))
    fit, plain = both(_PARTS[:-1])  # normalized data have no say in the band
    pool = jax.jit(partial(pool_evidence, _RESPONSE, _CHANNELS, request))
    pooled, coupling = jax.tree.map(np.asarray, pool(*_only(problem, guess, _PARTS[:-1], False)))
    errors["the band's courses"] = float(np.max(list(_of_terms(pooled, coupling, plain, request))))
    errors["the shared parameters"] = _of_shared(fit, plain, common, guess)
    return errors


def _random_band(rng: np.random.Generator, chain: Chain) -> tuple[Problem, Common, Guess]:
    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=(_CHANNELS, *shape))

    def part(**fields: Any) -> dict[str, Any]:
        at = Circumstances(*normal(_ROWS)[None].repeat(len(Circumstances._fields), 0))
        at = at._replace(frequency=LIGHT * (1 + 0.1 * at.frequency))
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
        return Track(**part(**usual | {"outside": outside} | fields))

    count, some = np.ones(_CHANNELS, int), np.tile(np.arange(_ROWS) % 2 == 0, (_CHANNELS, 1))
    levels = part(data=normal(_ROWS, 4) + [3, 0, 0, 0], mix=np.ones((_CHANNELS, _ROWS, 1)))
    tracks = (
        track(),
        track(template=normal(2, 4, _STATES), fit_flux=some),
        track(weights=1 + 0.1 * normal(_ROWS, 4, _STATES), outside=None),
    )
    reference = Circumstances(*np.ones((len(Circumstances._fields), _CHANNELS)))
    steady = Levels(**levels, fit_flux=some, own_gains=None, fractional=count == 0)
    problem = Problem(
        reference, steady, tracks, np.full(_CHANNELS, LIGHT), peers=None, wanders=None
    )

    rows, ideal = len(_PARTS) * _ROWS, np.r_[_RESPONSE.ideal_values, [0] * _VARIATIONS, 3, 1, 1, 0]
    amplitudes = {name: 0.05 * rng.normal(size=rows) * (name != LAG) for name in chain.terms}
    basis = rng.normal(size=(_VARIATIONS, 3, rows))
    common = Common(
        np.eye(len(ideal)), basis, amplitudes, np.ones(rows), np.True_, 0.0, chain=chain
    )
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
    problem: Problem, guess: Guess, parts: tuple[str, ...], fractional: bool
) -> tuple[Problem, Guess]:
    """The same, with no weight in the other parts."""
    *others, normalized = problem.tracks
    on = "normalized" in parts
    normalized = normalized._replace(data=on * normalized.data, weights=on * normalized.weights)
    levels = problem.levels._replace(
        fractional=np.full(_CHANNELS, fractional),
        fit_flux=problem.levels.fit_flux & (not fractional),
    )
    weight = guess.weight * np.repeat(np.isin(_PARTS, parts), _ROWS)
    weight[:, problem.slices[-1]] = 1
    return problem._replace(levels=levels, tracks=(*others, normalized)), guess._replace(
        weight=weight
    )


def _whole(request: Request, problem: Problem, guess: Guess) -> tuple[jax.Array, ...]:
    """One channel's residual, and its Jacobians in the values and terms, and in all the rest."""
    common = request.common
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
        moves = {
            name: column[:, 0] * size
            for name, column, size in zip(common.chain.terms, request.coordinates, sizes)
        }
        lag, amplitudes = moves[LAG], common.amplitudes
        flux, first, last = jnp.split(rest, [len(guess.flux), len(guess.flux) + states[0].size])
        moved = track._replace(data=track.data + lag[rows, None, None] * of_lag)
        return residual(
            _RESPONSE,
            problem._replace(tracks=(moved, *others)),
            common._replace(
                amplitudes={k: x + moves[k] * (k != LAG) for k, x in amplitudes.items()}
            ),
            guess._replace(values=guess.values + values, flux=guess.flux + flux),
            (states[0] + first.reshape(4, -1) * fitted, states[1], states[2] + last.reshape(4, -1)),
        )

    origin = (
        jnp.zeros(len(guess.values) + len(request.coordinates)),
        jnp.zeros(len(guess.flux) + 8 * _STATES),
    )
    return at(*origin), *jax.jacfwd(at, (0, 1))(*origin)


def _projected(residuals: np.ndarray, wanted: np.ndarray, rest: np.ndarray) -> _Plain:
    left = wanted - rest @ np.linalg.pinv(rest, rcond=_DEPENDENT) @ wanted
    gradient = -np.einsum("ck,ckp->cp", residuals, left)
    return _Plain(np.sum(residuals**2, axis=1), gradient, left.swapaxes(1, 2) @ left)


def _of_channels(fit: Fit, plain: _Plain) -> float:
    own = slice(fit.values.shape[1])
    curvature = plain.curvature[:, own, own]
    size = np.sqrt(np.diagonal(curvature, axis1=1, axis2=2))
    errors = (
        fit.chi_squared / plain.chi_squared - 1,
        (fit.gradient - plain.gradient[:, own]) / size / np.sqrt(plain.chi_squared)[:, None],
        (fit.curvature - curvature) / size[:, None] / size[..., None],
    )
    return float(np.max([np.abs(error).max() for error in errors]))


def _of_terms(
    pooled: Pooled, coupling: np.ndarray, plain: _Plain, request: Request
) -> Iterator[float]:
    count, columns = coupling.shape[1], np.hstack(request.coordinates).T
    own, terms = np.flatnonzero(~np.isin(range(count), _SHARED)), slice(count, None)
    size = np.sqrt(np.diagonal(plain.curvature, axis1=1, axis2=2).sum(0))
    across = plain.curvature[:, own, terms]
    slope = np.linalg.solve(plain.curvature[:, own][..., own], across)

    gradient = plain.gradient[:, terms].sum(0) - np.tensordot(plain.gradient[:, own], slope, 2)
    found = np.sum(pooled.gradient[0] * columns, axis=1)
    yield np.abs((found - gradient) / size[terms]).max() / np.sqrt(plain.chi_squared.sum())

    left = np.sum(plain.curvature[:, terms, terms] - across.swapaxes(1, 2) @ slope, axis=0)
    found = (
        np.einsum("an,abn,bn->ab", columns, pooled.information[0], columns) - pooled.eliminated[0]
    )
    yield np.max(np.abs(found - left) / np.outer(size[terms], size[terms]))

    expected = plain.curvature[:, :count, terms] - plain.curvature[:, :count, own] @ slope
    expected[:, own] = slope
    units = np.where(np.isin(range(count), own), 1 / size[:count], size[:count])
    excess = np.abs(coupling - expected) - _SINGLE * np.abs(expected)
    yield np.max(excess / np.outer(units, size[terms]))


def _of_shared(fit: Fit, plain: _Plain, common: Common, guess: Guess) -> float:
    """Of the band's move, and of each channel's covariance."""
    count = fit.values.shape[1]
    curves = no_curves(_CHANNELS, count).with_constants(_SHARED)
    step = Step(band.channel_quadratics(fit, guess, common, curves, guess.values).channels, curves)
    move = step.move_to(curves.at(step.best))
    covariance = np.stack([step.covariance(), step.covariance(step.channels.curvature)])

    # From one vector for the whole band to each channel's values.
    place = np.where(guess.own, np.arange(guess.own.size).reshape(_CHANNELS, -1), range(count))
    spread = 1.0 * (place[..., None] == np.unique(place))
    joint = np.linalg.inv(
        np.sum(spread.swapaxes(1, 2) @ plain.curvature[:, :count, :count] @ spread, 0)
    )
    expected = spread @ joint @ spread.swapaxes(1, 2)
    best = spread @ joint @ np.einsum("cp,cpk->k", plain.gradient[:, :count], spread)
    size = np.sqrt(np.diagonal(expected, axis1=1, axis2=2))
    of_move = np.abs(move - best) / size / np.sqrt(plain.chi_squared.sum())
    of_covariance = np.abs(covariance - expected) / size[:, None] / size[..., None]
    return float(np.max([of_move.max(), of_covariance.max()]))
