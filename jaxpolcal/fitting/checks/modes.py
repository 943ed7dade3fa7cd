"""Finds the modes of a pulsar, from changes in its pulse that no instrument could make."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy import special

from jaxpolcal.arrays import informative, or_one
from jaxpolcal.fitting.attempt import Attempt
from jaxpolcal.fitting.checks.cells import CROSS_PRODUCTS, FLUX, JONES, Cells, less, weights_of
from jaxpolcal.observing.reduction import Reduced
from jaxpolcal.solver.weights import FEWEST

_MOST_MODES = 4  # each has a share of the track, and fewer angles leave the feed undetermined
_FEWEST, _FEWEST_IN_ALL = 3, 7  # observations in a mode; fewer are left to be rejected
_COMPONENTS, _PASSES = 2, 3  # of the changes that are tried, and of refining each
# Two groups are modes if they are this many times their own spread apart, which Gaussian scatter
# reaches in one track in 400; or if they follow each other in time, and differ by this many σ.
_APART, _SIGNIFICANT = 12, 7
_STRADDLING = 0.1  # the share of observations that may be partly in each mode
_ALIKE = 0.5  # the correlation of the change in two observations of one mode
_SHOWN = 4  # χ² between the modes
_CHANCE = 1e-4  # that noise passes for modes
# Of a change in the instrument, which can leave as much at second order. A biased fit leaves more,
# and smoothly; so a gradual change is held to that, and so is any beside the first.
_OF_INSTRUMENT, _OF_BIASED_FIT = 0.01, 0.2


class _Changes(NamedTuple):
    """What is left of a track's residuals after any instrument, flux and lag in each cell."""

    residual: Float[np.ndarray, "channels n values"]  # on shapes that the channels share
    amplitude: Float[np.ndarray, "channels n"]  # the pulse's signal-to-noise ratio
    flux: Float[np.ndarray, "channels n"]
    angle: Float[np.ndarray, "channels n"]  # of the feed on the sky
    removed: Float[np.ndarray, "channels n"]  # the χ² that those took, beyond noise

    def only(self, rows: np.ndarray) -> "_Changes":
        return _Changes._make(x[:, rows] for x in self)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Values (channels, n, k) less what a change in each channel's mean pulse would give."""
        return less(values.swapaxes(1, 2), self.amplitude[:, None]).swapaxes(1, 2)

    def best(self, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """For a change in the pulse that goes as `factor`: its size in each cell, the change that
        fits the band best, and the χ² of that."""
        scale = self.centred((self.amplitude * factor)[..., None])[..., 0]
        along = np.tensordot(scale, self.residual, 2)
        change = along / or_one(np.sum(scale**2))
        return scale, change, float(change @ along)

    def chance(self, choices: float) -> float:
        """The χ² that noise could give the best of that many ways to split."""
        return special.chdtri(np.any(self.residual, (0, 1)).sum(), _CHANCE / choices)


class Modes(NamedTuple):
    labels: Int[np.ndarray, " n"]  # 0 for the mode that has the most observations
    # For the figure: how far each observation is towards the other modes, and the error of that.
    course: Float[np.ndarray, " n"]
    error: Float[np.ndarray, " n"]


def find_modes(attempt: Attempt, cells: Cells, whole: Reduced) -> Modes | None:
    changes = _changes(attempt, cells, whole)
    sudden = 0.0 if attempt.plan.automatic else _OF_INSTRUMENT  # whose steps are otherwise fitted
    groups: list[np.ndarray] = []
    waiting = [np.arange(len(cells.rows))]
    while waiting:
        rows, count = waiting.pop(0), len(groups) + len(waiting) + 1
        second = _split(changes.only(rows), count == 1, sudden) if count < _MOST_MODES else None
        if second is not None:
            waiting += [rows[~second], rows[second]]
        else:
            groups.append(rows)
    if len(groups) == 1:
        return None
    labels = np.zeros(len(cells.rows), int)
    for label, rows in enumerate(sorted(groups, key=lambda rows: (-len(rows), rows[0]))):
        labels[rows] = label
    course, weight = _course(changes, 1.0 * (labels > 0), passes=1)
    error = np.where(informative(weight), 1 / np.sqrt(or_one(weight)), np.nan)
    return Modes(labels, np.where(informative(weight), course, np.nan), error)


def _impulsive(
    intensity: Complex[np.ndarray, "n harmonics"] | None, usual: np.ndarray
) -> Bool[np.ndarray, " n"]:
    """The unusual observations whose change in total intensity too few others share, for a mode."""
    if intensity is None or usual.all() or not usual.any():
        return np.zeros(len(usual), bool)
    profiles = intensity.view(float)
    changes = less(profiles, profiles[usual].mean(0, keepdims=True))
    changes /= or_one(np.linalg.norm(changes, axis=1, keepdims=True))
    return ~usual & (np.sum(changes @ changes[~usual].T > _ALIKE, axis=1) < _FEWEST)


def _changes(attempt: Attempt, cells: Cells, whole: Reduced) -> _Changes:
    # A rare mode is rejected in most channels at once, as an impulse is, and a burst in only a few.
    kept = weights_of(attempt, cells) > 0
    rare = kept.mean(0) < 1 / 2
    cells = cells.weighted(1.0 * (kept | rare) * ~_impulsive(whole.intensity, ~rare)).tempered()
    local = [cells.at_source(np.concatenate([FLUX, JONES])), cells.at_backend(CROSS_PRODUCTS)]
    basis = np.concatenate([*local, cells.of_lag()], axis=2)
    residual = less(cells.flat, basis).reshape(cells.residual.shape)
    removed = np.sum(cells.residual**2 - residual**2, (2, 3)) - basis.shape[2]
    if whole.basis is not None:  # the shapes that each channel's states are on
        own = whole.basis[cells.channels]
        residual = residual @ (own @ own[len(own) // 2].T)[:, None]
    amplitude = cells.amplitude * np.linalg.norm(cells.states[:, :1], axis=2)
    residual = residual.reshape(*amplitude.shape, -1)
    return _Changes(residual, amplitude, cells.flux, cells.setting.angle, removed)


def _course(changes: _Changes, course: np.ndarray, passes: int) -> tuple[np.ndarray, np.ndarray]:
    """Fits a change in the pulse, times a course in time. Gives that course, and its weights."""
    residual, amplitude = changes.centred(changes.residual), changes.amplitude
    for _ in range(passes):
        scale, change, _ = changes.best(course)
        # Each channel's mean is of its own mixture of the modes, so that is put back.
        along = residual @ change + (amplitude * course - scale) * (change @ change)
        weight = np.sum(amplitude**2, axis=0) * (change @ change)
        course = np.sum(amplitude * along, axis=0) / or_one(weight)
    return course, weight


def _split(changes: _Changes, first: bool, of_sudden: float) -> Bool[np.ndarray, " n"] | None:
    """The observations that are in another mode than the rest, if there are any."""
    power = np.sum(changes.amplitude**2, axis=0)
    clear = np.flatnonzero(informative(power))
    if len(clear) < _FEWEST_IN_ALL:
        return None
    rows = np.einsum("cn,cnd->nd", changes.amplitude, changes.centred(changes.residual))
    rows = rows * (informative(power) / np.sqrt(or_one(power)))[:, None]
    sizes = np.linalg.norm(rows, axis=1)
    rows *= np.minimum(np.sort(sizes)[-_FEWEST] / or_one(sizes), 1)[:, None]  # one may be a burst
    of_brightness = changes.best(changes.flux)[2]
    tests = [(_by_value, 2.0 ** min(len(clear), rows.shape[1]))]
    if first or len(clear) >= 2 * FEWEST:  # or no part of a slow change could measure its scatter
        tests.append((_by_time, len(clear)))
    for component in np.linalg.svd(rows, full_matrices=False).U.T[:_COMPONENTS]:
        course, weight = _course(changes, component / np.sqrt(or_one(power)), _PASSES)
        for test, choices in tests:
            if (found := test(course[clear])) is not None:
                second = _assigned(course, weight, clear, found)
                sudden = first and _is_sudden(course[clear], found, changes.angle[0, clear])
                least = changes.removed.sum() * (of_sudden if sudden else _OF_BIASED_FIT)
                if changes.best(second)[2] > max(least, of_brightness, changes.chance(choices)):
                    return second
    return None


def _assigned(
    course: np.ndarray, weight: np.ndarray, clear: np.ndarray, found: np.ndarray
) -> Bool[np.ndarray, " n"]:
    """Each faint observation goes with its nearest neighbour, unless it shows its own mode."""
    second = np.interp(np.arange(len(course)), clear, found) > 1 / 2
    first_level, second_level = (np.median(course[clear][side]) for side in (~found, found))
    favour = weight * ((course - first_level) ** 2 - (course - second_level) ** 2)
    shown = np.abs(favour) > _SHOWN
    shown[clear] = False
    return np.where(shown, favour > 0, second)


def _is_sudden(course: np.ndarray, second: np.ndarray, angle: np.ndarray) -> bool:
    """Whether two levels fit the course better than a smooth change in time or angle does."""
    in_time = np.vander(np.linspace(-1, 1, len(course)), 3).T
    in_angle = np.vstack([np.cos(np.outer([0, 2, 4], angle)), np.sin(np.outer([2, 4], angle))])
    smooth = min(np.var(less(course[None], terms)) for terms in (in_time, in_angle))
    levels = np.where(second, course[second].mean(), course[~second].mean())
    return bool(np.var(course - levels) < smooth)


def _best_cut(values: np.ndarray) -> tuple[int, float]:
    """The place at which the means on its two sides differ the most, and the variance of that."""
    before = np.arange(_FEWEST, len(values) - _FEWEST + 1)
    sums = np.cumsum(values - values.mean())[before - 1]
    gains = sums**2 * len(values) / before / (len(values) - before)
    return int(before[gains.argmax()]), float(gains.max())


def _by_value(course: np.ndarray) -> np.ndarray | None:
    ordered = np.sort(course)
    cut, _ = _best_cut(ordered)
    groups = np.split(ordered, [cut])
    apart = np.median(groups[1]) - np.median(groups[0])
    wide = int(np.std(groups[1]) > np.std(groups[0]))
    if len(groups[wide]) >= 2 * _FEWEST and len(course) > 2 * _FEWEST_IN_ALL:
        groups += np.split(group := groups.pop(wide), [_best_cut(group)[0]])  # it may be two modes
    squares = np.sort(np.concatenate([(group - np.median(group)) ** 2 for group in groups]))
    spread = np.sqrt(squares[: len(squares) - int(_STRADDLING * len(squares))].mean())
    return course >= ordered[cut] if apart > _APART * spread else None


def _by_time(course: np.ndarray) -> np.ndarray | None:
    cut, gain = _best_cut(course)
    variance = np.mean(np.delete(np.diff(course), cut - 1) ** 2) / 2
    return np.arange(len(course)) >= cut if gain > _SIGNIFICANT**2 * variance else None
