"""Noise covariance between the Stokes parameters, and the matrices that whiten it."""

import numpy as np

# Relative to the signal. Keeps the weights finite for data without noise.
_FLOOR = 1e-6


def pooled_whitening(
    covariance: np.ndarray, samples: np.ndarray | float, usable: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """Whitening matrices (channels, n, 4, 4) from noisy estimates of the covariance.

    Each estimate (channels, n, 4, 4) rests on `samples` values: too few to invert as it is. Its
    shape, which the receptors' gains set, is pooled over the channel's observations; its size,
    which changes with elevation and interference, is each observation's own. `power` (channels,
    n) is the mean square of the signal.
    """
    covariance = covariance + (_FLOOR**2 * power)[..., None, None] * np.eye(4)
    size = np.trace(covariance, axis1=-2, axis2=-1)
    usable = usable & np.isfinite(covariance).all((-2, -1)) & (size > 0)
    covariance = np.where(usable[..., None, None], covariance, np.eye(4))
    weight = usable / np.trace(covariance, axis1=-2, axis2=-1)
    shape = np.einsum("cn,cnij->cij", weight, covariance) + 1e-12 * np.eye(4)
    root = np.linalg.inv(np.linalg.cholesky(shape))
    size = np.einsum("cij,cnij->cn", root.swapaxes(1, 2) @ root, covariance) / 4

    # The inverse of an estimated covariance is too large on average, by these factors.
    total = np.maximum(np.sum(usable * samples, axis=1, keepdims=True), 10)
    bias = 1 / (1 - 2 / (4 * np.maximum(samples, 1))) / (1 - 4.5 / total)
    return (usable / np.sqrt(size * bias))[..., None, None] * root[:, None]


def diagonal_whitening(errors: np.ndarray) -> np.ndarray:
    """(..., 4, 4) for independent errors (..., 4). An infinite error gives no weight."""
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
