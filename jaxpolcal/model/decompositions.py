"""Each built-in response backwards: from Jones matrices to its parameters.

Of the parameters that give a matrix, these are the ones nearest an ideal feed. They run in NumPy,
since they only start a fit or report its result.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Complex, Float

from jaxpolcal.arrays import wrap_phase
from jaxpolcal.model.algebra import PAULI, S0

Jones: TypeAlias = Complex[np.ndarray, "n 2 2"]
Parameters: TypeAlias = Float[np.ndarray, "n p"]

_BRITTON_ITERATIONS = 50  # each shrinks the error by about the leakage, so this is ample


def amplifiers(parameters: Float[np.ndarray, "*n 3"]) -> Complex[np.ndarray, "*n 2 2"]:
    """G B₁(γ) R₁(φ), from an array of the three."""
    gain, differential_gain, differential_phase = np.moveaxis(parameters, -1, 0)[..., None]
    diagonal = gain * np.exp((differential_gain + 1j * differential_phase) * [1, -1])
    return diagonal[..., None] * np.eye(2)


def _from_gains(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    ratio = np.log(first / second + 0j)
    return [np.sqrt(np.abs(first * second)), ratio.real / 2, ratio.imag / 2]


def _exponential(axis: int, x: np.ndarray) -> np.ndarray:
    """exp(x σ): a boost for real x, and a rotation for imaginary x."""
    return np.cosh(x)[:, None, None] * S0 + np.sinh(x)[:, None, None] * PAULI[axis]


def _components(matrices: Jones) -> Complex[np.ndarray, "4 n"]:
    """The coefficient of each Pauli matrix."""
    return np.einsum("kab,nba->kn", PAULI, matrices) / 2


def backend(jones: Jones) -> Parameters:
    return np.stack(_from_gains(jones[:, 0, 0], jones[:, 1, 1]), axis=-1)


def _receptor(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Complex gain, ellipticity and orientation of a receptor 0 whose Jones row is (x, y)."""
    q, cross = np.abs(x) ** 2 - np.abs(y) ** 2, 2 * x.conj() * y
    ellipticity = np.arctan2(cross.imag, np.hypot(q, cross.real)) / 2
    orientation = np.arctan2(cross.real, q) / 2
    along = x * np.cos(orientation) + y * np.sin(orientation)
    return along / np.cos(ellipticity), ellipticity, orientation


def phenomenological(jones: Jones) -> Parameters:
    first, *angles_0 = _receptor(jones[:, 0, 0], jones[:, 0, 1])
    second, *angles_1 = _receptor(jones[:, 1, 1].conj(), -jones[:, 1, 0].conj())
    return np.stack([*_from_gains(first, second.conj()), *angles_0, *angles_1], axis=-1)


def _euler_angles(turn: Jones) -> Float[np.ndarray, "3 n"]:
    """φ, ε and θ of a rotation R₁(φ) R₂(ε) R₃(θ), which is an orthogonal feed."""
    _, _, phase, ellipticity, orientation, _, _ = phenomenological(turn).T
    return np.stack([phase, ellipticity, orientation])


def _polar_factors(jones: Jones) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """G, b (3, n) and the rotation of eq. 10."""
    root = np.sqrt(np.linalg.det(jones) + 0j)
    unimodular = jones / root[:, None, None]
    squared = _components(unimodular @ unimodular.conj().swapaxes(1, 2)).real
    b0 = np.sqrt((squared[0] + 1) / 2)
    b = squared[1:] / (2 * b0)
    return np.abs(root), b, np.einsum("kn,kab->nab", np.vstack([b0, -b]), PAULI) @ unimodular


def algebraic(jones: Jones) -> Parameters:
    gain, b, turn = _polar_factors(jones)
    return np.column_stack([gain, *b, *_euler_angles(turn)])


def polar(jones: Jones) -> Parameters:
    gain, b, turn = _polar_factors(jones)
    parts = _components(turn)
    parts *= np.where(parts[0].real < 0, -1, 1)
    angle = np.arctan2(np.linalg.norm(parts[1:].imag, axis=0), parts[0].real)
    return np.column_stack([gain, *b, *(parts[1:].imag / np.sinc(angle / np.pi))])


def britton_isolated(jones: Jones) -> Parameters:
    """J = D exp(xσ₂) exp(yσ₃), which is the Euler decomposition with complex angles."""
    (a, b), (c, d) = jones.transpose(1, 2, 0) / np.sqrt(np.linalg.det(jones) + 0j)
    # The elements of J⁻¹σ₁J, in which D cancels.
    q, u, v = a * d + b * c, b * d - a * c, 1j * (b * d + a * c)
    x = np.arcsinh(-1j * v) / 2
    y = np.log((q + 1j * u) / np.cosh(2 * x)) / 2
    diagonal = jones @ _exponential(3, -y) @ _exponential(2, -x)
    return np.column_stack([backend(diagonal), x.real, y.real, x.imag, y.imag])


def britton(jones: Jones) -> Parameters:
    """J J† holds no rotation but φ, and that turns the boosts' U and V into one another."""
    values = britton_isolated(jones)
    for _ in range(_BRITTON_ITERATIONS):
        turned = _exponential(1, -1j * values[:, 2]) @ jones
        gain = np.sqrt(np.abs(np.linalg.det(jones)))
        i, q, u, v = _components(turned @ turned.conj().swapaxes(1, 2)).real / gain**2
        boosts = [np.arctanh(q / i) / 2, np.arcsinh(u / np.hypot(1, v)) / 2, np.arcsinh(v) / 2]
        for axis, impact in enumerate(boosts, 1):
            turned = _exponential(axis, -impact) @ turned
        phase, *rotations = _euler_angles(turned)
        phase = wrap_phase(values[:, 2] + phase)
        values = np.column_stack([gain, boosts[0], phase, *boosts[1:], *rotations])
    return values
