"""Smooth functions of frequency through every parameter at once. In NumPy.

Each parameter is a straight line, plus a Gaussian process, plus a part of its own in each channel.
The data set the size of each part, so a parameter that is not smooth is left as it was measured.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import cho_factor, cho_solve

from jaxpolcal.arrays import or_one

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
_LINE_PRIOR = 30  # times the data's spread, which is as good as free
_NEGLIGIBLE = 1e-3  # of the noise's variance, or of the information in a channel
_RIDGE, _ROUNDING = 1e-9, 1e-13  # for parameters that are tied; and of a kernel's eigenvalues


def smooth_spectra(
    frequency: np.ndarray, values: np.ndarray, covariance: np.ndarray, valid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior values (channels, p) and covariance (channels, p, p), in all the channels."""
    x = (frequency - frequency.min()) / np.ptp(frequency)
    variance = np.diagonal(covariance[valid], axis1=1, axis2=2)
    free = np.flatnonzero(np.median(variance, axis=0) > 0)
    order = np.argsort(x[valid])
    result = np.stack([np.interp(x, x[valid][order], y[order]) for y in values[valid].T], axis=1)
    result[valid], errors = values[valid], np.zeros(covariance.shape)
    if not len(free):
        return result, errors

    unit = np.sqrt(np.median(variance[:, free], axis=0))
    centre = np.median(values[valid][:, free], axis=0)
    y = (values[valid][:, free] - centre) / unit
    noise = covariance[valid][:, free][..., free] / np.outer(unit, unit) + _RIDGE * np.eye(
        len(free)
    )
    nodes = min(len(x), _NODES)
    spline = make_interp_spline(np.linspace(0, 1, nodes), np.eye(nodes), k=3)(x)
    priors = [_prior(spline[valid], y[:, k], noise[:, k, k]) for k in range(len(free))]
    bases = [spline @ basis for basis, _ in priors]
    own = np.tile([size for _, size in priors], (len(x), 1))

    mean, spread = _posterior(bases, y, noise, own, valid)
    result[:, free] = centre + unit * mean
    errors[np.ix_(np.arange(len(x)), free, free)] = spread * np.outer(unit, unit)
    return result, errors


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


def _prior(spline: np.ndarray, y: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, float]:
    """For one parameter: columns (nodes, k) whose coefficients have unit prior variance, and the
    variance of a channel's own part. Both are averaged over their posterior, since the single best
    choice would understate the errors."""
    nodes, size = spline.shape[1], y.var() + 1
    line = np.column_stack([np.ones(nodes), np.linspace(-1, 1, nodes)])
    amplitudes = np.exp(
        np.arange(np.log(_SMALLEST / len(y)), np.log(_LARGEST_PROCESS * size), _PROCESS_SPACING)
    )
    owns = np.r_[0, np.exp(np.arange(np.log(_SMALLEST), np.log(_LARGEST_OWN * size), _OWN_SPACING))]
    evidence = np.empty((len(owns), len(_kernels(nodes)), len(amplitudes)))
    for i, own in enumerate(owns):
        columns = np.column_stack([spline, y]) / np.sqrt(variance + own)[:, None]
        flat, triangle = np.linalg.qr(columns[:, :-1] @ line)
        columns -= flat @ (flat.T @ columns)
        gram = columns.T @ columns
        constant = (
            gram[-1, -1] + np.log(variance + own).sum() + np.log(np.diag(triangle) ** 2).sum()
        )
        for j, root in enumerate(_kernels(nodes)):
            power, axes = np.linalg.eigh(root.T @ gram[:-1, :-1] @ root)
            gain = 1 + amplitudes[:, None] * np.maximum(power, 0)
            explained = amplitudes[:, None] * (gram[-1, :-1] @ root @ axes) ** 2 / gain
            evidence[i, j] = (explained.sum(1) - np.log(gain).sum(1) - constant) / 2
    evidence[0] += _SMOOTH_ODDS
    posterior = np.exp(evidence - evidence.max())
    posterior /= posterior.sum()
    # Each kernel enters at its typical amplitude: the mean would be ruled by the largest tried.
    weight = posterior.sum((0, 2))
    typical = np.exp(posterior.sum(0) @ np.log(amplitudes) / or_one(weight))
    kernel = sum(w * a * root @ root.T for w, a, root in zip(weight, typical, _kernels(nodes)))
    process = _root(np.asarray(kernel), _NEGLIGIBLE * nodes / len(y))
    return np.column_stack([_LINE_PRIOR * np.sqrt(size) * line, process]), posterior.sum(
        (1, 2)
    ) @ owns


def _posterior(
    bases: list[np.ndarray], y: np.ndarray, noise: np.ndarray, own: np.ndarray, valid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior under each channel's full covariance. `own` is raised wherever that shows a
    parameter to be rougher than it looked alone, in every channel or in a few."""
    count, everything = len(bases), np.concatenate(bases, axis=1)
    owner = np.repeat(np.arange(count), [basis.shape[1] for basis in bases])
    starts, seen = np.searchsorted(owner, range(count)), everything[valid]
    wild = np.zeros(y.shape)
    for final in [False] * _ROUNDS + [True]:
        rough = own.copy()
        rough[valid] += wild
        weight = np.linalg.inv(noise + rough[valid][..., None] * np.eye(count))
        normal = np.concatenate(
            [b[valid].T @ (weight[:, k, owner] * seen) for k, b in enumerate(bases)]
        )
        factor = cho_factor(normal + np.eye(len(owner)))
        coefficients = cho_solve(
            factor, np.sum(seen * (weight @ y[..., None])[:, owner, 0], axis=0)
        )
        inverse = cho_solve(factor, np.eye(len(owner)))
        mean = np.add.reduceat(everything * coefficients, starts, axis=1)
        parts = (b @ inverse[owner == k] * everything for k, b in enumerate(bases))
        spread = np.stack([np.add.reduceat(part, starts, axis=1) for part in parts], axis=1)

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
    spread[valid] = shrink @ spread[valid] @ shrink.swapaxes(1, 2) + shrink * rough[valid][:, None]
    spread[~valid] += (own[~valid] + wild.mean(0))[..., None] * np.eye(count)
    return mean, (spread + spread.swapaxes(1, 2)) / 2
