"""Fits a batch of channels, from one band or several, to the lowest minimum of each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxpolcal.calibration.flags import hopeless, status_before
from jaxpolcal.calibration.plan import Plan
from jaxpolcal.calibration.starts import PHASE_OFFSETS, canonical_values, starting_values
from jaxpolcal.fitting.batch import fit_channels, join, pad
from jaxpolcal.fitting.problem import Fit, Problem
from jaxpolcal.solution import Status

Tree = TypeVar("Tree")


class Piece(NamedTuple):
    """Some channels of one band."""

    plan: Plan
    channels: slice
    problem: Problem


def search(pieces: Sequence[Piece], size: int, rows: Sequence[int]) -> list[Fit]:
    """The fit of each piece. The batch is padded to `size` channels, and its levels and each of
    its tracks to that many `rows`."""
    response = pieces[0].plan.response
    edges = np.cumsum([0, *(len(piece.problem.start) for piece in pieces)])

    def padded(plan: Plan, _: slice, problem: Problem) -> Problem:
        return problem._replace(
            levels=pad(problem.levels, rows[0]),
            tracks=tuple(map(pad, problem.tracks, rows[1:])),
            active=status_before(plan, problem) == Status.OK,
        )

    def gather(function: Callable[..., np.ndarray], *others: Sequence) -> np.ndarray:
        parts = np.concatenate([function(*arguments) for arguments in zip(pieces, *others)])
        return np.concatenate([parts, np.repeat(parts[-1:], size - len(parts), axis=0)])

    def split(fit: Fit) -> list[Fit]:
        return [jax.tree.map(lambda x, s=s: x[s], fit) for s in map(slice, edges, edges[1:])]

    def start(offset: float) -> np.ndarray:
        return gather(lambda p: starting_values(p.plan, p.problem, p.channels, offset))

    batch = join([padded(*piece) for piece in pieces], size)
    best = fit_channels(response, batch._replace(start=start(PHASE_OFFSETS[0])))
    worth_retrying = batch.active & ~gather(lambda p: hopeless(p.plan, p.problem))
    for offset in PHASE_OFFSETS[1:]:
        doubtful = worth_retrying & _doubtful(batch, best)
        if doubtful.any():
            other = fit_channels(response, batch._replace(start=start(offset), active=doubtful))
            lower = other.chi_squared < best.chi_squared * (1 - 1e-6)
            best = _select(doubtful & (lower | ~np.isfinite(best.chi_squared)), other, best)

    values = gather(lambda p, fit: canonical_values(p.plan, fit, p.channels), split(best))
    moved = best.converged & np.any(np.abs(values - best.values) > 1e-7, axis=1)
    if moved.any():  # the covariance belongs to the parameters, so it has to follow them
        tracks = tuple(t._replace(flux=f.flux) for t, f in zip(batch.tracks, best.tracks))
        other = fit_channels(response, batch._replace(start=values, tracks=tracks, active=moved))
        same = other.converged & (other.chi_squared <= best.chi_squared * 1.001 + 1e-3)
        best = _select(moved & same, other, best)
    return [_unpadded(fit, piece.problem) for fit, piece in zip(split(best), pieces)]


def _doubtful(problem: Problem, fit: Fit) -> np.ndarray:
    """Whether a fit could be in a false minimum.

    A false minimum leaves a fair part of a pulsar's linear polarization unexplained. Fits without
    a pulsar are so cheap that they always try every start.
    """
    if not problem.tracks:
        return np.ones(len(fit.values), bool)
    linear = np.zeros(len(fit.values))
    for track, found in zip(problem.tracks, fit.tracks):
        design = found.flux[..., None, None] * track.whitening @ found.paths[..., 1:3]
        linear += np.einsum("cnij,cj->c", design**2, np.sum(found.states[:, 1:3] ** 2, axis=-1))
    expected = np.maximum(problem.degrees_of_freedom, 1)
    allowed = 1.03 * expected + 4 * np.sqrt(2 * expected) + 1e-3 * linear
    return ~(fit.converged & (fit.chi_squared < allowed))


def _select(condition: np.ndarray, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: np.where(condition, a.T, b.T).T, first, second)


def _unpadded(fit: Fit, problem: Problem) -> Fit:
    tracks = tuple(
        found._replace(
            **{
                name: getattr(found, name)[:, : track.flux.shape[1]]
                for name in ("flux", "paths", "chi_squared")
            }
        )
        for found, track in zip(fit.tracks, problem.tracks)
    )
    return fit._replace(levels=fit.levels[:, : problem.levels.data.shape[1]], tracks=tracks)
