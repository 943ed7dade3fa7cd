"""From a plan and its measurements to what the solver takes."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.rows import Rows
from jaxpolcal.model.chain import link_amplitudes, link_of
from jaxpolcal.model.measurements import Circumstances, Levels, Setting, Track
from jaxpolcal.model.names import BACKEND
from jaxpolcal.observing.noise import ignoring
from jaxpolcal.observing.reduction import Reduced
from jaxpolcal.observing.run import diode_rows
from jaxpolcal.solution.drift import variation_basis
from jaxpolcal.solver.problem import Common, Guess, Problem

Tree = TypeVar("Tree")

MAX_ITERATIONS = 60  # a sound channel takes under ten, and a faint one in a curved valley forty
TOLERANCE = 1e-5  # of χ²/ν: the next move would be 0.003σ


class Counts(NamedTuple):
    measured: Int[np.ndarray, " channels"]  # values
    free: Int[np.ndarray, " channels"]  # parameters of the channel's own that are fitted to them

    @property
    def degrees_of_freedom(self) -> Int[np.ndarray, " channels"]:
        return self.measured - self.free


def pose(plan: Plan, reduced: Sequence[Reduced]) -> Problem:
    run, levels = plan.run, _levels(plan)
    tracks = tuple(_track(plan, k, part.track) for k, part in enumerate(reduced))
    peers = np.zeros(levels.mix.swapaxes(1, 2).shape, bool)
    for k, source in enumerate(run.sources):
        peers[:, k] = diode_rows(levels) if source.kind == "diode" else levels.mix[..., k] > 0
    return Problem(
        reference=_reference(tracks[0].setting if tracks else levels.setting, len(run.frequency)),
        levels=levels,
        tracks=tracks,
        centre=np.full(len(run.frequency), run.frequency.mean()),
        peers=peers,
        wanders=np.array([[source.kind != "tracked" for source in run.sources]], bool),
    )


def _levels(plan: Plan) -> Levels:
    levels = plan.run.levels
    whitening, setting = levels.whitening, levels.setting
    stored_diode = plan.feed and plan.feed.diode is not None and not plan.run.angles
    if stored_diode or (plan.run.known and not plan.run.tracks):
        # As in pac -S, a change in the diode's coherence is not allowed to move the gains.
        whitening = ignoring(whitening, levels.data * [0, 0, 1, 1])
    if plan.run.after_feed:
        setting = setting._replace(bypass=levels.mix[..., :1].any(-1))
    return levels._replace(
        setting=setting,
        whitening=whitening,
        fit_flux=levels.fit_flux & (plan.options.flux == "fitted"),
        fractional=np.array([levels.fractional]),
    )


def _track(plan: Plan, index: int, track: Track) -> Track:
    fitted, setting = plan.options.flux == "fitted", track.setting
    has_v = plan.run.tracks[index].name not in plan.assumptions.without_v
    fit_flux = track.fit_flux & fitted
    if track.template is not None and not plan.run.named("diode") and index == 0:
        # One flux is held, so that G takes up the mean.
        best = np.argmax(track.flux * np.linalg.norm(track.whitening, axis=(2, 3)), axis=1)
        fit_flux[range(len(best)), best] = False
    if plan.run.after_feed:
        setting = setting._replace(bypass=np.zeros((1, fit_flux.shape[1]), bool))
    return track._replace(
        setting=setting,
        flux=track.flux if fitted else np.ones_like(track.flux),
        fit_flux=fit_flux,
        free=np.array([[1.0, 1.0, 1.0, has_v]]),
    )


def _reference(setting: Setting, channels: int) -> Circumstances:
    """The epoch, with the pointing nearest to it."""
    nearest = np.argmin(np.nan_to_num(np.abs(setting.coordinates.time[0])))
    at = Circumstances(*(np.broadcast_to(x[:, nearest], channels) for x in setting.coordinates))
    return at._replace(time=np.zeros(channels))


def all_coordinates(problem: Problem) -> Circumstances:
    """Those (channels, rows) of every observation."""
    channels = len(problem.centre)
    parts = zip(*(part.setting.coordinates for part in problem.parts))
    return Circumstances(
        *(np.hstack([np.broadcast_to(x, (channels, x.shape[1])) for x in part]) for part in parts)
    )


def link_amplitude(
    problem: Problem, common: Common, link: str
) -> Float[np.ndarray, "channels rows"]:
    """The sum of the terms that share one link, of those that depend only on frequency."""
    at, origin = (
        Circumstances(*(x[:, None] for x in y)) for y in (problem.reference, problem.origin)
    )
    terms = {name: x for name, x in common.amplitudes.items() if link_of(name) == link}
    return link_amplitudes(terms, at, origin).get(link, 0) + np.zeros(
        (len(problem.centre), len(common.leeway))
    )


def basis_of(plan: Plan, rows: Rows) -> Float[np.ndarray, "variations 3 rows"]:
    """The drift, and a flux calibrator's own gains in its place."""
    drift = variation_basis(plan.slots, rows.times).T * rows.drifting
    if plan.options.flux == "invariant":  # normalized rows know nothing of a drift in gain
        drift[:, BACKEND.index("gain"), rows.sky] = 0
    owner = np.full(len(rows.times), -1)
    owner[rows.track < 0] = plan.run.levels.own_gains[0]
    candles = [k for k, source in enumerate(plan.run.sources) if source.kind == "candle"]
    return np.concatenate([drift, *(np.eye(3)[..., None] * (owner == k) for k in candles)])


def first_common(plan: Plan, rows: Rows) -> Common:
    count = len(rows.times)
    return Common(
        directions=plan.directions,
        basis=basis_of(plan, rows),
        amplitudes={},
        leeway=np.ones(count),
        errors_known=np.bool_(plan.run.errors_known),
        tolerance=np.float64(TOLERANCE),
        chain=plan.chain,
    )


def first_fluxes(problem: Problem) -> Float[np.ndarray, "channels rows"]:
    return np.hstack([np.ones(problem.levels.fit_flux.shape), *(t.flux for t in problem.tracks)])


def first_guess(
    plan: Plan,
    problem: Problem,
    values: Float[np.ndarray, "channels p"],
    active: Bool[np.ndarray, " channels"],
) -> Guess:
    """A guess in which every free parameter is the channel's own, and nothing is rejected."""
    flux = first_fluxes(problem)
    own = plan.directions.any(0) & plan.observed
    return Guess(
        values=values,
        flux=flux,
        weight=np.ones(flux.shape),
        own=own,
        prior_mean=plan.prior_mean,
        prior_weight=plan.prior_weight,
        degrees_of_freedom=counts(plan, problem, own, np.ones(flux.shape, bool)).degrees_of_freedom,
        max_iterations=MAX_ITERATIONS * active,
        reweigh=np.zeros(len(values), bool),
        trusted=active & ~plan.suspect,
    )


def row_values(problem: Problem) -> Int[np.ndarray, "channels rows"]:
    """How many values each observation measures; 0 where it is flagged."""
    parts = [np.any(problem.levels.whitening, axis=3).sum(2)]
    for track in problem.tracks:
        if track.weights is not None:
            parts.append(np.count_nonzero(track.weights, axis=(2, 3)))
            continue
        states = np.full(1, track.data.shape[-1]) + (track.outside.values if track.outside else 0)
        parts.append(4 * states[:, None] * np.any(track.whitening, (2, 3)))
    return np.hstack(parts)


def counts(
    plan: Plan,
    problem: Problem,
    own: Bool[np.ndarray, "channels p"],
    kept: Bool[np.ndarray, "channels rows"],
) -> Counts:
    """A spare that is in use has a prior of the band's making, and the two cancel in the count."""
    values = row_values(problem) * kept
    measured = values.sum(1) + np.count_nonzero(plan.prior_weight * ~plan.in_common, axis=1)
    fluxes = np.hstack([term.fit_flux for term in problem.parts]) & (values > 0)
    free = np.sum(own & ~plan.spare, axis=1) + fluxes[:, problem.slices[0]].sum(1)
    for track, rows in zip(problem.tracks, problem.slices[1:]):
        stokes, fitted = np.count_nonzero(track.free), fluxes[:, rows].sum(1)
        if track.template is not None:
            free += fitted + np.count_nonzero(values[:, rows], axis=1)  # and a lag in each
        elif track.weights is not None:
            free += stokes * track.weights.any((1, 2)).sum(1)
        else:
            free += stokes * track.states + fitted + (track.outside.fitted if track.outside else 0)
            free -= (fitted > 0) & track.fit_flux.all(1)  # the states take up the fluxes' scale
    return Counts(measured, free)


def some_channels(tree: Tree, channels: np.ndarray | slice, count: int) -> Tree:
    """Those of `count` channels, out of arrays that have either them all or one for all."""
    return jax.tree.map(lambda x: x[channels] if len(x) == count else x, tree)
