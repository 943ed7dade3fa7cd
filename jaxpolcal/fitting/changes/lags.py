"""Lags in pulse phase. The fit shifts a pulse to first order, so a large one is read again."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpolcal.arrays import informative, or_one
from jaxpolcal.fitting.attempt import Attempt, prepare
from jaxpolcal.fitting.changes.evidence import read_lags
from jaxpolcal.fitting.measuring import reduce
from jaxpolcal.model.chain import LAG
from jaxpolcal.observing.alignment import pulse_width
from jaxpolcal.observing.states import OfPulsar, States
from jaxpolcal.observing.template import Matched
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.statements import Statement, state

_LINEAR = 0.02  # of the pulse's width: the error of a first-order shift is then 0.02%
_SIGNIFICANT = 3  # σ
_OF_JITTER = 0.1  # of the pulse's width: a larger lag is the ephemeris's


def _width(attempt: Attempt, track: int) -> float:
    intensity = attempt.data.reduced[track].intensity
    assert intensity is not None
    return pulse_width(intensity)


def _pulsars(attempt: Attempt) -> dict[int, OfPulsar]:
    return {k: x for k, x in enumerate(attempt.plan.run.tracks) if isinstance(x, OfPulsar)}


def _fitted(attempt: Attempt, track: int) -> tuple[np.ndarray, np.ndarray]:
    """The lags that a track still has, and the inverse variance of each if a template gives it."""
    source, rows = attempt.plan.run.tracks[track], attempt.data.rows.track == track
    if isinstance(source, Matched):
        return _template_lags(attempt, track, source.pulsar.predicted)
    return attempt.amplitude(LAG)[rows], np.zeros(rows.sum())


def aligned_tracks(attempt: Attempt) -> list[States]:
    """The tracks with the fitted lags added to their own."""
    tracks: list[Any] = list(attempt.plan.run.tracks)
    for k, source in _pulsars(attempt).items():
        tracks[k] = replace(source, pulsar=source.pulsar.shifted(_fitted(attempt, k)[0]))
    return tracks


def are_large(attempt: Attempt, weights: dict[str, np.ndarray]) -> bool:
    """Whether any pulse has been moved further than a first-order shift is good for."""
    for k in _pulsars(attempt):
        lags, weight = _fitted(attempt, k)
        if LAG in weights:
            weight = weight + weights[LAG][attempt.data.rows.track == k]
        large = (np.abs(lags) > _LINEAR * _width(attempt, k)) & (lags**2 * weight > _SIGNIFICANT**2)
        if large.any():
            return True
    return False


def read_again(attempt: Attempt) -> Attempt:
    plan = attempt.plan.with_tracks(aligned_tracks(attempt))
    data = prepare(plan, tuple(map(reduce, plan.run.tracks)))
    attempt = attempt.with_amplitudes({LAG: np.zeros(len(data.rows.times))})
    return replace(attempt, plan=plan, data=data)


def missed_phases(attempt: Attempt) -> Iterator[Statement]:
    """A pulse's jitter moves it by a small part of its width, and at random."""
    fit, rows, good = attempt.fit, attempt.data.rows, attempt.channels.trusted
    power = np.sum((fit.flux**2 * (fit.weight > 0))[good], axis=0)
    total = read_lags(attempt) + attempt.amplitude(LAG)
    for k, source in _pulsars(attempt).items():
        order = rows.in_order(rows.track == k)
        lags = total[order[informative(power[order])]]
        if source.pulsar.predicted and len(lags) > 1:
            turns = float(np.abs(lags - np.median(lags)).max())
            steady = turns > 2 * _SIGNIFICANT * np.median(np.abs(np.diff(lags)))
            if turns > _width(attempt, k) * (_LINEAR if steady else _OF_JITTER):
                yield state(Finding.MISSED_PHASE, source=source.name, turns=turns)


def _template_lags(attempt: Attempt, index: int, together: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the lags that the channels fitted for themselves, and its weight. With a
    predictor the observations share one, unless their own differ from it."""
    track, fit, guess = attempt.data.problem.tracks[index], attempt.fit, attempt.guess
    good = guess.trusted & (guess.max_iterations > 0) & np.isfinite(fit.chi_squared)
    rows = attempt.data.rows.track == index
    design = fit.flux[good][:, rows, None, None] * track.whitening[good] @ fit.paths[good][:, rows]
    pulse, slope = (design @ track.template[good, k, None] for k in range(2))
    weight = fit.weight[good][:, rows]
    gradient = np.einsum("cn,cnim,cnim->n", weight, slope, track.data[good] - pulse)
    information = np.einsum("cn,cnim,cnim->n", weight, slope, slope)
    own, mean = gradient / or_one(information), gradient.sum() / or_one(information.sum())
    shared = together & ((own - mean) ** 2 * information < _SIGNIFICANT**2)
    return np.where(shared, mean, own), np.where(shared, information.sum(), information)
