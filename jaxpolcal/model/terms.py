"""The built-in terms of the measurement equation, in the order in which a signal meets them:

    pulse → sky → (parallactic angle) → diode → feed → (the response) → backend

Each has a matrix, which is the identity at an amplitude of zero, and a prior on that amplitude. No
other code knows what a term does. Importing this does not import JAX.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal, TypeAlias

import numpy as np

from jaxpolcal.arrays import LIGHT, namespace
from jaxpolcal.model.algebra import BOOSTS, ROTATIONS, as_factor, constant
from jaxpolcal.model.measurements import Circumstances
from jaxpolcal.model.priors import (
    Cycle,
    Jitter,
    Nightly,
    Polynomial,
    Positive,
    Predicted,
    Prior,
    Smooth,
    Steps,
    Together,
    White,
)
from jaxpolcal.model.term import Amplitude, Mueller, Term, priors_of

Place: TypeAlias = Literal["pulse", "sky", "diode", "feed", "backend", "candle"]

DEGREE, PERCENT = np.pi / 180, 0.01


def _matrix(*parts: tuple[Amplitude, np.ndarray]) -> Mueller:
    """The identity, plus some multiples of constant matrices."""
    factors = [(as_factor(size), matrix) for size, matrix in parts]
    return sum(
        (x * constant(matrix, x) for x, matrix in factors), constant(np.eye(4), factors[0][0])
    )


@cache
def boost(axis: int) -> Callable[[Amplitude], Mueller]:
    """The Mueller matrix of exp(x σ), eq. A1, along Stokes parameter 1, 2 or 3."""
    unit = BOOSTS[axis - 1] / 2

    def matrix(x: Amplitude) -> Mueller:
        library = namespace(x)
        return _matrix((library.sinh(2 * x), unit), (library.cosh(2 * x) - 1, unit @ unit))

    return matrix


@cache
def rotation(axis: int) -> Callable[[Amplitude], Mueller]:
    """The Mueller matrix of exp(i x σ), eq. A2."""
    unit = ROTATIONS[axis - 1] / 2

    def matrix(x: Amplitude) -> Mueller:
        library = namespace(x)
        return _matrix((library.sin(2 * x), unit), (1 - library.cos(2 * x), unit @ unit))

    return matrix


def unchanged(x: Amplitude) -> Mueller:
    """For the lag, which moves the pulse in phase and not in polarization."""
    return _matrix((0 * x, np.eye(4)))


def gain(x: Amplitude) -> Mueller:
    return _matrix(((1 + x) ** 2 - 1, np.eye(4)))


def weaker_linear(x: Amplitude) -> Mueller:
    return _matrix((-x, np.diag([0.0, 1, 1, 0])))


def weaker_cross_products(x: Amplitude) -> Mueller:
    return _matrix((-x, np.diag([0.0, 0, 1, 1])))


@cache
def mixing(into: int, out_of: int) -> Callable[[Amplitude], Mueller]:
    """One Stokes parameter takes on some of the shape of another."""
    return lambda x: _matrix((x, np.outer(np.eye(4)[into], np.eye(4)[out_of])))


# Factors on an amplitude. The `reference` is the solution's epoch, at the centre of the band.
def one(at: Circumstances, reference: Circumstances) -> Amplitude:
    return 1.0


def opposite(at: Circumstances, reference: Circumstances) -> Amplitude:
    return -1.0


def faraday(at: Circumstances, reference: Circumstances) -> Amplitude:
    return -((LIGHT / at.frequency) ** 2)


def across_band(at: Circumstances, reference: Circumstances) -> Amplitude:
    return at.frequency / reference.frequency - 1


def nanosecond(at: Circumstances, reference: Circumstances) -> Amplitude:
    return np.pi * (at.frequency - reference.frequency) / 1000


def height(at: Circumstances, reference: Circumstances) -> Amplitude:
    return at.elevation - reference.elevation


@dataclass(frozen=True)
class BuiltIn(Term):
    """Its matrix depends on the coordinates only through a `factor` on its amplitude, so that
    several terms can share one derivative. NumPy can evaluate it, for many observations at once."""

    function: Callable[[Amplitude], Mueller]  # type: ignore[assignment]
    where: Place  # type: ignore[assignment]
    factor: Callable[[Circumstances, Circumstances], Amplitude] = one
    largest: float = np.inf  # a change within one night, steps aside, that is still plausible

    def matrices(self, x: Amplitude, at: Circumstances) -> Mueller:
        return self.function(x)


def _amplifier(drift: float, wander: float, step: float, probability: float) -> tuple[Prior, ...]:
    """What the electronics do. `probability` is that of a drift, and the rest are rarer."""
    return (
        Steps(step, probability / 5),
        Polynomial(drift, probability),
        Smooth(wander, probability),
        Cycle(wander, probability / 2),
        White(wander, probability / 20),
    )


_JITTER = (Jitter(2 * PERCENT),)
_SAG = (Together(2 * PERCENT, 0.02),)
_FAULT = (Positive(2 * PERCENT, 0.01),)
_SMEARING = (Predicted(1.0, 0.99, prediction=lambda mean: 1 - np.abs(mean)),)
_MEAN_ANGLE = (
    Predicted(1.0, 0.5, prediction=lambda mean: np.angle(mean) / 2, follows="turning_loss"),
)
_LAG = (White(1e-3), Polynomial(1e-2, 0.1), Smooth(1e-2, 0.1), Nightly(1e-2, 0.1))
_MINUTES = (White(0.1 * PERCENT),)
_DIODE = (Polynomial(3 * DEGREE, 0.02), White(1 * DEGREE, 0.02))
_IONOSPHERE = (Smooth(0.3, 0.5), Nightly(1.0, 0.9))
_FLAT = (Smooth(1 * DEGREE, 0.01), Nightly(1 * DEGREE, 0.01))

TERMS = (
    BuiltIn("lag", unchanged, "pulse", _LAG),
    # A loss comes first, so that the turns after it remain one Jones matrix.
    BuiltIn("turning_loss", weaker_linear, "sky", _SMEARING),
    BuiltIn("jitter_linear", weaker_linear, "pulse", _JITTER),
    BuiltIn("jitter_i_like_q", mixing(0, 1), "pulse", _JITTER),
    BuiltIn("jitter_i_like_u", mixing(0, 2), "pulse", _JITTER),
    BuiltIn("jitter_q_like_v", mixing(1, 3), "pulse", _JITTER),
    BuiltIn("jitter_u_like_v", mixing(2, 3), "pulse", _JITTER),
    BuiltIn("jitter_boost_q", boost(1), "pulse", _JITTER),
    BuiltIn("jitter_boost_u", boost(2), "pulse", _JITTER),
    BuiltIn("jitter_boost_v", boost(3), "pulse", _JITTER),
    BuiltIn("jitter_rotation_q", rotation(1), "pulse", _JITTER),
    BuiltIn("jitter_rotation_u", rotation(2), "pulse", _JITTER),
    BuiltIn("flat_rotation", rotation(3), "sky", _FLAT),
    BuiltIn("jitter_rotation_v", rotation(3), "pulse", _JITTER),
    BuiltIn("ionosphere", rotation(3), "sky", _IONOSPHERE, faraday, largest=8.0),
    BuiltIn("turning_angle", rotation(3), "sky", _MEAN_ANGLE),
    BuiltIn("diode_balance", boost(1), "diode", _DIODE),
    BuiltIn("diode_phase", rotation(1), "diode", _DIODE),
    BuiltIn("sag_boost_2", boost(2), "feed", _SAG, height, largest=0.2),
    BuiltIn("sag_boost_3", boost(3), "feed", _SAG, height, largest=0.2),
    BuiltIn("sag_rotation_2", rotation(2), "feed", _SAG, height, largest=0.2),
    BuiltIn("sag_rotation_3", rotation(3), "feed", _SAG, height, largest=0.2),
    BuiltIn("gain", gain, "backend", _amplifier(2 * PERCENT, 2 * PERCENT, 0.1, 0.3)),
    BuiltIn("gain_slope", gain, "backend", _amplifier(0.1, 0.1, 0.3, 0.02), across_band),
    BuiltIn(
        "differential_gain",
        boost(1),
        "backend",
        _amplifier(1 * PERCENT, 0.5 * PERCENT, 0.05, 0.3),
        largest=0.3,
    ),
    BuiltIn(
        "differential_gain_slope",
        boost(1),
        "backend",
        _amplifier(0.1, 0.05, 0.3, 0.02),
        across_band,
    ),
    BuiltIn(
        "differential_phase", rotation(1), "backend", _amplifier(3 * DEGREE, 0.5 * DEGREE, 0.3, 0.5)
    ),
    BuiltIn("delay", rotation(1), "backend", _amplifier(0.05, 0.03, 0.3, 0.1), nanosecond),
    BuiltIn("cross_loss", weaker_cross_products, "backend", _FAULT, largest=0.3),
    # An amplifier whose gain falls as power^−x passes a weak signal's cross products the better.
    BuiltIn("compression", weaker_cross_products, "backend", _FAULT, opposite, largest=0.2),
    BuiltIn("jitter_cross_loss", weaker_cross_products, "backend", _JITTER),
    # A flux calibrator is so bright that the amplifiers' change within its own scan shows.
    BuiltIn("candle_gain", gain, "candle", _MINUTES),
    BuiltIn("candle_differential_gain", boost(1), "candle", _MINUTES),
    BuiltIn("candle_differential_phase", rotation(1), "candle", _MINUTES),
)
BY_NAME = {term.name: term for term in TERMS}
SAGS = tuple(x.name for x in TERMS if x.factor is height)
FOLLOWS = {x.name: first for x in TERMS if (first := getattr(priors_of(x)[0], "follows", None))}
