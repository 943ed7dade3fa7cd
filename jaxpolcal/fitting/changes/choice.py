"""One move of what the band shares: chooses the model of time, and goes to its best values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpolcal.arrays import or_one, telling, wrap_phase
from jaxpolcal.fitting.attempt import Attempt, Start
from jaxpolcal.fitting.changes import diode, lags, noise
from jaxpolcal.fitting.changes.models import best_model, drift_of
from jaxpolcal.fitting.courses import Term, effects_of
from jaxpolcal.fitting.drift import chosen_variations
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.posing import basis_of
from jaxpolcal.solution.drift import Variation
from jaxpolcal.solver.band import Band
from jaxpolcal.solver.problem import Effect
from jaxpolcal.solver.quadratic import Quadratic

_ROUNDING = 1e-11  # of an observation's information, added so that nothing is exactly free
# Channels get coefficients of their own if they would gain this χ² each, and this many σ in all.
_DISAGREEING, _SURELY = 1.5, 6
_FARTHEST = 0.3  # that a channel moves beyond the others, for which it is still nearly linear
_HALF_TURN_MARGIN = 1.0  # radians; a jump of about 90° must not go back and forth
_FREE = 0.2  # radians: how far a free course is expected to move, which damps what is degenerate


class Move(NamedTuple):
    start: Start
    gain: float  # of χ² for each channel, over the scatter, as far as the problem is linear
    largest: float  # radians: the most that an observation's γ, φ or rotation moves
    new_model: bool
    scatter: Float[np.ndarray, " effects"]  # that it allowed for


def choose(attempt: Attempt, least_scatter: np.ndarray | float) -> Move:
    plan, courses, band = attempt.plan, attempt.courses, attempt.band_for(attempt.curves)
    present, lagging = attempt.effects, lags.lagging(attempt)
    evidence = _from_nothing(attempt, band)
    of_lags = lags.lag_terms(attempt, lagging)
    searched = courses.given(evidence, of_lags, *Effect) if of_lags else evidence
    scatter = np.maximum(noise.scatter(attempt), least_scatter)

    model = best_model(attempt, searched, scatter)
    drifting = drift_of(attempt, model.changes)
    others = [*model.sky.terms, *of_lags, *diode.own_terms(attempt.data.rows, model.loose)]
    coefficients, _ = courses.solve(evidence, [*drifting, *others])
    effects = effects_of([*drifting, *others], coefficients, len(lagging))

    start, gain = _moved(attempt, band, effects - present)
    gain /= scatter[Effect.DIFFERENTIAL_PHASE] * max(attempt.channels.trusted.sum(), 1)
    same = (model.changes, model.sky.parts, model.loose) == (
        plan.changes,
        attempt.sky.parts,
        attempt.loose,
    )
    # Channels disagree for many reasons until what they share is nearly right.
    own = _disagreeing(attempt) if same and gain < 1 else frozenset()
    changes = replace(model.changes, own=model.changes.own | own)

    variations = chosen_variations(plan.run, plan.options, model.changes)
    drift = {variation.name: float(value[0]) for variation, value in zip(variations, coefficients)}
    # The drift now has its own parameters.
    effects = effects_of(others, coefficients[len(drifting) :], len(lagging))
    unwound = _unwind(attempt, variations, drift, effects)
    effects[Effect.LAG] += lags.between_courses(attempt, lagging)
    start = with_plan(start, plan.with_changes(changes), drift)
    start = start.changed(effects=effects, sky=model.sky, lagging=lagging, loose=model.loose)
    return Move(
        start=start,
        gain=gain,
        largest=_largest(attempt, start.effects - present),
        new_model=unwound or not same or bool(own) or any(lagging != attempt.lagging),
        scatter=scatter,
    )


def _unwind(
    attempt: Attempt, variations: Sequence[Variation], drift: dict[str, float], effects: np.ndarray
) -> bool:
    """Takes half turns, which change nothing, out of steps in φ and out of the flat rotation. Says
    whether there were any."""
    steps = [x.name for x in variations if x.parameter == "differential_phase" and not x.power]
    wound = [name for name in steps if abs(drift[name]) > np.pi - _HALF_TURN_MARGIN]
    drift.update({name: float(wrap_phase(np.array(drift[name]))) for name in wound})
    rows, flat = attempt.data.rows, effects[Effect.FLAT_ROTATION]
    index = np.flatnonzero(rows.sky)[np.argsort(rows.times[rows.sky], kind="stable")]
    # A rejected observation lies half way through a half turn, and would hide it.
    clear = index[telling(attempt.information[Effect.FLAT_ROTATION, index])]
    if jumps := np.any(np.abs(np.diff(flat[clear])) > np.pi - _HALF_TURN_MARGIN):
        steady = np.unwrap(flat[clear], np.pi - _HALF_TURN_MARGIN, period=np.pi)
        flat[index] = np.interp(rows.times[index], rows.times[clear], steady)
    return bool(wound or jumps)


def free_move(attempt: Attempt, effects: Sequence[Effect]) -> Start:
    """A move in which each observation has its own value of those effects."""
    courses, band = attempt.courses, attempt.band_for(attempt.curves)
    terms = [Term(effect, courses.matrices[effect], _FREE**-2) for effect in effects]
    move = effects_of(terms, courses.solve(band.of_courses, terms)[0], attempt.effects.shape[1])
    start, _ = _moved(attempt, band, move)
    return start.changed(effects=attempt.common.effects + move)


def _from_nothing(attempt: Attempt, band: Band) -> Quadratic:
    """The evidence on the courses themselves, and not on a move from where they are."""
    courses = attempt.courses
    own = np.concatenate(
        [x @ matrix**2 for x, matrix in zip(attempt.information, courses.matrices)]
    )
    descent, curvature = band.of_courses.with_prior(_ROUNDING * own)
    return Quadratic(descent + curvature @ courses.coordinates(attempt.effects), curvature)


def _disagreeing(attempt: Attempt) -> frozenset[str]:
    """The parameters whose drift is not the same in every channel."""
    columns, others = attempt.drift_columns, attempt.channels.trusted.sum() - 1
    if not columns or others < 1:
        return frozenset()
    gains = attempt.band_for(attempt.curves.with_constants(columns)).disagreement()[columns]
    limit = max(_DISAGREEING, 1 + _SURELY * np.sqrt(2 / others))
    limit *= max(_typical_misfit(attempt), 1)
    return frozenset(
        x.parameter for x, gain in zip(attempt.plan.shared_drift, gains) if gain > limit
    )


def _typical_misfit(attempt: Attempt) -> float:
    """χ² for each value within the pulse's shapes, after the weights."""
    rows, trusted = attempt.data.rows.track >= 0, attempt.channels.trusted
    fit = attempt.fit
    weighted = (fit.inner * fit.weight / or_one(fit.inner_values))[trusted][:, rows]
    return float(np.median(weighted)) if weighted.size else 1.0


def _moved(
    attempt: Attempt, band: Band, effects: Float[np.ndarray, "effects rows"]
) -> tuple[Start, float]:
    """The channels' values after that move in the effects, and the χ² between there and here."""
    move = attempt.courses.coordinates(effects)
    channels, curve = band.moves(move)
    gain = move @ band.of_courses.curvature @ move + band.gain_of_curves(attempt.curve)
    # A channel that hardly knows its response could be sent anywhere.
    trusted = attempt.channels.trusted
    usual = np.median(channels[trusted], axis=0) if trusted.any() else 0
    apart = channels - usual
    far = np.max(np.abs(apart) / np.maximum(np.abs(attempt.channels.values), 1), axis=1)
    channels = usual + apart * np.minimum(_FARTHEST / or_one(far), 1)[:, None]
    values = attempt.guess.values + channels @ attempt.common.directions.T
    return attempt.changed(values=values, curve=curve), float(gain)


def _largest(attempt: Attempt, move: np.ndarray) -> float:
    seen = attempt.data.rows.seen
    return max(
        (np.ptp(row[where]) for row, where in zip(move[: Effect.LAG], seen) if where.any()),
        default=0.0,
    )


def with_plan(start: Start, plan: Plan, drift: dict[str, float]) -> Start:
    """The same start for a plan with other drift. `drift` has the shared coefficients."""
    old = start.plan
    kept = [name for name in plan.names if name in old.names and name not in drift]
    into, out_of = plan.index(kept), old.index(kept)

    def carried(array: np.ndarray) -> np.ndarray:
        result = np.zeros((*array.shape[:-1], len(plan.names)), array.dtype)
        result[..., into] = array[..., out_of]
        return result

    values, own = carried(start.guess.values), carried(start.guess.own)
    values[:, plan.index(list(drift))] = list(drift.values())
    shared = [variation.name for variation in plan.shared_drift]
    own[:, plan.index([name for name in drift if name not in shared])] = True
    curves = start.curves._replace(
        owner=np.array(plan.index([old.names[k] for k in start.curves.owner]), int),
        centre=carried(start.curves.centre),
        stiffness=carried(start.curves.stiffness),
    )
    return start.changed(
        plan=plan,
        values=values,
        own=own,
        prior_mean=carried(start.guess.prior_mean),
        prior_weight=carried(start.guess.prior_weight),
        directions=plan.directions,
        basis=basis_of(plan, start.data.rows),
        curves=curves,
        curve=carried(start.curve),
    )


def with_fresh_courses(attempt: Attempt) -> Start:
    """A long track's courses have steps where its latest fit seems to have them."""
    estimate = attempt.effects + attempt.evidence.descent / or_one(attempt.information)
    return attempt.with_courses(estimate, attempt.information)
