"""The built-in parameterizations of the response.

They are traced by JAX, and work as well on NumPy arrays of parameters without importing it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Complex

from jaxpolcal.arrays import AnyArray, namespace
from jaxpolcal.model import decompositions as invert
from jaxpolcal.model.algebra import PAULI, S1, S2, S3, as_factor, boost, constant, rotation
from jaxpolcal.model.measurements import Coordinates

Jones: TypeAlias = Complex[AnyArray, "*n 2 2"]

_TINY = 1e-30  # keeps a square root differentiable at zero, and changes no digit of a matrix


class Backend(NamedTuple):
    gain: Any = 1.0
    differential_gain: Any = 0.0
    differential_phase: Any = 0.0


class Phenomenological(NamedTuple):
    """The parameters of eq. 18. The defaults are a perfect instrument."""

    gain: Any = 1.0
    differential_gain: Any = 0.0
    differential_phase: Any = 0.0
    ellipticity_0: Any = 0.0
    orientation_0: Any = 0.0
    ellipticity_1: Any = 0.0
    orientation_1: Any = 0.0


class Algebraic(NamedTuple):
    """The parameters of eq. 13. The defaults are a perfect instrument."""

    gain: Any = 1.0
    boost_1: Any = 0.0
    boost_2: Any = 0.0
    boost_3: Any = 0.0
    rotation_1: Any = 0.0
    rotation_2: Any = 0.0
    rotation_3: Any = 0.0


class Britton(NamedTuple):
    gain: Any = 1.0
    differential_gain: Any = 0.0
    differential_phase: Any = 0.0
    boost_2: Any = 0.0
    boost_3: Any = 0.0
    rotation_2: Any = 0.0
    rotation_3: Any = 0.0


def backend(p: Any, _: Coordinates | None = None) -> Jones:
    """G B₁(γ) R₁(φ): two amplifiers behind an ideal feed."""
    return as_factor(p.gain) * boost(S1, p.differential_gain) @ rotation(S1, p.differential_phase)


def phenomenological(p: Phenomenological, _: Coordinates | None = None) -> Jones:
    """The Jones matrix of eq. 18, with the feed of eq. 16."""
    receptor_0 = rotation(S2, p.ellipticity_0) @ rotation(S3, p.orientation_0)
    receptor_1 = rotation(S2, p.ellipticity_1) @ rotation(S3, p.orientation_1)
    rows = [receptor_0[..., 0, :], receptor_1[..., 1, :]]
    return backend(p) @ namespace(receptor_0).stack(rows, axis=-2)


def _along_axes(*factors: AnyArray) -> Jones:
    """The sum of σ₀ to σ₃ with those coefficients."""
    return sum(factor * constant(axis, factor) for factor, axis in zip(factors, PAULI))


def _polar_boost(p: Algebraic) -> Jones:
    """Eq. 11, as b₀σ₀ + b·σ."""
    b1, b2, b3 = map(as_factor, (p.boost_1, p.boost_2, p.boost_3))
    return _along_axes((1 + b1**2 + b2**2 + b3**2) ** 0.5, b1, b2, b3)


def algebraic(p: Algebraic, _: Coordinates | None = None) -> Jones:
    """The Jones matrix of eq. 13."""
    turn = rotation(S1, p.rotation_1) @ rotation(S2, p.rotation_2) @ rotation(S3, p.rotation_3)
    return as_factor(p.gain) * _polar_boost(p) @ turn


def polar(p: Algebraic, _: Coordinates | None = None) -> Jones:
    """PSRCHIVE's form of eq. 13, in which the three angles are one rotation vector."""
    r1, r2, r3 = map(as_factor, (p.rotation_1, p.rotation_2, p.rotation_3))
    angle = (r1**2 + r2**2 + r3**2 + _TINY) ** 0.5
    sine = 1j * namespace(angle).sinc(angle / np.pi)
    turn = _along_axes(namespace(angle).cos(angle), sine * r1, sine * r2, sine * r3)
    return as_factor(p.gain) * _polar_boost(p) @ turn


def britton(p: Britton, _: Coordinates | None = None) -> Jones:
    """Eq. 19 of Britton (2000)."""
    boosts = boost(S2, p.boost_2) @ boost(S3, p.boost_3)
    return backend(p) @ boosts @ rotation(S2, p.rotation_2) @ rotation(S3, p.rotation_3)


def britton_isolated(p: Britton, _: Coordinates | None = None) -> Jones:
    """The same, with the two factors that Appendix B leaves free placed last."""
    about_u = boost(S2, p.boost_2) @ rotation(S2, p.rotation_2)
    return backend(p) @ about_u @ boost(S3, p.boost_3) @ rotation(S3, p.rotation_3)


class Parameterization(NamedTuple):
    function: Callable[..., Jones]
    ideal: Any
    inverse: Callable[[np.ndarray], np.ndarray]


BUILT_IN = {
    "phenomenological": Parameterization(
        phenomenological, Phenomenological(), invert.phenomenological
    ),
    "single": Parameterization(backend, Backend(), invert.backend),
    "algebraic": Parameterization(algebraic, Algebraic(), invert.algebraic),
    "polar": Parameterization(polar, Algebraic(), invert.polar),
    "britton": Parameterization(britton, Britton(), invert.britton),
    "britton-isolated": Parameterization(britton_isolated, Britton(), invert.britton_isolated),
}
