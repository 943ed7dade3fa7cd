"""A night's solution, from its own data and from what the other nights expect of it."""

from dataclasses import replace

import numpy as np

from jaxpolcal.arrays import LIGHT, differentiated, where_leading, wrap_phase
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.feedpar import Coupling
from jaxpolcal.model.names import DIODE, stokes_names
from jaxpolcal.monitoring.expectation import Expectation, typical
from jaxpolcal.monitoring.nights import on_channels
from jaxpolcal.monitoring.readings import by_ideal_diode
from jaxpolcal.observing.diode import steady_levels
from jaxpolcal.observing.run import bare_header
from jaxpolcal.solution.front_end import (
    NAMES,
    FrontEnd,
    has_diode,
    in_common_frame,
    transformed,
    values_of,
)
from jaxpolcal.solution.kinds import Assumption
from jaxpolcal.solution.leakage import propagate
from jaxpolcal.solution.record import columns_of
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.statements import state, statements
from jaxpolcal.solution.status import Status

_IONOSPHERE = 1.0  # rad/m², by which it differs from night to night
_RAW_LEVEL = 30  # times a bin's noise. A baseline below that has been subtracted
# A night's own assumptions of these kinds still hold when its feed is the era's.
_KEPT = (
    Assumption.TEMPLATE,
    Assumption.TEMPLATE_GAIN,
    Assumption.UNIT_GAIN,
    Assumption.DIODE_AFTER_FEED,
    Assumption.SMOOTH,
    Assumption.CROSS_PHASE,
    Assumption.HANDEDNESS,
)


def comparable(solution: Solution) -> Solution:
    """In the common frame. With a circular feed and no diode, the ionosphere leaves that unsure."""
    solution = in_common_frame(solution)
    if has_diode(solution) or not solution.receiver.circular:
        return solution
    return _loosened(solution, "angle", (_IONOSPHERE * (LIGHT / solution.frequency) ** 2) ** 2)


def _loosened(solution: Solution, move: str, variance: np.ndarray) -> Solution:
    """With that variance in the "boost" along V, or in the "angle" about it."""
    values, front_end = values_of(solution), FrontEnd.of(solution)

    def moved(x: np.ndarray) -> np.ndarray:
        start = np.broadcast_to(values, (*x.shape[:-1], len(NAMES)))
        return front_end.moved(start, **{"boost": 0 * x[..., 0], move: x[..., 0]})

    own = columns_of(solution, [name for name in NAMES if name in solution.names])
    slope = np.zeros(solution.values.shape)
    slope[:, own] = differentiated(moved, np.zeros((len(values), 1)))[1][:, : len(own), 0]
    added = np.einsum("c,ci,cj->cij", variance, slope, slope)
    return replace(solution, covariance=solution.covariance + added)


def _in_true_frame(solution: Solution, expected: Expectation) -> Solution:
    boost, variance = np.nan_to_num(expected.boost)
    solution = transformed(solution, lambda x: expected.front_end.moved(x, boost + 0 * x[..., 0]))
    solution = _loosened(solution, "boost", variance)
    solution = _loosened(solution, "angle", np.full(variance.shape, expected.angle))
    (phase,) = columns_of(solution, ["differential_phase"])
    solution.values[:, phase] = wrap_phase(solution.values[:, phase])
    return solution


def with_the_eras_feed(own: Solution, expected: Expectation) -> Solution:
    """The other nights are a prior on the feed and the diode. The gains, the drift and all else
    follow through the night's own covariance, as they would in a fit with that prior."""
    own, expected = comparable(own), expected.on(own.frequency)
    values, covariance = own.values.copy(), own.covariance.copy()
    common, identity = own.common_covariance, np.eye(len(own.names))
    for name, (mean, variance) in expected.free.items():
        if name in own.names:
            (k,), known = columns_of(own, [name]), np.isfinite(mean)
            total = covariance[:, k, k] + variance
            gain = where_leading(known, covariance[:, k] / total[:, None], 0)
            values += gain * np.nan_to_num(mean - values[:, k])[:, None]
            covariance -= gain[..., None] * covariance[:, None, k]
            if common is not None:
                kept = identity[None] - gain[..., None] * identity[None, None, k]
                common = np.nan_to_num(kept @ common @ kept.mT)
    combined = replace(own, values=values, covariance=covariance, common_covariance=common)
    return concluded(_in_true_frame(combined, expected), expected)


def concluded(solution: Solution, expected: Expectation) -> Solution:
    """With the era's assumptions, and its errors worked out anew."""
    assumptions = [*expected.assumptions, *statements(solution, *_KEPT)]
    solution = replace(solution, assumptions=assumptions, sensitivity={}, evidence=None)
    return replace(solution, propagated=propagate(solution))


def the_eras_feed(expected: Expectation, mjd: float) -> Solution:
    """At unit gain, for the night's diode scans to be solved with."""
    front_end, frequency = expected.front_end, expected.frequency
    means, variances = np.stack(list(expected.free.values()), axis=-1)
    valid, count = np.isfinite(means).all(1), len(frequency)

    def all_values(free: np.ndarray) -> np.ndarray:
        values = front_end.from_free(dict(zip(expected.free, np.moveaxis(free, -1, 0))))
        return np.insert(values, 7, 1, axis=-1)  # the diode's I

    values, slopes = differentiated(all_values, np.nan_to_num(means))
    feed = Solution(
        model="phenomenological",
        frequency=frequency,
        names=(*NAMES[:7], *stokes_names(DIODE)),
        values=where_leading(valid, values, np.nan),
        covariance=slopes * variances[:, None] @ slopes.mT,
        status=np.where(valid, Status.OK, Status.NO_FEED),
        chi_squared=np.full(count, np.nan),
        degrees_of_freedom=np.zeros(count, int),
        free_parameters=np.zeros(count, int),
        epoch=mjd,
        receiver=front_end.receiver,
        header=bare_header(frequency, front_end.receiver, ""),
        coupling=(Coupling.AFTER_FEED if front_end.after_feed else Coupling.BEFORE_BASIS).value,
    )
    return _in_true_frame(feed, expected)


def with_gain_from_the_system(
    solution: Solution, archive: Archive, expected: Expectation
) -> Solution:
    """For a night without a diode: the G that gives the noise off the pulse its usual level. It is
    returned as it was, unless that level is known in most channels and is still in the data."""
    system = expected.on(solution.frequency).system
    if not expected.free or not np.isfinite(system.mean[solution.valid]).mean() > 0.5:
        return solution
    level, feed = steady_levels(archive).averaged(), the_eras_feed(expected, solution.epoch)
    noise = np.sqrt(level.covariance[:, 0, 0, 0] * level.bins[:, 0] / archive.table.rows)
    if not typical((level.stokes[:, 0, 0] - _RAW_LEVEL * noise)[level.bins[:, 0] > 1]) > 0:
        return solution
    values = values_of(solution)
    diode = values_of(feed)[:, -3:]
    values[:, -3:] = on_channels(diode, feed.frequency, feed.valid, solution.frequency)
    stokes = on_channels(
        level.stokes[:, 0], archive.frequency, level.bins[:, 0] > 1, solution.frequency
    )
    with np.errstate(invalid="ignore"):
        in_diodes = by_ideal_diode(stokes, expected.front_end.recorded_diode(values))[:, 0]
        factor = np.sqrt(in_diodes / np.exp(system.mean))
    scale = np.where(np.array(solution.names) == "gain", factor[:, None], 1)
    valid = solution.valid & np.isfinite(factor)
    unitless = Assumption.TEMPLATE_GAIN, Assumption.UNIT_GAIN
    assumptions = [x for x in statements(solution, *Assumption) if x.kind not in unitless]
    return replace(
        solution,
        values=where_leading(valid, solution.values * scale, np.nan),
        covariance=solution.covariance * scale[:, None] * scale[..., None],
        common_covariance=None,
        status=np.where(valid | ~solution.valid, solution.status, Status.NO_DIODE),
        profiles={name: x / factor[:, None, None] ** 2 for name, x in solution.profiles.items()},
        assumptions=[*assumptions, state(Assumption.SYSTEM_GAIN)],
    )
