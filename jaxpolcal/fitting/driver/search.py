"""Fits a chunk of channels, from one band or several, to the lowest minimum of each."""

from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpolcal.fitting.flags import status_before
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.starts import PHASE_OFFSETS, canonical_values, starting_values
from jaxpolcal.model.measurements import Track
from jaxpolcal.solution.status import Status
from jaxpolcal.solver.chunks import fit_channels, join, pad
from jaxpolcal.solver.problem import Fit, LevelsFit, Problem, TrackFit

Tree = TypeVar("Tree")

_SUSPECT_ITERATIONS = 10  # a depolarized channel never settles, and would hold up its whole chunk
_SCATTER_PASSES = 4
_EQUAL = 1e-3  # minima that differ by less χ², over χ²/ν, are the same in another guise


class Piece(NamedTuple):
    """Some channels of one band."""

    plan: Plan
    channels: slice
    problem: Problem


class Padding(NamedTuple):
    """What a chunk is padded to."""

    channels: int
    rows: list[int]  # of its levels, then each of its tracks


def search(
    pieces: Sequence[Piece],
    padding: Padding,
    earlier: Sequence[tuple[Fit, np.ndarray]] = (),
    retry: bool = True,
) -> list[Fit]:
    """The fit of each piece. Given an `earlier` one for each, with the channels whose weights have
    changed since, it redoes only those, and starts them from there. `retry` tries other starts
    where a fit is in doubt."""
    size, rows = padding
    response, device = pieces[0].plan.response, pieces[0].plan.options.device
    edges = np.cumsum([0, *(len(piece.problem.start) for piece in pieces)])

    def padded(piece: Piece, last: tuple[Fit, Any] | None) -> Problem:
        fit, changed = last or (None, True)
        plan, channels, problem = piece
        if fit is not None:
            fluxes = (
                np.where(fit.converged[:, None], f.flux, t.flux)
                for f, t in zip(fit.tracks, problem.tracks)
            )
            tracks = tuple(t._replace(flux=flux) for t, flux in zip(problem.tracks, fluxes))
            problem = problem._replace(tracks=tracks, start=fit.values)
        return problem._replace(
            levels=pad(problem.levels, rows[0]),
            tracks=tuple(map(pad, problem.tracks, rows[1:])),
            max_iterations=np.where(
                plan.suspect[channels], _SUSPECT_ITERATIONS, problem.max_iterations
            )
            * (changed & (status_before(plan, channels, problem) == Status.OK)),
        )

    def gather(function: Callable[..., np.ndarray], *others: Sequence) -> np.ndarray:
        parts = np.concatenate([function(*arguments) for arguments in zip(pieces, *others)])
        return np.concatenate([parts, np.repeat(parts[-1:], size - len(parts), axis=0)])

    def split(fit: Fit) -> list[Fit]:
        return [jax.tree.map(lambda x, s=s: x[s], fit) for s in map(slice, edges, edges[1:])]

    def start(offset: float) -> np.ndarray:
        return gather(lambda p: starting_values(p.plan, p.problem, p.channels, offset))

    def refit(chosen: np.ndarray, **changes: Any) -> Fit:
        return fit_channels(
            response,
            chunk._replace(max_iterations=chunk.max_iterations * chosen, **changes),
            device,
        )

    def resume(chosen: np.ndarray, values: np.ndarray) -> Fit:
        tracks = tuple(t._replace(flux=f.flux) for t, f in zip(chunk.tracks, best.tracks))
        return refit(chosen, start=values, tracks=tracks)

    chunk = join(list(map(padded, pieces, earlier or repeat(None))), size)
    first = start(PHASE_OFFSETS[0])
    if earlier:
        first = np.where(
            gather(lambda _, last: last[0].converged, earlier)[:, None], chunk.start, first
        )
    best = refit(chunk.max_iterations > 0, start=first)
    worth_retrying = (chunk.max_iterations > 1) & ~gather(lambda p: p.plan.suspect[p.channels])
    # The diode alone fits as well with φ turned by 90° and its own sign reversed.
    for offset in (
        PHASE_OFFSETS[0 if earlier else 1 :] if retry and pieces[0].plan.run.angles else ()
    ):
        doubtful = worth_retrying & in_doubt(chunk, best)
        if doubtful.any():
            other = refit(doubtful, start=start(offset))
            margin = _EQUAL * best.chi_squared / np.maximum(chunk.degrees_of_freedom, 1)
            lower = other.chi_squared < best.chi_squared - np.nan_to_num(margin, posinf=0)
            best = _select(doubtful & (lower | ~np.isfinite(best.chi_squared)), other, best)

    if chunk.prior_weight.any() and not pieces[0].plan.run.errors_known:
        # The data's weights are relative, so a prior's must be scaled by their scatter.
        weight = chunk.prior_weight
        for _ in range(_SCATTER_PASSES):
            of_priors = np.sum(chunk.prior_weight * (best.values - chunk.prior_mean) ** 2, axis=1)
            variance = (best.chi_squared - of_priors) / np.maximum(chunk.degrees_of_freedom, 1)
            chunk = chunk._replace(prior_weight=weight * np.nan_to_num(variance, posinf=0)[:, None])
            best = resume(chunk.max_iterations > 0, best.values)

    values = gather(lambda p, fit: canonical_values(p.plan, fit, p.channels), split(best))
    moved = best.converged & np.any(np.abs(values - best.values) > 1e-7, axis=1)
    if moved.any():  # the covariance belongs to the parameters, so it has to follow them
        other = resume(moved, values)
        same = other.converged & (other.chi_squared <= best.chi_squared * 1.001 + 1e-3)
        best = _select(moved & same, other, best)
    fits = [_unpadded(fit, piece.problem) for fit, piece in zip(split(best), pieces)]
    return [_select(changed, new, old) for new, (old, changed) in zip(fits, earlier)] or fits


def in_doubt(problem: Problem, fit: Fit) -> np.ndarray:
    """Whether a fit could be in a false minimum.

    A false minimum leaves a fair part of a pulsar's turning polarization unexplained. Fits without
    a pulsar are so cheap that they always try every start.
    """
    if not problem.tracks:
        return np.ones(len(fit.values), bool)
    linear = np.zeros(len(fit.values))
    for track, found in zip(problem.tracks, fit.tracks):
        whitening = track.whitening
        if track.weights is not None:
            whitening = whitening * track.weights.mean(-1, keepdims=True)
        design = found.flux[..., None, None] * whitening @ found.paths[..., 1:3]
        power = np.einsum("cnij,cj->cn", design**2, np.sum(found.states[:, 1:3] ** 2, axis=-1))
        total = power.sum(1)
        mean = np.einsum("cn,cnk->ck", power, track.setting.projection[..., 2, 1:3])
        steady = np.sum(mean**2, axis=1) / np.where(total > 0, total, 1)
        linear += total - steady * (track.template is None)
    expected = np.maximum(problem.degrees_of_freedom, 1)
    allowed = 1.03 * expected + 4 * np.sqrt(2 * expected) + 0.03 * linear
    return ~(fit.converged & (fit.chi_squared < allowed))


def _select(condition: np.ndarray, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: np.where(condition, a.T, b.T).T, first, second)


def _unpadded(fit: Fit, problem: Problem) -> Fit:
    def cut(found: TrackFit, track: Track) -> TrackFit:
        rows = slice(track.flux.shape[1])
        flux, paths, chi_squared = (
            x[:, rows] for x in (found.flux, found.paths, found.chi_squared)
        )
        return TrackFit(flux, found.states, paths, chi_squared, found.d_paths[:, :, rows])

    rows = slice(problem.levels.data.shape[1])
    levels = LevelsFit(fit.levels.model[:, rows], fit.levels.jacobian[:, :, rows])
    return fit._replace(levels=levels, tracks=tuple(map(cut, fit.tracks, problem.tracks)))
