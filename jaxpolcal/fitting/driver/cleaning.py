"""Fits a chunk again and again, until the weights that its residuals call for settle."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolcal.fitting.driver.local import Rows, level_rows, track_rows
from jaxpolcal.fitting.driver.pooled import Evidence, evidence
from jaxpolcal.fitting.driver.robust import (
    extra_variance,
    first_weights,
    level_weights,
    track_weights,
)
from jaxpolcal.fitting.driver.search import Padding, Piece, in_doubt, search
from jaxpolcal.fitting.posing import counts
from jaxpolcal.observing.run import diode_rows
from jaxpolcal.solver.problem import Fit, Problem

_MAX_ROUNDS = 6
_SETTLED = 1.3  # the factor within which no weight changes


class Cleaned(NamedTuple):
    """Its χ² and degrees of freedom are for the original weights, less what was rejected."""

    problem: Problem
    fit: Fit
    weights: list[np.ndarray]  # (channels, n) for the levels, then each track
    rows: list[Rows]  # likewise; none for the paper's normalized data
    weighted_fit: Fit  # as the solver left it


def clean(pieces: Sequence[Piece], padding: Padding) -> list[Cleaned]:
    reject = pieces[0].plan.options.reject
    weights = [
        [
            np.ones(piece.problem.levels.fit_flux.shape),
            *(first_weights(t) if reject else np.ones(t.flux.shape) for t in piece.problem.tracks),
        ]
        for piece in pieces
    ]
    # `in_doubt` takes a burst's χ² for a false minimum, so other starts wait for the reweighting.
    patient = reject and bool(pieces[0].problem.tracks)
    fits = search(list(map(_weighted, pieces, weights)), padding, retry=not patient)
    results = _reweighted(pieces, padding, fits, weights)
    doubts = [
        in_doubt(_weighted(piece, _hard(r.weights)).problem, r.fit)
        & np.isfinite(r.fit.chi_squared)
        & ~piece.plan.suspect[piece.channels]
        for piece, r in zip(pieces, results)
        if patient
    ]
    if not any(doubt.any() for doubt in doubts):
        return results
    # Weights below 1 would hide a false minimum.
    weights = [
        [np.where(doubt[:, None], w > 0, w) for w in r.weights] for r, doubt in zip(results, doubts)
    ]
    earlier = [(r.weighted_fit, doubt) for r, doubt in zip(results, doubts)]
    return _reweighted(
        pieces, padding, search(list(map(_weighted, pieces, weights)), padding, earlier), weights
    )


def _reweighted(
    pieces: Sequence[Piece], padding: Padding, fits: list[Fit], weights: list[list[np.ndarray]]
) -> list[Cleaned]:
    rows = list(map(_rows, pieces, fits, weights))
    for _ in range(_MAX_ROUNDS if pieces[0].plan.options.reject else 0):
        updates = list(map(_update, pieces, fits, rows, weights))
        if not any(changed.any() for _, changed in updates):
            break
        weights = [new for new, _ in updates]
        earlier = [(fit, changed) for fit, (_, changed) in zip(fits, updates)]
        fits = search(list(map(_weighted, pieces, weights)), padding, earlier, not fits[0].tracks)
        rows = list(map(_rows, pieces, fits, weights))
    return list(map(_finished, pieces, fits, weights, rows))


def _hard(weights: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [1.0 * (weight > 0) for weight in weights]


def _weighted(piece: Piece, weights: Sequence[np.ndarray]) -> Piece:
    if all(np.all(weight == 1) for weight in weights):
        return piece
    problem = piece.problem
    first, *others = (np.sqrt(weight)[..., None, None] for weight in weights)
    problem = problem._replace(
        levels=problem.levels._replace(whitening=problem.levels.whitening * first),
        tracks=tuple(
            track._replace(
                data=track.data * root.astype(track.data.dtype),
                whitening=track.whitening * root,
                weights=None if track.weights is None else track.weights * root,
            )
            for track, root in zip(problem.tracks, others)
        ),
    )
    return piece._replace(
        problem=problem._replace(degrees_of_freedom=counts(problem).degrees_of_freedom)
    )


def _rows(piece: Piece, fit: Fit, weights: Sequence[np.ndarray]) -> list[Rows]:
    problem = piece.problem
    if any(track.weights is not None for track in problem.tracks):
        return []
    with np.errstate(all="ignore"):  # flagged channels hold zeros
        levels = level_rows(problem.levels, fit.levels, weights[0])
        return [levels, *map(track_rows, problem.tracks, fit.tracks)]


def _update(
    piece: Piece, fit: Fit, rows: Sequence[Rows], weights: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """New weights, and the channels in which they differ enough for another fit."""
    run, levels = piece.plan.run, piece.problem.levels
    new = [np.ones(weights[0].shape), *map(track_weights, rows[1:], weights[1:])]
    sensitivity = np.nan_to_num(fit.sensitivity)
    for k, source in enumerate(run.sources):
        if source.kind != "candle":  # which has too few rows to tell good from bad
            member = diode_rows(levels) if source.kind == "diode" else levels.mix[..., k] > 0
            outlier, scatter = level_weights(
                rows[0], weights[0], sensitivity, member, run.errors_known
            )
            # Gains wander more than a strong diode's tiny errors allow. A table's are the user's.
            new[0] = np.where(member, ~outlier / (scatter if source.kind == "diode" else 1), new[0])
    moved = [np.any((a > _SETTLED * b) | (b > _SETTLED * a), axis=1) for a, b in zip(new, weights)]
    changed = (
        np.any(moved, axis=0) & np.isfinite(fit.chi_squared) & ~piece.plan.suspect[piece.channels]
    )
    return [np.where(changed[:, None], *pair) for pair in zip(new, weights)], changed


def _finished(piece: Piece, fit: Fit, weights: list[np.ndarray], rows: list[Rows]) -> Cleaned:
    if not piece.plan.options.reject:
        return Cleaned(_weighted(piece, weights).problem, fit, weights, rows, fit)
    sensitivity = np.nan_to_num(fit.sensitivity)
    extra = sum(extra_variance(*pair, sensitivity) for pair in zip(rows[1:], weights[1:]))
    restored = sum(np.sum(((w > 0) - w) * r.chi_squared, axis=1) for r, w in zip(rows, weights))
    final = fit._replace(
        covariance=fit.sensitivity @ (fit.curvature + extra) @ fit.sensitivity,
        chi_squared=fit.chi_squared + restored,
        tracks=tuple(
            found._replace(flux=np.where(w == 1, found.flux, r.flux), chi_squared=r.chi_squared)
            for found, r, w in zip(fit.tracks, rows[1:], weights[1:])
        ),
    )
    freedom = _weighted(piece, _hard(weights)).problem.degrees_of_freedom
    return Cleaned(piece.problem._replace(degrees_of_freedom=freedom), final, weights, rows, fit)


def drift_evidence(piece: Piece, cleaned: Cleaned, solved: np.ndarray) -> Evidence:
    plan, (problem, fit, weights, rows, _) = piece.plan, cleaned
    first, count = len(plan.response.names), problem.reference.basis.shape[-1]
    values = np.where(solved[:, None], fit.values, 0)[:, first : first + count]
    settings = [problem.levels.setting, *(track.setting for track in problem.tracks)]
    fitted = [np.einsum("cnij,cj->cni", setting.basis, values) for setting in settings]
    for offsets in fitted:
        offsets[..., 0] = np.log(np.maximum(1 + offsets[..., 0], 1e-3))
    # A diode observation that strays in every channel is evidence, and is not rejected here.
    strays = np.nan_to_num(rows[0].chi_squared)
    usual = np.median(strays[solved], axis=0) if solved.any() else 0
    weights = [1.0 * (strays < 10 * np.maximum(usual, 4)), *weights[1:]]
    if not plan.options.reject:  # bursts that are left in the fit are still no sign of drift
        weights[1:] = map(track_weights, rows[1:], weights[1:])
    others = np.delete(problem.directions, np.s_[first : first + len(plan.slots)], axis=2)
    kept = [Rows(*(np.where(solved, x.T, 0).T for x in r)) if not solved.all() else r for r in rows]
    return evidence(
        kept, [w * solved[:, None] for w in weights], fitted, others[..., others.any((0, 1))]
    )
