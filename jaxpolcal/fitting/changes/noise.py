"""How far the band's evidence can be believed, beyond what radiometer noise would say."""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxpolcal.arrays import or_one, telling
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.changes.rotation import ROTATIONS
from jaxpolcal.fitting.flags import response_variance
from jaxpolcal.solver.problem import Effect

_PHASE = Effect.DIFFERENTIAL_PHASE
_AMPLIFIERS = [Effect.DIFFERENTIAL_GAIN, _PHASE]
_MEDIAN_CHI_SQUARED_1 = 0.455
_TRIMMED, _TRIMMED_MEAN = 0.9, 0.62  # the mean of that lowest share of χ² with one degree
_FEWEST, _MANY = 4, 15  # differences: for any estimate, and for the trimmed mean
_INFORMATIVE = 1e-9  # of the best observation's information; less is rounding error
# Jitter's share differs from term to term. So where the scatter is past what chance gives a few
# dozen observations, its excess is taken generously.
_BY_CHANCE, _GENEROUS = 2, 4
_NONLINEAR = 0.15  # the error of a Mueller matrix at which its fit is far from linear


def scatter(attempt: Attempt, free: bool = False) -> Float[np.ndarray, " effects"]:
    """The variance of each effect's evidence, over the radiometer's.

    Jitter is common to the channels, and does not average down over them as their noise does.
    Differences between neighbours in time measure it without being moved by drift. `free` says
    that each observation has had effects of its own, which have taken up its jitter.
    """
    taken, receiver = attempt.common.effects * free, attempt.plan.run.receiver
    pulls, information = attempt.evidence.descent, attempt.information
    beside = _beside_rotation(attempt, taken[_PHASE])
    if receiver.circular:  # a rotation is then one in φ too
        taken[_PHASE] += receiver.hand * taken[list(ROTATIONS)].sum(0)
    taken[~np.isin(list(Effect), _AMPLIFIERS)] = 0
    pulls = pulls + taken * information
    found = np.array([_scatter(attempt, x, pulls[x], information[x]) for x in Effect])
    worst = found[_AMPLIFIERS].max()
    generous = _GENEROUS * (worst - _BY_CHANCE)
    found[_AMPLIFIERS] = np.maximum(found[_AMPLIFIERS], generous)
    found[_PHASE] = max(found[_PHASE], beside / _BY_CHANCE)
    # Scatter in the rotation alone is the ionosphere's, and is to be fitted.
    found[list(ROTATIONS)] = max(min(found[Effect.FLAT_ROTATION], _GENEROUS * worst), generous)
    return found


def _beside_rotation(attempt: Attempt, taken: np.ndarray) -> float:
    """The scatter in what tells φ from a rotation. With circular feeds that is only their leakage,
    where jitter can be far stronger than in either alone."""
    if not attempt.plan.rotating:
        return 1.0
    pulls, curvature, flat = attempt.evidence.descent, attempt.evidence.information, ROTATIONS[0]
    slope = curvature[_PHASE, flat] / or_one(curvature[flat, flat])
    left = curvature[_PHASE, _PHASE] - slope * curvature[_PHASE, flat]
    left *= left > _INFORMATIVE * curvature[_PHASE, _PHASE]
    return _scatter(attempt, _PHASE, pulls[_PHASE] - slope * pulls[flat] + taken * left, left)


def _scatter(attempt: Attempt, effect: Effect, pulls: np.ndarray, information: np.ndarray) -> float:
    rows = attempt.data.rows
    by_diode = effect is Effect.GAIN and attempt.plan.options.flux != "constant"
    useful = rows.diode if by_diode or not rows.sky.any() else rows.sky
    index = np.flatnonzero(useful & (information > _INFORMATIVE * information.max()))
    index = index[telling(information[index])]
    index = index[np.argsort(rows.times[index])]
    # Of estimates and not of pulls, or scintillation would turn a smooth change into scatter.
    variance = 1 / information[index]
    changes = np.diff(pulls[index] * variance)
    if len(changes) < _FEWEST:
        return 1.0
    errors = np.sqrt(variance[1:] + variance[:-1])
    squares = np.sort((changes / errors) ** 2)
    if len(squares) < _MANY:
        plain = float(np.median(squares)) / _MEDIAN_CHI_SQUARED_1
    else:
        plain = squares[: int(_TRIMMED * len(squares))].mean() / _TRIMMED_MEAN
    # A steep drift or many steps would pass for scatter, but not beside the neighbouring rates.
    gaps = or_one(np.diff(rows.times[index]))
    around = sliding_window_view(np.pad(changes / gaps, 2, "reflect"), 5)[:, [0, 1, 3, 4]]
    bends = ((changes - gaps * np.median(around, axis=1)) / errors) ** 2
    return max(min(plain, _BY_CHANCE * float(np.median(bends)) / _MEDIAN_CHI_SQUARED_1), 1.0)


def bias(attempt: Attempt) -> float:
    """The χ² that a term could gain from nothing. A channel that hardly knows its own response has
    fitted its noise, and all such channels then lean the same way."""
    variance = response_variance(attempt.fit, attempt.fit.covariance)[attempt.channels.trusted]
    return float(np.nansum(np.minimum(variance / _NONLINEAR**2, 1) ** 2))
