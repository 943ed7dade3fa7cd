"""First estimates of φ and of the sky's rotation, found without linearizing.

The fit can follow a change of up to about 30°. For larger ones, each observation's polarization is
turned onto the others', over every φ and every rotation, behind an ideal feed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.posing import some_channels
from jaxpolcal.fitting.starts import backend_at
from jaxpolcal.fitting.winding import unwrapped
from jaxpolcal.formats.receiver import Receiver
from jaxpolcal.model.algebra import mueller
from jaxpolcal.model.chain import factor
from jaxpolcal.model.decompositions import amplifiers
from jaxpolcal.observing.noise import colouring
from jaxpolcal.observing.settings import projection

_ROTATIONS = "flat_rotation", "ionosphere"
_LOST = 0.2  # radians of misfit in an observation, beyond which the fit may not find its way
_NOISE = 2  # times the χ² that noise would give, to be allowed first
_MOST_CELLS = 8192  # channels are sampled to this many cells, which is ample for two angles
_ANGLES = np.radians(np.arange(-540, 540, 4))  # three turns each way: 17 rad/m² at 400 MHz
_TRAVEL = 0.01  # of an observation's power for each radian moved, which settles what is ambiguous
_DETOUR = 0.002  # the same, of a whole path's score
_ROUNDS = 3  # of turning and stacking
_ANCHORS = 2  # observations that are tried as the first reference
_NEAR_DIODE = 0.3  # hours, within which the diode still gives an observation's φ
_LEFT_BY_WINDING = 0.1  # of a rotation's variance
_LOUDEST = 3  # times the median cell's size, beyond which a cell, perhaps a burst, has no more say


class _Cells(NamedTuple):
    """Q, U and V of one track behind an ideal feed, each weighted by its flux over its variance."""

    vectors: Float[np.ndarray, "channels n 3 m"]  # in receptor order
    frames: Float[np.ndarray, "channels n 3 3"]  # from the source to the receptors, as predicted
    sizes: Float[np.ndarray, "channels n"]


class _Path(NamedTuple):
    score: float
    phase: Float[np.ndarray, " n"]
    rotation: Float[np.ndarray, " n"]
    clarity: Float[np.ndarray, " n"]  # each observation's share of the score


def is_lost(attempt: Attempt) -> bool:
    """Whether some observation misfits in most channels as only a large turn would make it."""
    rows, fit, good = attempt.data.rows, attempt.fit, attempt.channels.trusted
    if not good.any() or not (attempt.plan.automatic or attempt.plan.rotating):
        return False
    tracked = rows.track >= 0
    turning = np.median(fit.turning[good][:, tracked], axis=0)
    excess = np.median((fit.inner - _NOISE * fit.inner_values)[good][:, tracked], axis=0)
    outside = fit.misfit - fit.inner - (attempt.data.values - fit.inner_values)
    of_shape = np.median(
        outside[good][:, tracked], axis=0
    )  # as of an impulse, which no turn explains
    return bool(np.any(excess > np.maximum(_LOST**2 * turning, of_shape)))


def trace(attempt: Attempt) -> dict[str, Float[np.ndarray, " rows"]]:
    """The amplitudes of φ, and of the flat rotation or the ionosphere, whichever does better."""
    plan, rows, problem = attempt.plan, attempt.data.rows, attempt.data.problem
    backend = backend_at(plan, attempt.fit, problem, attempt.common, attempt.guess)
    phase, clarity = attempt.amplitude("differential_phase").copy(), 1.0 * rows.diode
    # The radians that a unit of each term gives in each channel.
    factors = {x: factor(x, problem.reference, problem.origin) for x in _ROTATIONS}
    factors = {name: x for name, x in factors.items() if x.all()}
    rotations = {name: np.zeros(len(phase)) for name in factors}
    good = np.flatnonzero(attempt.channels.trusted)
    # With circular feeds φ is itself a rotation, so the diode's is kept.
    with_phase = plan.automatic and not (plan.run.receiver.circular and plan.rotating)
    for k in range(len(plan.run.tracks)):
        own = rows.track == k
        channels = good[:: 1 + len(good) * own.sum() // _MOST_CELLS]
        cells = _cells(attempt, k, channels, backend[channels][:, own])
        strength = cells.sizes.sum(0)
        if rows.diode.any():
            since = rows.times[own, None] - rows.times[rows.diode]
            strength *= np.exp(-np.where(since > 0, since, -2 * since).min(1) / _NEAR_DIODE)
        paths = [
            (_follow(cells, anchor, x[channels] / x.mean() * plan.rotating, with_phase), name)
            for anchor in np.argsort(-strength)[:_ANCHORS]
            for name, x in factors.items()
        ]
        path, name = max(paths, key=lambda item: item[0].score)
        if plan.automatic and not with_phase and rows.diode.any():
            turns = _whole_turns(rows.times[own], path.rotation, np.sort(rows.times[rows.diode]))
            path = path._replace(
                phase=plan.run.receiver.hand * turns, rotation=path.rotation - turns
            )
        rotations[name][own] = (path.rotation - path.rotation.mean()) / factors[name].mean()
        phase[own] += path.phase
        clarity[own] = path.clarity / or_one(np.quantile(path.clarity, 0.9))
    times = rows.times[rows.drifting]
    steady = unwrapped(times, phase[rows.drifting], clarity[rows.drifting])
    phase[rows.drifting] = steady - steady[np.abs(times).argmin()]
    return ({"differential_phase": phase} if plan.automatic else {}) | (
        rotations if plan.rotating else {}
    )


def _whole_turns(times: np.ndarray, rotation: np.ndarray, diode: np.ndarray) -> np.ndarray:
    """The part of a rotation that is φ winding by whole periods between the diode's scans, which
    the diode cannot see. It is zero unless it is most of that rotation."""
    order = np.argsort(times)
    at_diode = np.interp(diode, times[order], rotation[order])
    turns = np.interp(times, diode, np.pi * np.rint((at_diode - at_diode[0]) / np.pi))
    return turns * (np.var(rotation - turns) < _LEFT_BY_WINDING * np.var(rotation))


def _cells(attempt: Attempt, index: int, channels: np.ndarray, backend: np.ndarray) -> _Cells:
    data = attempt.data
    track = some_channels(data.problem.tracks[index], channels, len(data.status))
    fitted = np.arange(track.data.shape[-1]) < track.states[:, None]
    colour = np.nan_to_num(colouring(track.whitening.astype(float)))
    to_ideal = np.linalg.inv(mueller(amplifiers(backend))) @ colour
    stokes = to_ideal @ (track.data * fitted[:, None, None])
    flux = np.maximum(data.reduced[index].track.flux[channels], 0)
    variance = np.sum(to_ideal**2, (2, 3))
    weight = flux * data.reduced[index].weight[channels] ** 2 / or_one(variance)
    sizes = weight * np.sum(stokes[:, :, 0] ** 2, axis=-1)
    # Of the cells that have the pulse, and not of its nulls.
    typical = np.quantile(sizes, 0.9)
    say = np.minimum(_LOUDEST * typical / or_one(sizes), 1)
    return _Cells(
        stokes[:, :, 1:] * np.sqrt(weight * say)[..., None, None],
        projection(track.setting)[..., 1:, 1:],
        sizes * say,
    )


def _about_first_axis(phase: np.ndarray) -> Float[np.ndarray, "*n 3 3"]:
    return mueller(amplifiers(np.stack([np.ones_like(phase), 0 * phase, phase], -1)))[..., 1:, 1:]


def _about_v(angle: np.ndarray) -> Float[np.ndarray, "*n 3 3"]:
    return Receiver().projection(angle)[..., 1:, 1:]


def _harmonics(matrices: Float[np.ndarray, "3 3 3"]) -> Float[np.ndarray, "3 3 3"]:
    """A rotation's constant, cosine and sine parts, from its values at 0°, 45° and 90°."""
    constant = (matrices[0] + matrices[2]) / 2
    return np.stack([constant, matrices[0] - constant, matrices[1] - constant])


def _follow(
    cells: _Cells, anchor: int, scale: Float[np.ndarray, " channels"], with_phase: bool
) -> _Path:
    """Turns every observation onto the anchor, and then onto the stack of them all."""
    quarter = np.radians([0, 45, 90])
    of_phase, of_rotation = _harmonics(_about_first_axis(quarter)), _harmonics(_about_v(quarter))
    twice = 2 * scale[:, None] * _ANGLES
    waves = np.stack([np.ones_like(twice), np.cos(twice), np.sin(twice)], axis=1)
    sky = cells.frames[:, :, None] @ of_rotation
    unturned = cells.frames.swapaxes(2, 3) @ cells.vectors
    source, own = unturned[:, anchor, None], 0
    for _ in range(_ROUNDS):
        # An observation's own noise is left out of its reference.
        moments = cells.vectors @ (source - own).swapaxes(2, 3)
        table = np.einsum("aki,cnkj,cnbij->nacb", of_phase, moments, sky, optimize=True)
        constant, cosine, sine = np.tensordot(table, waves, 2).swapaxes(0, 1)
        if not with_phase:
            sine = np.zeros_like(sine)
        scores = constant + (np.hypot(cosine, sine) if with_phase else cosine)
        best, every = _smoothest(scores), np.arange(len(scores))
        phase = with_phase * np.arctan2(sine[every, best], cosine[every, best]) / 2
        paths = _about_first_axis(phase) @ cells.frames @ _about_v(scale[:, None] * _ANGLES[best])
        own = paths.swapaxes(2, 3) @ cells.vectors * np.sqrt(cells.sizes)[..., None, None]
        own /= np.sqrt(or_one(cells.sizes.sum(1)))[:, None, None, None]
        source = own.sum(1, keepdims=True)
    clarity = np.maximum(scores[every, best], 0)
    # The mirror image of a path scores as well, with a source that turns against the feed.
    travel = np.abs(np.diff(_ANGLES[best])) @ (clarity[1:] / or_one(clarity.max()))
    return _Path(float(np.sum(source**2) * (1 - _DETOUR * travel)), phase, _ANGLES[best], clarity)


def _smoothest(scores: Float[np.ndarray, "n angles"]) -> np.ndarray:
    """The angle of each observation, for the highest score less the cost of travel (Viterbi)."""
    cost = _TRAVEL * np.ptp(scores, axis=1).mean() + np.finfo(float).tiny
    travel = cost * np.abs(_ANGLES[:, None] - _ANGLES)
    total, came_from = scores[0] - cost * np.abs(_ANGLES), []
    for row in scores[1:]:
        arriving = total - travel
        came_from.append(arriving.argmax(1))
        total = row + arriving[np.arange(len(row)), came_from[-1]]
    path = [total.argmax()]
    for origins in reversed(came_from):
        path.append(origins[path[-1]])
    return np.array(path[::-1])
