"""What the fitted rotation says of the ionosphere, and of the file's own geometry."""

import numpy as np

from jaxpolcal.arrays import LIGHT
from jaxpolcal.fitting.assumptions import reversing_signs
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.marginal.posterior import Posterior
from jaxpolcal.fitting.remarks import Remark
from jaxpolcal.observing.states import pulsar_of
from jaxpolcal.solution.advice import Grade
from jaxpolcal.solution.kinds import Assumption, Finding
from jaxpolcal.solution.record import SkyRotation
from jaxpolcal.solution.statements import Statement, state

_FLAT, _FARADAY = "flat_rotation", "ionosphere"
_EXPLAINED = 0.95  # of a rotation's variance, for a cause to be named
_CLOCK_ERRORS = np.r_[-120:0:0.5, 0.5:120.5:0.5] / 60  # hours; more would not go unnoticed
_NOTABLE = np.radians(2)  # a flat rotation that is larger than a feed's sag or pointing errors
_GROSS = np.radians(15)  # and one at which the geometry itself is in doubt
_FEWEST = 5  # observations in which a shape can be recognized


def sky_rotation(attempt: Attempt, posterior: Posterior) -> SkyRotation | None:
    """The rotation of each tracked observation, with the ionosphere that the fit started from."""
    run, rows = attempt.plan.run, attempt.data.rows
    given = np.zeros(len(rows.times))
    for k, pulsar in enumerate(map(pulsar_of, run.tracks)):
        if pulsar:
            given[rows.track == k] = pulsar.ionosphere
    index, model = rows.in_order(rows.sky), attempt.model
    if not attempt.plan.rotating or not (model.of(_FLAT, _FARADAY) or np.ptp(given[index])):
        return None
    measure = (given + attempt.amplitude(_FARADAY))[index]
    flat, faraday = (
        np.linalg.norm(posterior.in_rows(model.of(x))[index], axis=1) for x in (_FLAT, _FARADAY)
    )
    return SkyRotation(
        rows.times[index], measure - measure.mean(), faraday, attempt.amplitude(_FLAT)[index], flat
    )


def _rotations(attempt: Attempt) -> tuple[np.ndarray, np.ndarray]:
    """Radians in each observation: the flat part, and the ionosphere's at the band's centre."""
    centre = attempt.plan.run.frequency.mean()
    squared = (LIGHT / centre) ** 2 if centre > 0 else 0
    return attempt.amplitude(_FLAT), -squared * attempt.amplitude(_FARADAY)


def _longest_track(attempt: Attempt) -> tuple[np.ndarray, np.ndarray]:
    """Its observations in one night, in order, and their parallactic angles."""
    rows, problem = attempt.data.rows, attempt.data.problem
    stretches = [
        rows.sky & (rows.track == k) & (rows.night == n)
        for k, n in set(zip(rows.track, rows.night))
    ]
    index = np.flatnonzero(max(stretches, key=np.sum))
    index = index[np.unique(rows.times[index], return_index=True)[1]]
    angle = np.concatenate([x.setting.angle[len(x.setting.angle) // 2] for x in problem.parts])
    return index, np.unwrap(angle[index], period=np.pi)


def _turns_backwards(attempt: Attempt) -> bool:
    """With circular feeds φ is nearly a rotation, and can take up any part of a reversed one."""
    (index, angle), receiver = _longest_track(attempt), attempt.plan.run.receiver
    phase = receiver.circular * receiver.hand * attempt.amplitude("differential_phase")
    rotation = np.unwrap((np.add(*_rotations(attempt)) + phase)[index], period=np.pi)
    return (
        len(index) >= _FEWEST and np.var(rotation + 2 * angle) < (1 - _EXPLAINED) * rotation.var()
    )


def geometry_findings(attempt: Attempt) -> list[Statement]:
    """Names a rotation that looks like a fault in the geometry."""
    rows, (flat, faraday) = attempt.data.rows, _rotations(attempt)
    index, angle = _longest_track(attempt)
    if len(index) < _FEWEST or not np.any((flat + faraday)[index]):
        return []
    times = rows.times[index]
    rate = np.gradient(angle, times, edge_order=2)
    late = _CLOCK_ERRORS[:, None]
    clocks = -late * rate + late**2 / 2 * np.gradient(rate, times, edge_order=2)
    # A narrow band may give a flat rotation to the ionosphere, or share it between the two.
    for rotation in (flat[index], (flat + faraday)[index]):
        most = (1 - _EXPLAINED) * rotation.var()
        if np.var(rotation + angle) < most:
            return [state(Finding.NOT_TURNING)]
        if np.var(rotation + 2 * angle) < most:
            return [state(Finding.TURNING_BACKWARDS, signs=reversing_signs(attempt.plan.run))]
        left = np.var(rotation - clocks, axis=1)
        if left.min() < most and flat.any():
            return [state(Finding.WRONG_CLOCK, minutes=60 * float(_CLOCK_ERRORS[left.argmin()]))]
    span = float(np.ptp(flat[rows.sky]))
    if span > _GROSS and _turns_backwards(attempt):
        return [state(Finding.TURNING_BACKWARDS, signs=reversing_signs(attempt.plan.run))]
    if span > _NOTABLE:
        grade = Grade.NOT_USABLE if span > _GROSS else Grade.WITH_CARE
        return [state(Finding.FLAT_ROTATION, degrees=np.degrees(span).item(), grade=int(grade))]
    return []


def turned_template(attempt: Attempt) -> list[Remark]:
    """A rotation's mean goes into a pulsar's own states, but a template leaves it to the feed. It
    is taken to be about as large as the rotation's change."""
    if not (
        attempt.model.of(_FLAT, _FARADAY) and attempt.plan.assumptions.include(Assumption.TEMPLATE)
    ):
        return []
    span = float(np.ptp(np.add(*_rotations(attempt))[attempt.data.rows.sky]))
    return [Remark(state(Finding.TURNED_TEMPLATE, degrees=np.degrees(span).item(), beyond=span))]
