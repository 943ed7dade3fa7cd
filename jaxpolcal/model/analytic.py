"""The paper's derivatives, written out by hand in NumPy as a check on automatic differentiation.

Nothing here uses JAX or the rest of the model.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

SIGMA = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
_ZERO = np.zeros((2, 2))


class Factor(NamedTuple):
    """A 2×2 matrix, and its partial derivatives by parameter index."""

    value: np.ndarray
    partials: dict[int, np.ndarray]

    def __matmul__(self, other: "Factor") -> "Factor":
        """The product rule."""
        left = {k: partial @ other.value for k, partial in self.partials.items()}
        right = {k: self.value @ partial for k, partial in other.partials.items()}
        return Factor(self.value @ other.value, _added(left, right))

    def plus(self, other: "Factor") -> "Factor":
        return Factor(self.value + other.value, _added(self.partials, other.partials))

    def dagger(self) -> "Factor":
        return Factor(self.value.conj().T, {k: p.conj().T for k, p in self.partials.items()})


def _added(first: dict[int, np.ndarray], second: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    return {k: first.get(k, _ZERO) + second.get(k, _ZERO) for k in first.keys() | second.keys()}


def _chain(value: np.ndarray, slope: np.ndarray, inner: dict[int, float]) -> Factor:
    return Factor(value, {k: slope * derivative for k, derivative in inner.items()})


def gain(g: float, inner: dict[int, float]) -> Factor:
    return _chain(g * SIGMA[0], SIGMA[0], inner)


def rotation(axis: int, angle: float, inner: dict[int, float]) -> Factor:
    """Eqs. 12 and 15. `inner` holds the angle's own derivatives."""
    value = np.cos(angle) * SIGMA[0] + 1j * np.sin(angle) * SIGMA[axis]
    return _chain(value, -np.sin(angle) * SIGMA[0] + 1j * np.cos(angle) * SIGMA[axis], inner)


def boost(axis: int, impact: float, inner: dict[int, float]) -> Factor:
    """Eqs. 11 and 19."""
    value = np.cosh(impact) * SIGMA[0] + np.sinh(impact) * SIGMA[axis]
    return _chain(value, np.sinh(impact) * SIGMA[0] + np.cosh(impact) * SIGMA[axis], inner)


def algebraic(p: np.ndarray) -> Factor:
    """Eqs. 13 and 14, in parameters 0 to 6."""
    b0 = np.sqrt(1 + p[1:4] @ p[1:4])
    value = b0 * SIGMA[0] + np.tensordot(p[1:4], SIGMA[1:], 1)
    polar_boost = Factor(value, {k: p[k] / b0 * SIGMA[0] + SIGMA[k] for k in (1, 2, 3)})
    rotations = [rotation(k, p[3 + k], {3 + k: 1}) for k in (1, 2, 3)]
    return reduce(Factor.__matmul__, rotations, gain(p[0], {0: 1}) @ polar_boost)


def phenomenological(p: np.ndarray) -> Factor:
    """Eqs. 16 to 18, in parameters 0 to 6."""

    def receptor(a: int) -> Factor:
        e, t = 3 + 2 * a, 4 + 2 * a
        selection = Factor(np.diag([1 - a, a]), {})
        return selection @ rotation(2, p[e], {e: 1}) @ rotation(3, p[t], {t: 1})

    amplifiers = gain(p[0], {0: 1}) @ boost(1, p[1], {1: 1}) @ rotation(1, p[2], {2: 1})
    return amplifiers @ receptor(0).plus(receptor(1))


RESPONSES = {"phenomenological": phenomenological, "algebraic": algebraic}


class Observation(NamedTuple):
    """One row of Table 1, with what it measured."""

    source: int  # the index of the source's Stokes I among the parameters
    parallactic_angle: float  # zero but for the pulsar
    # For each of G/G₀, γ and φ, the parameters that add to it and their multipliers: powers of
    # time for drift, or 1 for the flux calibrator's own.
    changes: Sequence[dict[int, float]]
    stokes: np.ndarray
    errors: np.ndarray


def predict(response: Factor, p: np.ndarray, observation: Observation) -> Factor:
    """ρ′ = J ρ J†, eqs. 3 and 20, with the derivatives of ρ from eq. 9."""
    g, gamma, phi = (sum(p[k] * x for k, x in c.items()) for c in observation.changes)
    of_g, of_gamma, of_phi = observation.changes
    jones = gain(1 + g, of_g) @ boost(1, gamma, of_gamma) @ rotation(1, phi, of_phi) @ response
    jones = jones @ rotation(3, observation.parallactic_angle, {})
    first = observation.source
    coherency = np.tensordot(p[first : first + 4], SIGMA, 1) / 2
    return jones @ Factor(coherency, {first + k: SIGMA[k] / 2 for k in range(4)}) @ jones.dagger()


def merit(
    response: Callable[[np.ndarray], Factor], p: np.ndarray, observations: Sequence[Observation]
) -> tuple[float, np.ndarray, np.ndarray]:
    """χ² (eq. 5), its gradient (eqs. 6 and 7) and its curvature (eq. 8)."""
    chi_squared, gradient, curvature = 0.0, np.zeros(len(p)), np.zeros((len(p), len(p)))
    instrument = response(p)
    for observation in observations:
        model = predict(instrument, p, observation)
        weights = observation.errors**-2.0
        residual = observation.stokes - np.einsum("kab,ba->k", SIGMA, model.value).real
        chi_squared += weights @ residual**2
        delta = np.tensordot(weights * residual, SIGMA, 1)
        index, partials = list(model.partials), np.array(list(model.partials.values()))
        gradient[index] -= 2 * np.einsum("ab,rba->r", delta, partials).real
        d_delta = -np.einsum("k,kab,sba,kcd->scd", weights, SIGMA, partials, SIGMA)
        curvature[np.ix_(index, index)] -= 2 * np.einsum("sab,rba->sr", d_delta, partials).real
    return chi_squared, gradient, curvature
