"""Noise covariance between the Stokes parameters, and the matrices that whiten it."""

import numpy as np
from jaxtyping import Bool, Float, Real

# Relative to the signal. Keeps the weights finite for data without noise.
_FLOOR = 1e-6
_RIDGE = 1e-12  # keeps the pooled shape invertible when a receptor is dead
# The inverse of a covariance estimated from k values is too large by 1 / (1 − x/k) on average. x
# is 2 for one variance, and 5 for a 4×4 matrix, less the ½ that its size has already accounted for.
_VARIANCE_BIAS, _SHAPE_BIAS = 2, 4.5
_FEWEST_SAMPLES = 10  # below which that correction would diverge
SIGMA_PER_MEDIAN_DEVIATION = 1.48  # of Gaussian noise


def pooled_noise(
    covariance: Float[np.ndarray, "channels n 4 4"],
    samples: Real[np.ndarray, "channels n"],
    usable: Bool[np.ndarray, "channels n"],
    power: Float[np.ndarray, "channels n"],
) -> tuple[Float[np.ndarray, "channels n"], Float[np.ndarray, "channels 4 4"]]:
    """The two factors of each whitening matrix, from noisy estimates of the covariance.

    Each estimate rests on `samples` values: too few to invert as it is. Its
    shape, which the receptors' gains set, is pooled over the channel's observations; its size,
    which changes with elevation and interference, is each observation's own. `power`
    is the mean square of the signal.
    """
    covariance = covariance + (_FLOOR**2 * power)[..., None, None] * np.eye(4)
    size = np.trace(covariance, axis1=-2, axis2=-1)
    usable = usable & np.isfinite(covariance).all((-2, -1)) & (size > 0)
    covariance = np.where(usable[..., None, None], covariance, np.eye(4))
    weight = usable / np.trace(covariance, axis1=-2, axis2=-1)
    shape = np.einsum("cn,cnij->cij", weight, covariance) + _RIDGE * np.eye(4)
    root = np.linalg.inv(np.linalg.cholesky(shape))
    size = np.einsum("cij,cnij->cn", root.swapaxes(1, 2) @ root, covariance) / 4

    total = np.maximum(np.sum(usable * samples, axis=1, keepdims=True), _FEWEST_SAMPLES)
    bias = 1 / (1 - _VARIANCE_BIAS / (4 * np.maximum(samples, 1))) / (1 - _SHAPE_BIAS / total)
    return usable / np.sqrt(size * bias), root


def diagonal_whitening(errors: Float[np.ndarray, "*n 4"]) -> Float[np.ndarray, "*n 4 4"]:
    """Whitening matrices for independent errors. An infinite error gives no weight."""
    return np.eye(4) / errors[..., None]


def colouring(whitening: np.ndarray) -> np.ndarray:
    """The inverse of each whitening matrix: zero for what was not measured, NaN where flagged."""
    missing = np.eye(4) * ~np.any(whitening, axis=-1, keepdims=True)
    transposed = whitening.swapaxes(-2, -1)
    inverse = transposed @ np.linalg.inv(whitening @ transposed + missing)
    return np.where(np.any(whitening, (-2, -1), keepdims=True), inverse, np.nan)


def ignoring(whitening: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Whitening matrices that are blind to residuals along `direction` (..., 4). Each has a row
    of zeros, since it measures one value fewer."""
    axes = np.linalg.qr(whitening @ direction[..., None], mode="complete").Q
    return (axes * [0, 1, 1, 1]).swapaxes(-2, -1) @ whitening
