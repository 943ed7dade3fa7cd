"""The paper's normalization by the invariant interval, eqs. 21 to 24."""

import numpy as np

from jaxpolcal.model.measurements import Track


def normalize(stokes: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normalized Stokes parameters and their errors, both (..., 4).

    A point whose invariant interval is below the error of its total intensity is discarded: its
    values are zero and its errors infinite.
    """
    intensity, vector = stokes[..., :1], stokes[..., 1:]
    variance_0, variances = errors[..., :1] ** 2, errors[..., 1:] ** 2
    polarized = np.sum(vector**2, -1, keepdims=True)  # S²
    invariant = intensity**2 - polarized  # squared, eq. 21
    keep = (invariant >= variance_0) & (invariant > 0) & (intensity > 0) & (polarized > 0)
    invariant = np.where(keep, invariant, 1)

    spread = np.sum(vector**2 * variances, -1, keepdims=True)  # S² σ_s², eq. 24
    variance_invariant = (intensity**2 * variance_0 + spread) / invariant
    of_intensity = (polarized**2 * variance_0 + intensity**2 * spread) / invariant**3  # eq. 22
    of_vector = (invariant + 2 * vector**2) * variances + vector**2 * variance_invariant  # eq. 23
    variance = np.concatenate([of_intensity, of_vector / invariant**2], axis=-1)
    return np.where(keep, stokes / np.sqrt(invariant), 0), np.where(keep, np.sqrt(variance), np.inf)


def normalized_track(track: Track, stokes: np.ndarray, errors: np.ndarray) -> Track:
    """`track` with the normalized form of `stokes` (channels, n, 4, m), whose `errors` are
    (channels, n, 4) and NaN where flagged."""
    values, errors = normalize(stokes.swapaxes(2, 3).astype(float), errors[:, :, None])
    weights = (1 / errors).swapaxes(2, 3)
    return track._replace(
        data=values.swapaxes(2, 3) * weights,
        whitening=np.any(track.whitening, (2, 3), keepdims=True) * np.eye(4),
        weights=weights,
    )
