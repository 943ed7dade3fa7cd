"""The Jones algebra and the random processes of which `nights` builds a run."""

from typing import Any

import numpy as np
from numpy.random import Generator

BINS = 256
PHASE = np.arange(BINS) / BINS
SIGMA = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
_ENERGY_SPREAD = 0.8  # of the logarithm of a single pulse's energy: a modulation index of 0.95


def turn(axis: int, angle: Any) -> np.ndarray:
    """exp(iθσ). An imaginary angle makes it a boost."""
    angle = np.asarray(angle)[..., None, None]
    return np.cos(angle) * SIGMA[0] + 1j * np.sin(angle) * SIGMA[axis]


def through(jones: np.ndarray, coherency: np.ndarray) -> np.ndarray:
    return np.einsum("...ab,...bc,...dc->...ad", jones, coherency, jones.conj(), optimize=True)


def polarized(random: Generator) -> np.ndarray:
    """The Stokes parameters of unit intensity, wholly polarized in a random direction."""
    axis = random.standard_normal(3)
    return np.r_[1, axis / np.linalg.norm(axis)]


def walks(random: Generator, hours: np.ndarray, count: int) -> np.ndarray:
    """Random walks (times, count) whose r.m.s. change in eight hours is 1."""
    steps = random.standard_normal((len(hours), count)) * np.sqrt(np.gradient(hours) / 8)[:, None]
    return steps.cumsum(0) - steps.cumsum(0).mean(0)


def swing(random: Generator, hours: np.ndarray, periods: tuple[float, float]) -> np.ndarray:
    """A sinusoid with a period between those, scaled to run from -½ to ½ in the time given."""
    wave = np.sin(2 * np.pi * (hours / random.uniform(*periods) + random.uniform()))
    return (wave - wave.min()) / np.ptp(wave) - 0.5


def scintles(random: Generator, times: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The intensity (times, frequencies) of a Gaussian field, which is exponential with mean 1.

    Each coordinate is in units of the distance at which the intensity's correlation is 1/e.
    """

    def root(x: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(np.exp(-0.5 * (x[:, None] - x) ** 2))
        return vectors * np.sqrt(values.clip(0)) @ vectors.T

    white = random.standard_normal((2, len(times), len(frequencies)))
    return np.mean((root(times) @ white @ root(frequencies)) ** 2, axis=0)


def single_pulses(
    random: Generator, count: int, centre: float, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance (bins) of pulses that tend to a Gaussian of unit height.

    Each has a log-normal energy and a random phase, and is √2 times narrower than their mean.
    """
    energy = random.lognormal(-(_ENERGY_SPREAD**2) / 2, _ENERGY_SPREAD, count)
    spread = np.sqrt((BINS * width) ** 2 / 2 - 1 / 12)  # rounding to a bin adds the twelfth
    place = np.rint(random.normal(BINS * centre, spread, count)).astype(int) % BINS
    pulse = np.sqrt(2) * np.exp(-((np.minimum(PHASE, 1 - PHASE) / width) ** 2))
    mean, square = (
        np.fft.irfft(np.fft.rfft(np.bincount(place, energy**k, BINS)) * np.fft.rfft(pulse**k))
        / count
        for k in (1, 2)
    )
    return mean, (square - mean**2).clip(0)


def impulses(random: Generator) -> np.ndarray:
    """Stokes parameters (4, bins) of one to three spikes, of 10 to 1000 times a bin's noise."""
    stokes = np.zeros((4, BINS))
    for start in random.integers(BINS, size=random.integers(1, 4)):
        spike = 10 ** random.uniform(1, 3) * polarized(random)
        stokes[:, start : start + random.integers(1, 7)] += spike[:, None]
    return stokes


def transmitter(random: Generator, channels: int) -> np.ndarray:
    """Stokes parameters (channels, 4, bins), in units of the system's noise, in up to a quarter
    of the band. Folding leaves a ripple of 0.3% to 10% on its power."""
    count = random.integers(max(channels // 4, 1)) + 1
    occupied = np.roll(np.arange(channels) < count, random.integers(channels - count + 1))
    ripple = np.sin(2 * np.pi * (random.integers(1, 9) * PHASE + random.uniform()))
    power = 10 ** random.uniform(-1.5, 0) * (1 + 10 ** random.uniform(-2.5, -1) * ripple)
    return occupied[:, None, None] * polarized(random)[:, None] * power
