"""Weights for observations that stray, and errors that allow for noise beyond the radiometer's.

A weight multiplies an observation's inverse variance. Zero rejects it.
"""

import numpy as np

from jaxpolcal.fitting.driver.local import Rows, pseudo_inverse_root, without
from jaxpolcal.model.measurements import Track

_OUTLIER = 5.0  # σ, as the Gaussian tail that is as unlikely
_SIGNIFICANT = 4.0  # σ by which noise must exceed the radiometer's to change the weights
_TAIL = 14  # how many times its median an excess of few dimensions can reach by chance
_FEWEST = 6  # observations among which an outlier can be told


def _chi_squared_quantile(values: np.ndarray, sigmas: float) -> np.ndarray:
    """Over the degrees of freedom, after Wilson and Hilferty."""
    spread = 2 / (9 * np.maximum(values, 1))
    return (1 - spread + sigmas * np.sqrt(spread)) ** 3


def _quantile(values: np.ndarray, mask: np.ndarray, fraction: float = 0.5) -> np.ndarray:
    """(channels, 1) over the observations in `mask`; 0 where there are none."""
    ordered = np.sort(np.where(mask, values, np.inf), axis=1)
    position = fraction * np.maximum(mask.sum(1, keepdims=True) - 1, 0)
    ends = (np.take_along_axis(ordered, f(position).astype(int), 1) for f in (np.floor, np.ceil))
    return np.where(mask.any(1, keepdims=True), sum(ends) / 2, 0)


def first_weights(track: Track) -> np.ndarray:
    """Holds back an observation so much stronger than the rest that the fit would follow it."""
    usable = np.any(track.whitening, (2, 3))
    flat = track.data.reshape(*usable.shape, 1, -1)
    power = (flat @ flat.swapaxes(2, 3))[..., 0, 0].astype(float)
    noise = 4 * track.states[:, None]
    usual = np.maximum(_quantile(power, usable, 0.75) - noise, noise / 4)
    strong = (power - noise > 25 * usual) & (usable.sum(1, keepdims=True) >= _FEWEST)
    return np.where(strong, usual / np.where(strong, power, 1), 1)


def _leverage(rows: Rows, weight: np.ndarray) -> np.ndarray:
    """Each observation's share in its source's states, were it given full weight."""
    total = np.sum(weight * rows.brightness, axis=1, keepdims=True)
    return rows.brightness / np.where(total > 0, total, 1) * np.any(rows.states, (1, 2, 3))[:, None]


def track_weights(rows: Rows, weight: np.ndarray) -> np.ndarray:
    """New weights, from the residuals of a fit that had the old ones.

    A pulsar's own noise and jitter grow with its brightness, and count against an observation's
    weight but not as outliers. Changes in γ and φ count as neither: those are for drift to fit.
    """
    usable = rows.values > 0
    count = usable.sum(1, keepdims=True)
    changes = [rows.amplifiers[..., 1], rows.amplifiers[..., 2]]
    inner = np.sum(without(changes, rows.residual[..., None]) ** 2, axis=(2, 3))
    share = _leverage(rows, weight)
    inner /= np.maximum((1 - weight * share) ** 2 + share * (1 - weight * share), 0.05)
    typical = _quantile(rows.brightness, usable)
    shape = (1 + rows.brightness / np.where(typical > 0, typical, 1)) / 2

    def reduced(chi_squared: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio = chi_squared / np.maximum(values, 1)
        excess = _quantile((ratio / _chi_squared_quantile(values, 0) - 1) / shape, usable)
        return ratio, np.maximum(excess, 0)

    values = np.maximum(rows.values - 2, 1)
    ratio, excess = reduced(inner, values)
    outlier = ratio > _chi_squared_quantile(values, _OUTLIER) + _TAIL * excess * shape
    # The noise itself was measured from a few hundred values, which adds to this test's scatter.
    outer, outer_excess = reduced(rows.rest, rows.rest_values)
    effective = 1 / (1 / np.maximum(rows.rest_values, 1) + 1 / 300)
    limit = _chi_squared_quantile(effective, _OUTLIER) + _TAIL / 2 * outer_excess * shape
    outlier |= (rows.rest_values > 0) & (outer > limit)

    error = 1.25 * np.sqrt(2 / (values.max(1, keepdims=True) * np.maximum(count, 1)))
    new = ~outlier / (1 + np.where(excess > _SIGNIFICANT * error, excess * shape, 0))
    return np.where(usable & (count >= _FEWEST), new, 1)


def level_weights(
    rows: Rows, weight: np.ndarray, sensitivity: np.ndarray, member: np.ndarray, known: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Which of one source's rows (`member`) are outliers, and (channels, 1) by how much the rest
    scatter more than their errors, if those are `known`, and significantly."""
    member = member & (rows.values > 0)
    count = member.sum(1, keepdims=True)
    hat = np.sum((rows.jacobian @ sensitivity[:, None]) * rows.jacobian, axis=(2, 3))
    freedom = np.clip(rows.values - weight * hat, 0.05 * rows.values, None)
    ratio = rows.chi_squared / np.where(member, freedom, 1)
    scale = _quantile(ratio / _chi_squared_quantile(rows.values, 0), member)
    # A scale from a few rows is itself uncertain. One of 0 is the rounding error of perfect data.
    limit = np.maximum(
        scale * (1 + 8 / np.maximum(count, 1)), 1 if known else 1e-16 * rows.brightness
    )
    outlier = (
        member & (count >= _FEWEST) & (ratio > limit * _chi_squared_quantile(rows.values, _OUTLIER))
    )
    kept = member & ~outlier
    total = np.sum(freedom * kept, axis=1, keepdims=True)
    mean = np.sum(rows.chi_squared * kept, axis=1, keepdims=True) / np.maximum(total, 1)
    return outlier, np.where(
        (total > 4) & (mean > _chi_squared_quantile(total, _SIGNIFICANT)), mean, 1
    )


def extra_variance(rows: Rows, weight: np.ndarray, sensitivity: np.ndarray) -> np.ndarray:
    """What a track's residuals add to the variance of the gradient (channels, p, p), beyond the
    radiometer noise that its curvature stands for.

    Jitter and self-noise have the same pattern in every observation, so the 16×16 covariance of
    the residuals is pooled over them. It is believed only as far as it stands out from chance.
    """
    channels, epochs, _, count = rows.jacobian.shape
    root = np.sqrt(weight)[..., None, None]
    jacobian, states = (
        (root * x).reshape(channels, epochs * 16, -1) for x in (rows.jacobian, rows.states)
    )
    basis = states @ pseudo_inverse_root(states.swapaxes(1, 2) @ states)
    jacobian = jacobian - basis @ (basis.swapaxes(1, 2) @ jacobian)
    response = (jacobian @ sensitivity[:, :count, :count]).reshape(rows.jacobian.shape)
    jacobian = jacobian.reshape(rows.jacobian.shape)

    def summed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left.reshape(channels, -1, count).swapaxes(1, 2) @ right.reshape(channels, -1, count)

    influence = np.maximum(np.sum(response * jacobian, axis=(2, 3)), 0)
    total = influence.sum(1, keepdims=True)
    share = influence / np.where(total > 0, total, 1)
    residual = rows.residual * np.sqrt(weight * share)[..., None]
    # The fit has absorbed part of the noise, and most in the directions that matter.
    absorbed = np.sum(share * weight * _leverage(rows, weight), axis=1)[:, None, None] * np.eye(16)
    absorbed = absorbed + np.sum(
        share[..., None, None] * response @ jacobian.swapaxes(2, 3), axis=1
    )
    left, axes = np.linalg.eigh(np.eye(16) - (absorbed + absorbed.swapaxes(1, 2)) / 2)
    residual = residual @ (axes * np.maximum(left, 0.2)[:, None] ** -0.5) @ axes.swapaxes(1, 2)
    # An error bar from few observations is itself uncertain, as with Student's t.
    effective = 1 / np.maximum(np.sum(share**2, axis=1), 1e-9)
    pooled = residual.swapaxes(1, 2) @ residual * (1 + 1 / effective)[:, None, None]
    extra = summed(jacobian, (pooled - np.eye(16))[:, None] @ jacobian)

    excess = np.sum(extra * sensitivity[:, :count, :count], (1, 2)) / np.maximum(
        total[:, 0], 1e-300
    )
    sigmas = excess / np.sqrt(2 / (6 * effective))
    weighed = np.any((weight > 0) & (weight < 1), axis=1)
    belief = np.where(weighed, 1, np.clip(sigmas - 1.2, 0, 1))
    enough = np.sum((weight > 0) & (rows.values > 0), axis=1) >= _FEWEST
    missing = sensitivity.shape[-1] - count
    return np.pad((belief * enough)[:, None, None] * extra, [(0, 0), (0, missing), (0, missing)])
