"""The `Problem` that a plan makes of some of its channels."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxpolcal.fitting.plan import Plan
from jaxpolcal.model.measurements import Levels, Setting, Track
from jaxpolcal.observing.noise import ignoring
from jaxpolcal.solution.drift import variation_basis
from jaxpolcal.solver.problem import Problem

_MAX_ITERATIONS = 60  # a sound channel takes under ten, and a faint one in a curved valley forty


class Counts(NamedTuple):
    measured: Int[np.ndarray, " channels"]  # values
    free: Int[np.ndarray, " channels"]  # parameters fitted to them

    @property
    def degrees_of_freedom(self) -> Int[np.ndarray, " channels"]:
        return self.measured - self.free


def pose(plan: Plan, channels: slice, read: Sequence[Track] | None = None) -> Problem:
    """Reads the channels, unless their tracks have been `read`. `start` is left at zero."""
    count = len(plan.run.frequency[channels])
    levels = _levels(plan, channels, count)
    read = read or [source.track(channels) for source in plan.run.tracks]
    tracks = tuple(_track(plan, k, track) for k, track in enumerate(read))
    problem = Problem(
        start=np.zeros((count, len(plan.names))),
        directions=plan.directions * plan.observed(levels)[:, None],
        reference=_reference(tracks[0].setting if tracks else levels.setting),
        levels=levels,
        tracks=tracks,
        prior_mean=plan.prior_mean[channels],
        prior_weight=plan.prior_weight[channels],
        degrees_of_freedom=None,
        max_iterations=np.full(count, _MAX_ITERATIONS),
    )
    return problem._replace(degrees_of_freedom=counts(problem).degrees_of_freedom)


def _levels(plan: Plan, channels: slice, count: int) -> Levels:
    levels = jax.tree.map(
        lambda x: x[channels] if np.ndim(x) else np.full(count, x), plan.run.levels
    )
    setting = _with_basis(plan, levels.setting, levels)
    if plan.options.flux == "invariant":  # normalized rows know nothing of a drift in gain
        setting.basis[levels.fit_flux, 0] = 0
    whitening = levels.whitening
    if plan.feed and plan.feed.diode is not None and not plan.run.angles:
        # As in pac -S, a change in the diode's coherence is not allowed to move the gains.
        whitening = ignoring(whitening, levels.data * [0, 0, 1, 1])
    fit_flux = levels.fit_flux & (plan.options.flux == "fitted")
    return levels._replace(setting=setting, whitening=whitening, fit_flux=fit_flux)


def _track(plan: Plan, index: int, track: Track) -> Track:
    fitted, count = plan.options.flux == "fitted", len(track.flux)
    has_v = plan.run.tracks[index].name not in plan.assumptions.without_v
    fit_flux = track.fit_flux & fitted
    if track.template is not None and not plan.run.named("diode") and index == 0:
        # One flux is held, so that G takes up the mean.
        best = np.argmax(track.flux * np.linalg.norm(track.whitening, axis=(2, 3)), axis=1)
        fit_flux[range(count), best] = False
    return track._replace(
        setting=_with_basis(plan, track.setting),
        flux=track.flux if fitted else np.ones_like(track.flux),
        fit_flux=fit_flux,
        free=np.tile([1.0, 1.0, 1.0, has_v], (count, 1)),
    )


def _with_basis(plan: Plan, setting: Setting, levels: Levels | None = None) -> Setting:
    """Adds the drift to a setting. A flux calibrator has gains of its own in its place."""
    hours = setting.coordinates.time
    owner = np.full(hours.shape, -1) if levels is None else levels.own_gains
    candles = [k for k, source in enumerate(plan.run.sources) if source.kind == "candle"]
    parts = [variation_basis(plan.slots, hours) * (owner < 0)[..., None, None]]
    parts += [(owner == k)[..., None, None] * np.eye(3) for k in candles]
    bypass = None
    if plan.run.after_feed:
        bypass = np.zeros(hours.shape, bool) if levels is None else levels.mix[..., :1].any(-1)
    return setting._replace(basis=np.concatenate(parts, axis=-1), bypass=bypass)


def counts(problem: Problem) -> Counts:
    values = np.any(problem.levels.whitening, axis=3)
    measured = values.sum((1, 2)) + np.count_nonzero(problem.prior_weight, axis=1)
    free = np.any(problem.directions, axis=1).sum(1)
    free += np.sum(problem.levels.fit_flux & values.any(2), axis=1)
    for track in problem.tracks:
        usable = np.any(track.whitening, (2, 3)) & (track.states > 0)[:, None]
        if track.template is not None:
            measured += 4 * usable.sum(1) * track.states
            free += usable.sum(1) + np.sum(usable & track.fit_flux, axis=1)
        elif track.weights is None:
            measured += 4 * usable.sum(1) * track.states
            fluxes = np.sum(usable & track.fit_flux, axis=1)
            free += np.count_nonzero(track.free, axis=1) * track.states + fluxes
            free -= (fluxes > 0) & track.fit_flux.all(1)  # the states take up the fluxes' scale
        else:
            measured += np.count_nonzero(track.weights, axis=(1, 2, 3))
            free += np.count_nonzero(track.free, axis=1) * track.weights.any((1, 2)).sum(1)
    return Counts(measured, free)


def _reference(setting: Setting) -> Setting:
    """The response alone, at the epoch and at the pointing nearest to it."""
    nearest = np.argmin(np.nan_to_num(np.abs(setting.coordinates.time[0])))
    one = jax.tree.map(lambda x: x[:, nearest : nearest + 1], setting)
    return Setting(
        one.coordinates._replace(time=np.zeros(one.coordinates.time.shape)),
        np.broadcast_to(np.eye(4), one.projection.shape),
        np.zeros_like(one.basis),
        None if one.bypass is None else np.zeros_like(one.bypass),
    )
