"""Lags in pulse phase that are too small to be seen on total intensity alone."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.courses import Term
from jaxpolcal.observing.alignment import pulse_width
from jaxpolcal.observing.states import OfPulsar, States
from jaxpolcal.observing.template import Matched
from jaxpolcal.solution.statements import Finding, Statement, state
from jaxpolcal.solver.problem import Effect
from jaxpolcal.solver.quadratic import invert

# A sub-integration misses its predicted phase if it does so by this many σ, and by more than
# jitter could: a fraction of the pulse's width, or a multiple of the change between neighbours.
_MISALIGNED, _OF_WIDTH, _OF_JITTER = 10.0, 0.1, 8
# Of the width. The fit shifts a pulse to first order, so a larger lag is applied by reading again.
_LINEAR = 0.02
_WORTH_READING = 3  # σ
_BESIDE = np.array(
    [Effect.DIFFERENTIAL_GAIN, Effect.DIFFERENTIAL_PHASE, Effect.FLAT_ROTATION, Effect.LAG]
)


def _width(attempt: Attempt, track: int) -> float:
    intensity = attempt.data.reduced[track].intensity
    assert intensity is not None
    return pulse_width(intensity)


def _estimates(attempt: Attempt, rows: Bool[np.ndarray, " rows"]) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's lag and its weight, whatever else has changed in that observation."""
    information = attempt.evidence.information[np.ix_(_BESIDE, _BESIDE, np.flatnonzero(rows))]
    inverse = invert(np.moveaxis(information, -1, 0))[:, -1]
    further = np.sum(inverse * attempt.evidence.descent[_BESIDE][:, rows].T, axis=1)
    weight = (inverse[:, -1] > 0) / or_one(inverse[:, -1])
    return attempt.common.effects[Effect.LAG, rows] + further, weight


def _miss(attempt: Attempt, track: int) -> float:
    """The most turns by which a pulse misses its predicted phase; 0 if none does."""
    lags, weight = _estimates(attempt, attempt.data.rows.track == track)
    width = _width(attempt, track)
    lags = lags[clear := weight * width**2 > _MISALIGNED**2]  # a null has no phase
    jitter = np.median(np.abs(np.diff(lags))) if len(lags) > 1 else 0
    beyond_jitter = np.abs(lags) > min(_OF_WIDTH * width, _OF_JITTER * jitter)
    wrong = beyond_jitter & (lags**2 * weight[clear] > _MISALIGNED**2)
    return float(np.abs(lags[wrong]).max(initial=0))


def _shiftable(attempt: Attempt) -> dict[int, OfPulsar]:
    rows = attempt.data.rows
    tracks = enumerate(attempt.plan.run.tracks)
    return {
        k: x
        for k, x in tracks
        if isinstance(x, OfPulsar) and rows.seen[Effect.LAG, rows.track == k].any()
    }


def lagging(attempt: Attempt) -> Bool[np.ndarray, " rows"]:
    """The observations whose lags are to be fitted: all those of a pulsar that may need it."""
    tracks = [
        k for k, x in _shiftable(attempt).items() if not x.pulsar.predicted or _miss(attempt, k)
    ]
    return attempt.lagging | np.isin(attempt.data.rows.track, tracks)


def lag_terms(attempt: Attempt, fitted: Bool[np.ndarray, " rows"]) -> list[Term]:
    """A prior of one width keeps a null where it is."""
    rows, matrix = attempt.data.rows, attempt.courses.matrices[Effect.LAG]
    terms = []
    for track in np.unique(rows.track[fitted]):
        own = matrix * (rows.track == track)[:, None]
        terms.append(Term(Effect.LAG, own[:, own.any(0)], _width(attempt, track) ** -2))
    return terms


def between_courses(
    attempt: Attempt, fitted: Bool[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """The part of the lags that a long track's courses are too coarse for."""
    rows, lags = attempt.data.rows, np.zeros(len(fitted))
    for track in np.unique(rows.track[fitted]):
        estimate, weight = _estimates(attempt, own := rows.track == track)
        lags[own] = estimate * weight / (weight + _width(attempt, track) ** -2)
    matrix = attempt.courses.matrices[Effect.LAG]
    return lags - matrix @ (lags @ matrix)


def missed_phases(attempt: Attempt) -> list[Statement]:
    misses = {
        x.name: _miss(attempt, k) for k, x in _shiftable(attempt).items() if x.pulsar.predicted
    }
    return [
        state(Finding.MISSED_PHASE, source=name, turns=turns)
        for name, turns in misses.items()
        if turns
    ]


def realigned(attempt: Attempt) -> tuple[list[States], bool]:
    """The tracks with the fitted lags added to their own, and whether they should be read again."""
    tracks, again = list(attempt.plan.run.tracks), False
    for k, source in enumerate(tracks):
        rows = attempt.data.rows.track == k
        if isinstance(source, Matched):
            lags, weight = _template_lags(attempt, k, source.pulsar.predicted)
            tracks[k] = replace(source, pulsar=source.pulsar.shifted(lags))
        elif isinstance(source, OfPulsar) and attempt.lagging[rows].any():
            lags, weight = (
                attempt.common.effects[Effect.LAG, rows],
                attempt.information[Effect.LAG, rows],
            )
            predicted = source.pulsar.predicted and not _miss(attempt, k)
            tracks[k] = replace(
                source, pulsar=replace(source.pulsar.shifted(lags), predicted=predicted)
            )
        else:
            continue
        large = np.abs(lags) > _LINEAR * _width(attempt, k)
        again |= bool(np.any(large & (lags**2 * weight > _WORTH_READING**2)))
    return tracks, again


def _template_lags(attempt: Attempt, index: int, together: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the lags that the channels fitted for themselves, and its weight."""
    track, rows, fit = (
        attempt.data.problem.tracks[index],
        attempt.data.rows.track == index,
        attempt.fit,
    )
    good = attempt.channels.trusted
    design = fit.flux[good][:, rows, None, None] * track.whitening[good] @ fit.paths[good][:, rows]
    pulse, slope = (design @ track.template[good, k, None] for k in range(2))
    weight = fit.weight[good][:, rows]
    descent = np.einsum("cn,cnim,cnim->n", weight, slope, track.data[good] - pulse)
    information = np.einsum("cn,cnim,cnim->n", weight, slope, slope)
    if together:
        descent, information = (np.full(len(x), x.sum()) for x in (descent, information))
    return descent / or_one(information), information
