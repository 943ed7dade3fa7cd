"""Smooth functions of frequency through every parameter at once. In NumPy.

Each parameter is a straight line, plus a Gaussian process, plus a part of its own in each channel.
The data set the size of each part, so a parameter that is not smooth is left as it was measured.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpolcal.arrays import or_one, where_leading
from jaxpolcal.solver.curves import Curves, no_curves
from jaxpolcal.solver.quadratic import invert

_NODES = 96  # the most at which a process is represented; finer structure counts as a channel's own
_LENGTHS = np.geomspace(0.012, 2.5, 13)  # of the process, as a fraction of the band
_ROUNDS = 8  # of freeing what is too rough, each of which refits the whole band
_WILD = 4.0  # σ beyond which a channel is taken to differ from its neighbours
_TOO_ROUGH = 3  # σ by which a whole parameter must misfit for its own part to be raised
_NEARLY_WORST = 0.5  # of a channel's worst χ², within which a parameter is freed with it
_SHORTEST = 0.7  # of the nodes' spacing: a shorter process looks like noise on them
# Variances are tried on a geometric grid, in units of the noise: from too small to matter up to a
# multiple of the data's own.
_SMALLEST, _LARGEST_PROCESS, _LARGEST_OWN = 0.1, 1e4, 3
_PROCESS_SPACING, _OWN_SPACING = 0.7, 0.8  # e-folds, about the width of the evidence's peak
_SMOOTH_ODDS = 1.5  # ln: an instrument is more often smooth than rough by any one amount
_STRAIGHT_ODDS = 7  # ln, for a plain line where the data are too faint to afford more
_LINE_PRIOR = 30  # times the data's spread, which is as good as free
_NEGLIGIBLE = 1e-3  # of the noise's variance, or of the information in a channel
_ROUGH = 2  # times the noise's variance in second differences, above which that is a channel's own
_STIFFEST = 1e-4  # of the noise's variance: an own part as good as none, with a finite prior
_MEDIAN_CHI_SQUARED_1 = 0.455
_RIDGE, _ROUNDING = 1e-9, 1e-13  # for parameters that are tied; and of a kernel's eigenvalues


class Spectra(NamedTuple):
    """The posterior in every channel, and the prior that gave it."""

    values: Float[np.ndarray, "channels p"]
    covariance: Float[np.ndarray, "channels p p"]
    curves: Curves
    curve: Float[np.ndarray, "channels p"]  # the smooth part of the values


def fit_spectra(
    frequency: Float[np.ndarray, " channels"],
    values: Float[np.ndarray, "channels p"],
    covariance: Float[np.ndarray, "channels p p"],
    valid: Bool[np.ndarray, " channels"],
    free: np.ndarray,
    rough: Float[np.ndarray, " p"] | None = None,
) -> Spectra:
    """Smooths the parameters that are `free`. The others are interpolated where they are missing,
    and keep their variance. `rough` is for data too faint to show how rough each is: it is
    the least variance of each one's own part, over that of its noise."""
    x, order = (frequency - frequency.min()) / np.ptp(frequency), np.argsort(frequency[valid])
    result = np.stack([np.interp(x, x[valid][order], y[order]) for y in values[valid].T], axis=1)
    result[valid], curves = values[valid], no_curves(*values.shape)
    errors = where_leading(valid, covariance, np.median(covariance[valid], axis=0))
    errors[:, free] = errors[:, :, free] = 0
    if not len(free):
        return Spectra(result, errors, curves, result)

    noise = covariance[np.ix_(valid, free, free)]
    unit = np.sqrt(np.median(np.diagonal(noise, axis1=1, axis2=2), axis=0))
    centre = np.median(values[valid][:, free], axis=0)
    y, noise = (
        (values[valid][:, free] - centre) / unit,
        noise / np.outer(unit, unit) + _RIDGE * np.eye(len(free)),
    )
    nodes = min(len(x), _NODES)
    spline = _spline(x, nodes)
    priors = [
        _prior(spline[valid][order], y[order, k], noise[order, k, k], rough is not None)
        for k in range(len(free))
    ]
    owner = np.repeat(np.arange(len(free)), [basis.shape[1] for basis, _ in priors])
    columns = spline @ np.hstack([basis for basis, _ in priors])
    scaled = Curves(columns, owner, np.ones(len(owner)), np.zeros(len(free)), np.zeros(0))
    own = np.array([own for _, own in priors]) if rough is None else rough[free]
    found = _posterior(scaled, y, noise, own, valid)

    result[:, free] = centre + unit * found.values
    errors[np.ix_(np.arange(len(x)), free, free)] = found.covariance * np.outer(unit, unit)
    curves.centre[free] = centre
    curves.stiffness[:, free] = 1 / (np.maximum(found.rough, _STIFFEST) * unit**2)
    curves = curves._replace(
        columns=columns * unit[owner], owner=free[owner], precision=scaled.precision
    )
    return Spectra(result, errors, curves, curves.at(found.coefficients))


def _spline(x: Float[np.ndarray, " channels"], nodes: int) -> Float[np.ndarray, "channels nodes"]:
    """Interpolates between evenly spaced nodes, by the cubic through the nearest four."""
    place = x * (nodes - 1)
    first = np.clip(place.astype(int) - 1, 0, nodes - 4)
    weights = np.vander(place - first, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
    matrix = np.zeros((len(x), nodes))
    np.put_along_axis(matrix, first[:, None] + np.arange(4), weights, axis=1)
    return matrix


@cache
def _kernels(nodes: int) -> list[np.ndarray]:
    """Square roots of very smooth and of rougher covariances, at each length."""

    def correlations() -> Iterator[np.ndarray]:
        grid = np.linspace(0, 1, nodes)
        for length in _LENGTHS[_SHORTEST / nodes < _LENGTHS]:
            r = np.abs(grid - grid[:, None]) / length
            yield np.exp(-(r**2) / 2)
            yield (1 + r) * np.exp(-r)

    return [_root(matrix, _ROUNDING * nodes) for matrix in correlations()]


def _root(matrix: np.ndarray, floor: float) -> np.ndarray:
    power, axes = np.linalg.eigh(matrix)
    return axes[:, power > floor] * np.sqrt(power[power > floor])


def _prior(
    spline: np.ndarray, y: np.ndarray, variance: np.ndarray, faint: bool
) -> tuple[np.ndarray, float]:
    """For one parameter: columns (nodes, k) whose coefficients have unit prior variance, and the
    variance of a channel's own part. Both are averaged over their posterior, since the single best
    choice would understate the errors."""
    nodes, size = spline.shape[1], y.var() + 1
    line = np.column_stack([np.ones(nodes), np.linspace(-1, 1, nodes)])
    amplitudes = np.exp(
        np.arange(np.log(_SMALLEST / len(y)), np.log(_LARGEST_PROCESS * size), _PROCESS_SPACING)
    )
    owns = np.r_[0, np.exp(np.arange(np.log(_SMALLEST), np.log(_LARGEST_OWN * size), _OWN_SPACING))]
    # Each own part is taken to scale the noise alike in every channel, from the size that second
    # differences suggest. One decomposition of a kernel then serves for them all.
    bends = np.diff(y, 2) ** 2 / 6
    typical = np.median(variance)
    likely = np.median(bends) / _MEDIAN_CHI_SQUARED_1
    reference = variance + (likely - typical if likely > _ROUGH * typical else 0)
    scales = 1 / np.mean(reference / (variance + owns[:, None]), axis=1)[:, None, None]
    columns = np.column_stack([spline, y]) / np.sqrt(reference)[:, None]
    flat = np.linalg.qr(columns[:, :-1] @ line).Q
    columns -= flat @ (flat.T @ columns)
    gram = columns.T @ columns
    constant = gram[-1, -1] / scales[..., 0] + (len(y) - 2) * np.log(scales[..., 0])
    evidence = np.empty((len(owns), len(_kernels(nodes)), len(amplitudes)))
    for j, root in enumerate(_kernels(nodes)):
        power, axes = np.linalg.eigh(root.T @ gram[:-1, :-1] @ root)
        ratios = amplitudes[:, None] / scales
        gain = 1 + ratios * np.maximum(power, 0)
        explained = ratios / scales * (gram[-1, :-1] @ root @ axes) ** 2 / gain
        evidence[:, j] = (explained.sum(2) - np.log(gain).sum(2) - constant) / 2
    evidence[0] += _SMOOTH_ODDS
    evidence[..., 0] += faint * _STRAIGHT_ODDS
    posterior = np.exp(evidence - evidence.max())
    posterior /= posterior.sum()
    # Each kernel enters at its typical amplitude: the mean would be ruled by the largest tried.
    weight = posterior.sum((0, 2))
    sizes = np.exp(posterior.sum(0) @ np.log(amplitudes) / or_one(weight))
    kernel = sum(w * a * root @ root.T for w, a, root in zip(weight, sizes, _kernels(nodes)))
    process = _root(np.asarray(kernel), _NEGLIGIBLE * nodes / len(y))
    line_sizes = np.full(2, _LINE_PRIOR * np.sqrt(size))
    if faint:  # even a slope is kept only as far as it stands out
        (slope, _), error = np.polyfit(spline @ line[:, 1], y, 1, w=variance**-0.5, cov="unscaled")
        line_sizes[1] = np.sqrt(max(slope**2 - error[0, 0], error[0, 0] / 2))
    return np.column_stack([line * line_sizes, process]), posterior.sum((1, 2)) @ owns


class _Posterior(NamedTuple):
    values: Float[np.ndarray, "channels p"]
    covariance: Float[np.ndarray, "channels p p"]
    coefficients: Float[np.ndarray, " k"]
    rough: Float[np.ndarray, "channels p"]  # the variance of each channel's own part


def _posterior(
    curves: Curves, y: np.ndarray, noise: np.ndarray, own: np.ndarray, valid: np.ndarray
) -> _Posterior:
    """The posterior under each channel's full covariance. `own` is raised wherever that shows a
    parameter to be rougher than it looked alone, in every channel or in a few."""
    count, seen = len(own), curves._replace(columns=curves.columns[valid])
    wild = np.zeros(y.shape)
    for final in [False] * _ROUNDS + [True]:
        weight = np.linalg.inv(noise + (own + wild)[..., None] * np.eye(count))
        inverse = invert(seen.sum_of(weight) + np.diag(curves.precision))
        coefficients = inverse @ seen.gather(weight @ y[..., None])[:, 0]
        mean, spread = curves.at(coefficients), curves.spread(inverse)

        pull = (weight @ (y - mean[valid])[..., None])[..., 0]
        information = np.diagonal(weight - weight @ spread[valid] @ weight, axis1=1, axis2=2)
        information = np.maximum(information, _NEGLIGIBLE * np.diagonal(weight, axis1=1, axis2=2))
        squares = pull**2 / information
        ratio = np.minimum(squares, _WILD**2).mean(0)
        too_rough = ratio > 1 + _TOO_ROUGH * np.sqrt(2 / len(y))
        # Errors are correlated, so in each channel only the parameter that is worst off is freed.
        worst = (squares > _WILD**2) & (squares >= _NEARLY_WORST * squares.max(1, keepdims=True))
        if final or not (too_rough.any() or worst.any()):
            break
        own = own + too_rough * (ratio - 1) / np.median(information, axis=0)
        wild += worst * 2 * squares / information

    # In a measured channel, its own part is drawn from what the smooth part leaves.
    shrink = noise @ weight
    mean[valid] = y - (noise @ pull[..., None])[..., 0]
    rough = np.tile(own + wild.mean(0), (len(valid), 1))
    rough[valid] = own + wild
    spread[valid] = shrink @ spread[valid] @ shrink.swapaxes(1, 2) + shrink * rough[valid][:, None]
    spread[~valid] += rough[~valid][..., None] * np.eye(count)
    return _Posterior(mean, (spread + spread.swapaxes(1, 2)) / 2, coefficients, rough)
