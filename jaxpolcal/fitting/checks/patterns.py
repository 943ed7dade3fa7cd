"""Tests a band's residuals for patterns. Noise and jitter are independent from one observation to
the next, so each test is against the scatter that is left about the pattern, and not against noise.

Only what no change in the backend, no rotation and no other response could remove is tested.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import legvander
from scipy import special

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.checks.cells import FLUX, JONES, Cells, less, less_steady
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.fitting.remarks import Remark
from jaxpolcal.solution.kinds import Finding
from jaxpolcal.solution.record import Trend
from jaxpolcal.solution.statements import state

_CHANCE = 1e-4  # of a false alarm from any one smooth pattern
_FEWEST = 3  # observations that must be left over to measure that scatter
_LEAST_LEFT = 0.1  # of an observation's noise that a fit is taken to leave in its residual
_HIDDEN = 2  # times the χ² that shows of a pattern of unknown cause, for what the fit absorbs
_AMPLIFIERS, _ABOUT_V = [0, 3], [5]  # among JONES
_LABELS = {
    Finding.TIME_PATTERN: "Hours from the epoch",
    Finding.ANGLE_PATTERN: "Parallactic angle (°)",
    Finding.ELEVATION_PATTERN: "Elevation (°)",
    Finding.BRIGHTNESS_PATTERN: "Relative flux",
}


class _Projected(NamedTuple):
    """One source's residuals, less all that the fit is free to change."""

    cells: Cells
    residual: Float[np.ndarray, "channels n values"]
    share: float  # of the source's power that is left after the brightest cells were held back


def find_patterns(plan: Plan, sources: Sequence[Cells]) -> list[Remark]:
    """The one that accounts best for the residuals, if any is significant. `sources` have the fit's
    weights, and are on the pulse's own four shapes."""
    found = [x for cells in sources for x in _smooth_patterns(_projected(plan, cells))]
    return [pattern for _, pattern in sorted(found, key=lambda x: x[0])[-1:]]


def _projected(plan: Plan, original: Cells) -> _Projected:
    cells = original.tempered()
    local = [cells.at_source(np.concatenate([FLUX, JONES[_ABOUT_V]][: 1 + plan.rotating]))]
    local += [cells.at_backend(JONES[_AMPLIFIERS])] if plan.automatic else []
    # A template's own faults are tested elsewhere, so its states are let free here too.
    everything = np.concatenate([cells.flat, cells.at_feed(JONES), cells.of_states()], axis=2)
    tested, steady = np.split(less(everything, np.concatenate(local, axis=2)), [1], axis=2)
    share = np.sum(cells.design**2) / or_one(np.sum(original.design**2))
    return _Projected(cells, less_steady(tested, steady)[:, :, 0], float(share))


def _covariates(cells: Cells) -> dict[Finding, np.ndarray]:
    at, flux = cells.at, cells.flux / or_one(np.quantile(cells.flux, 0.9, axis=1, keepdims=True))
    angle = np.degrees(at.parallactic_angle)
    return dict(zip(_LABELS, (at.time, angle, np.degrees(at.elevation), flux)))


def _smooth_patterns(part: _Projected) -> Iterator[tuple[float, Remark]]:
    """Each significant pattern, and how well it accounts for the residuals."""
    for kind, x in _covariates(part.cells).items():
        if not np.ptp(x) > 0:
            continue
        if kind is Finding.ANGLE_PATTERN:
            phases = np.radians(x)[..., None] * [2, 4]
            terms = np.dstack([np.ones(x.shape), np.cos(phases), np.sin(phases)])
        else:
            terms = legvander(
                2 * (x - x.min()) / np.ptp(x) - 1, 4 if kind is Finding.TIME_PATTERN else 2
            )
        fitted, gain, expected = _against_scatter(part, terms)
        if gain:
            trend = _trend(kind, _LABELS[kind], x, *_strongest(part, fitted))
            absorbed = _HIDDEN * (gain - expected) / part.share / len(x)
            yield gain - 2 * expected, Remark(state(kind), absorbed, trend)


def _against_scatter(
    part: _Projected, terms: Float[np.ndarray, "channels n k"]
) -> tuple[np.ndarray, float, float]:
    """An F test of terms with their own coefficients in each channel, of which the first is the
    mean. Gives their fit, its χ² or else 0 if that is not significant, and the χ² of chance."""
    amplitude, residual, count = part.cells.amplitude, part.residual, terms.shape[-1]
    rows = np.median(np.sum(amplitude**2, axis=1) ** 2 / or_one(np.sum(amplitude**4, axis=1)))
    if rows < count + _FEWEST:
        return residual, 0, 0
    axes = np.linalg.qr(amplitude[..., None] * terms).Q
    along = axes.swapaxes(1, 2) @ residual
    rest = residual - axes @ along
    leverage, left = np.sum(axes[..., 1:] ** 2, axis=2), 1 - np.sum(axes**2, axis=2)
    expected = np.sum(leverage * np.sum(rest**2, axis=2) / np.maximum(left, _LEAST_LEFT))
    gain = np.sum(along[:, 1:] ** 2)
    dimensions = _dimensions(rest, leverage.mean(0))
    limit = special.fdtri((count - 1) * dimensions, (rows - count) * dimensions, 1 - _CHANCE)
    significant = gain > max(limit * expected, (count - 1) * len(residual))
    return axes[..., 1:] @ along[:, 1:], float(gain * significant), float(expected)


def _dimensions(residual: np.ndarray, weight: Float[np.ndarray, " n"]) -> float:
    """In how many ways the observations scatter. Noise has hundreds, and jitter only a few."""
    rows = residual.swapaxes(0, 1).reshape(len(weight), -1)
    rows = rows * (np.sqrt(weight) / or_one(np.linalg.norm(rows, axis=1)))[:, None]
    gram = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
    own = np.sum(np.sum(rows**2, axis=1) ** 2)
    return float(max((weight.sum() ** 2 - own) / or_one(np.sum(gram**2) - own), 1))


def _strongest(part: _Projected, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's residual and fit along the direction in which its channel's fit is largest, and
    its pulse's own size."""
    courses, _, directions = np.linalg.svd(fitted, full_matrices=False)
    common = np.linalg.svd(courses[..., 0], full_matrices=False).Vh[0]
    direction = directions[:, 0] * np.sign(courses[..., 0] @ common)[:, None]
    size = np.linalg.norm(part.cells.at_source(FLUX)[:, :, 0], axis=2)
    return (
        np.einsum("cnd,cd->cn", part.residual, direction),
        np.einsum("cnd,cd->cn", fitted, direction),
        size,
    )


def _trend(
    kind: str, label: str, x: np.ndarray, residual: np.ndarray, fitted: np.ndarray, size: np.ndarray
) -> Trend:
    """Cells are pooled in order of x, as many at a time as there are channels."""
    order = np.argsort(x, axis=None, kind="stable").reshape(-1, len(x))
    x, residual, fitted, size = (values.ravel()[order] for values in (x, residual, fitted, size))
    power = np.sum(size**2, axis=1)
    clear = power > _LEAST_LEFT**2 * power.max()
    y, model = (100 * np.sum(size * z, axis=1)[clear] / power[clear] for z in (residual, fitted))
    error = 100 / np.sqrt(power[clear])
    return Trend(kind, label, "Residual (% of the pulse)", x.mean(1)[clear], y, error, model)
