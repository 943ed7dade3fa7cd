"""Tests a band's residuals for patterns. Noise and jitter are independent from one observation to
the next, so each test is against the scatter that is left about the pattern, and not against noise.

Only what no drift, step, rotation or other response could remove is tested. The result therefore
hardly depends on which of those were fitted, and can be used to choose them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import legvander
from scipy import special

from jaxpolcal.arrays import or_one
from jaxpolcal.fitting.checks.cells import (
    CROSS_PRODUCTS,
    FLUX,
    JONES,
    Cells,
    Columns,
    less,
    less_steady,
)
from jaxpolcal.fitting.checks.cross_noise import CrossScale
from jaxpolcal.fitting.plan import Plan
from jaxpolcal.solution.record import Trend
from jaxpolcal.solution.statements import Finding, Statement, state
from jaxpolcal.solver.quadratic import invert

_CHANCE = 1e-4  # of a false alarm from any one smooth pattern
# And from a suspect: beside noise, and beside scatter that has to be measured.
_SUSPECT_CHANCE, _CHANCE_IN_SCATTER = 5e-4, 3e-3
# Circular feeds show their cross products so faintly that a hint of a large fault is reported too.
_HINT, _GRAVE = 0.04, (0.02, 0.1)  # its chance, and the sizes that lower the verdict
_RULED_OUT = 3  # σ
DIRECTIONS = 6  # of the fit, among which what it absorbs of a pattern is taken to be shared
_FEWEST = 3  # observations that must be left over to measure that scatter
_PLAUSIBLE = 0.1  # a prior on each suspect, which keeps what the data cannot tell near zero
_LEAST_LEFT = 0.1  # of an observation's noise that a fit is taken to leave in its residual
_HIDDEN = 2  # times the χ² that shows of a pattern of unknown cause, for what the fit absorbs
_AMPLIFIERS, _FEED, _ABOUT_V = [0, 3], [1, 2, 4, 5], [5]  # among JONES
_CROSS, _SAG = slice(0, 1), slice(1, 5)  # among the suspects
_LABELS = {
    Finding.TIME_PATTERN: "Hours from the epoch",
    Finding.ANGLE_PATTERN: "Parallactic angle (°)",
    Finding.ELEVATION_PATTERN: "Elevation (°)",
    Finding.BRIGHTNESS_PATTERN: "Relative flux",
}


_Named = tuple[Statement, Finding]  # a suspect, and the pattern whose axis shows it


class Pattern(NamedTuple):
    finding: Statement
    absorbed: float  # the χ² that the fit could have taken out of it, in a typical channel
    trend: Trend | None = None


class _Stubborn(NamedTuple):
    """One source's residuals and suspects, less all that the fit is free to change."""

    cells: Cells
    residual: Float[np.ndarray, "channels n values"]
    suspects: Columns
    whole: Columns  # the suspects before that
    share: float  # of the source's power that is left after the brightest cells were held back


def find_patterns(
    plan: Plan, sources: Sequence[Cells], noise: CrossScale | None = None
) -> list[Pattern]:
    """`sources` have the fit's weights, and are on the pulse's own four shapes. What the `noise`
    says of the cross products is reported if they neither show it nor rule it out."""
    parts = [_stubborn(plan, cells) for cells in sources]
    if not parts:
        return []
    sizes, patterns = _suspects(plan, parts, noise)
    left = [x._replace(residual=x.residual - sizes @ x.suspects) for x in parts]
    others = [found for part in left for found in _smooth_patterns(part)]
    return patterns + [pattern for _, pattern in sorted(others, key=lambda x: x[0])[-1:]]


def _stubborn(plan: Plan, original: Cells) -> _Stubborn:
    cells = original.tempered()
    local = [cells.at_source(np.concatenate([FLUX, JONES[_ABOUT_V]][: 1 + plan.rotating]))]
    local += [cells.at_backend(JONES[_AMPLIFIERS])] if plan.automatic else []
    height = np.nan_to_num(cells.at.elevation - np.mean(cells.at.elevation))[..., None, None]
    feed = cells.at_feed(JONES)
    suspects = np.concatenate([cells.at_backend(CROSS_PRODUCTS), height * feed[:, :, _FEED]], 2)

    # A template's own faults are tested elsewhere, so its states are let free here too.
    everything = np.concatenate([cells.flat, suspects, feed, cells.of_states()], axis=2)
    tested, steady = np.split(less(everything, np.concatenate(local, axis=2)), [6], axis=2)
    tested = less_steady(tested, steady)
    share = np.sum(cells.design**2) / or_one(np.sum(original.design**2))
    return _Stubborn(cells, tested[:, :, 0], tested[:, :, 1:], suspects, float(share))


def _suspects(
    plan: Plan, parts: Sequence[_Stubborn], noise: CrossScale | None
) -> tuple[np.ndarray, list[Pattern]]:
    """Fits the known causes to the whole band. Gives the sizes of those that are significant."""
    grams = np.concatenate([np.sum(x.suspects @ x.suspects.swapaxes(2, 3), axis=0) for x in parts])
    scores = np.concatenate([np.einsum("cnkd,cnd->nk", x.suspects, x.residual) for x in parts])
    covariance = invert(grams.sum(0) + np.eye(scores.shape[1]) / _PLAUSIBLE**2)
    best = covariance @ scores.sum(0)
    influence = (scores - grams @ best) @ covariance
    sizes, patterns = np.zeros(len(best)), []
    for which, describe in ((_CROSS, _cross_products), (_SAG, _sag)):
        precision = invert(covariance[which, which])
        leverage = np.einsum(
            "ij,nji->n", precision, (covariance @ grams @ covariance)[:, which, which]
        )
        count, rows = leverage.sum(), leverage.sum() ** 2 / or_one(leverage @ leverage)
        witness = [Pattern(noise.finding, 0, noise.trend)] if noise and which == _CROSS else []
        if rows < _FEWEST + 1:
            patterns += witness
            continue
        gain = best[which] @ precision @ best[which]
        scatter = np.sum(influence[:, which] @ precision * influence[:, which]) * rows / (rows - 2)
        of_noise = special.chdtrc(max(count, 1), gain)
        of_scatter = special.fdtrc(1, rows - 2, gain / or_one(scatter))
        own = np.zeros(len(best))
        own[which] = best[which]
        finding, against = describe(plan, parts, best[which])
        size = finding.details["size"]
        if of_noise < _SUSPECT_CHANCE and of_scatter < _CHANCE_IN_SCATTER:
            sizes += own
            trend = _suspect_trend(parts, own, finding, against)
            patterns.append(Pattern(finding, _absorbed(parts, own), trend))
        elif which == _CROSS and noise and _allowed(noise, best[0], covariance[0, 0], scatter):
            patterns += witness
        elif which == _CROSS and max(of_noise, of_scatter) < _HINT and size > _GRAVE[0]:
            grade = int(np.searchsorted(_GRAVE, size))
            finding = state(Finding.DOUBTFUL_CROSS, size=size, grade=grade)
            patterns.append(Pattern(finding, 0, _suspect_trend(parts, own, finding, against)))
    return sizes, patterns


def _allowed(noise: CrossScale, best: float, variance: float, scatter: float) -> bool:
    """Whether the residuals could hide it. They may show only half of a compression."""
    reach = _RULED_OUT * np.sqrt(variance * max(scatter, 1))
    return bool(np.sign(noise.size) * best + reach > abs(noise.size) / 2)


def _cross_products(plan: Plan, _: Sequence[_Stubborn], sizes: np.ndarray) -> _Named:
    # Circular feeds show only its effect on their leakage, and compression has half of that.
    size = float(abs(sizes[0])) * (2 if plan.run.receiver.circular and sizes[0] > 0 else 1)
    kind = Finding.COMPRESSION if sizes[0] > 0 else Finding.CROSS_LOSS
    return state(kind, size=size, beyond=size), Finding.ANGLE_PATTERN


def _sag(_: Plan, parts: Sequence[_Stubborn], sizes: np.ndarray) -> _Named:
    size = float(np.abs(sizes).max() * max(np.ptp(x.cells.at.elevation) for x in parts) / 2)
    return state(Finding.ELEVATION_LEAKAGE, size=size, beyond=size), Finding.ELEVATION_PATTERN


def _absorbed(parts: Sequence[_Stubborn], sizes: np.ndarray) -> float:
    total = 0.0
    for cells, _, suspects, whole, share in parts:
        both = np.concatenate([(sizes @ whole)[:, :, None], cells.of_states()], axis=2)
        effect, states = np.split(less(both, cells.at_source(FLUX)), [1], axis=2)
        absorbed = np.sum(less_steady(effect, states) ** 2) - np.sum((sizes @ suspects) ** 2)
        total += absorbed / share / len(cells.channels)
    return total


def _covariates(cells: Cells) -> dict[Finding, np.ndarray]:
    at, flux = cells.at, cells.flux / or_one(np.quantile(cells.flux, 0.9, axis=1, keepdims=True))
    angle = np.degrees(at.parallactic_angle)
    return dict(zip(_LABELS, (at.time, angle, np.degrees(at.elevation), flux)))


def _smooth_patterns(part: _Stubborn) -> Iterator[tuple[float, Pattern]]:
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
            yield gain - 2 * expected, Pattern(state(kind), absorbed, trend)


def _against_scatter(
    part: _Stubborn, terms: Float[np.ndarray, "channels n k"]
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


def _strongest(part: _Stubborn, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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


def _suspect_trend(
    parts: Sequence[_Stubborn], sizes: np.ndarray, finding: Statement, against: Finding
) -> Trend:
    part = max(parts, key=lambda x: x.residual.size)
    x = _covariates(part.cells)[against]
    return _trend(finding.kind, _LABELS[against], x, *_strongest(part, sizes @ part.suspects))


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
