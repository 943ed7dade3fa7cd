"""Takes the noise out of a pulse, as far as its own harmonics allow."""

import numpy as np
from jaxtyping import Complex, Float

_WINDOW = 0.2  # of a harmonic's number, to each side, over which power is averaged
_CLEAR = 4  # σ of that mean power, which noise alone seldom reaches


def wiener_filter(
    harmonics: Complex[np.ndarray, "*n stokes k"], variance: Float[np.ndarray, "*n stokes"]
) -> Float[np.ndarray, "*n 1 k"]:
    """The share of each harmonic that is signal. It is one for all Stokes parameters, so that it
    changes no polarization, and is 0 beyond the last harmonic that stands out."""
    power = np.mean(np.abs(harmonics) ** 2 / (2 * variance[..., None]), axis=-2, keepdims=True)
    count = power.shape[-1]
    half = (_WINDOW * np.arange(1, count + 1)).astype(int)
    first, stop = np.arange(count) - half, np.minimum(np.arange(count) + half + 1, count)
    # Sums from the faint end, which the bright harmonics would swamp with rounding error.
    sums = np.cumsum(np.insert(power[..., ::-1], 0, 0, axis=-1), axis=-1)[..., ::-1]
    mean = (sums[..., first] - sums[..., stop]) / (stop - first)
    clear = np.sqrt(mean) > 1 + _CLEAR / (2 * np.sqrt((stop - first) * harmonics.shape[-2]))
    last = np.max(clear * stop, axis=-1, keepdims=True)
    return (np.arange(count) < last) * (1 - 1 / np.maximum(mean, 1))


def width_of(harmonics: Complex[np.ndarray, "*n k"]) -> float:
    """Turns over which a pulse without noise changes by about its own size."""
    power = np.sum(np.abs(harmonics.reshape(-1, harmonics.shape[-1])) ** 2, axis=0)
    return float(np.sqrt(power.sum() / (power @ (2 * np.pi * (1 + np.arange(len(power)))) ** 2)))


def with_count(harmonics: np.ndarray, count: int) -> np.ndarray:
    """Cut, or filled with zeros."""
    missing = max(count - harmonics.shape[-1], 0)
    return np.pad(harmonics[..., :count], [(0, 0)] * (harmonics.ndim - 1) + [(0, missing)])
