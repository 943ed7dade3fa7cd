"""Pauli algebra: Appendix A of van Straten (2004). Importing this does not import JAX."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxpolcal.arrays import AnyArray, namespace

# NumPy constants keep their 64 bits whatever JAX's precision is at import.
PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


class _Pauli(np.ndarray):
    """JAX keeps a long-lived NumPy array at the precision in which it first saw it, and then fails
    in the other. This one hands it a new copy each time."""

    def __jax_array__(self) -> AnyArray:
        return namespace(0).asarray(np.array(self))

    def __array_wrap__(self, array: np.ndarray, _: Any = None, scalar: bool = False, /) -> Any:
        return np.asarray(array)[()] if scalar else np.asarray(array)


S0, S1, S2, S3 = (matrix.view(_Pauli) for matrix in PAULI)

_PRODUCTS_TO_MUELLER = np.einsum("ida,jbc->abdcij", PAULI, PAULI).reshape(16, 16) / 2


def as_factor(values: Float[AnyArray, "*n"]) -> Float[AnyArray, "*n 1 1"]:
    """Values in the shape that multiplies a matrix by each."""
    return namespace(values).asarray(values)[..., None, None]


def constant(matrix: AnyArray, beside: AnyArray) -> AnyArray:
    """A copy of a matrix, ready to be combined with a stack of them."""
    copy = np.array(matrix) if isinstance(matrix, np.ndarray) else namespace(matrix).asarray(matrix)
    return copy.reshape((1,) * (beside.ndim - copy.ndim) + copy.shape)


def boost(
    axis: Complex[np.ndarray, "2 2"], impact: Float[AnyArray, "*n"]
) -> Complex[AnyArray, "*n 2 2"]:
    """exp(β σ), eq. A1: boosts the Stokes 4-vector by 2β along the Pauli matrix `axis`."""
    library, impact = namespace(impact), as_factor(impact)
    return library.cosh(impact) * constant(S0, impact) + library.sinh(impact) * constant(
        axis, impact
    )


def rotation(
    axis: Complex[np.ndarray, "2 2"], angle: Float[AnyArray, "*n"]
) -> Complex[AnyArray, "*n 2 2"]:
    """exp(iφ σ), eq. A2: turns the polarization vector by 2φ about the Pauli matrix `axis`."""
    library, angle = namespace(angle), as_factor(angle)
    return library.cos(angle) * constant(S0, angle) + library.sin(angle) * constant(
        1j * axis, angle
    )


def coherency(stokes: Float[AnyArray, "4"]) -> Complex[AnyArray, "2 2"]:
    """Stokes parameters to the coherency matrix, eq. 1."""
    return namespace(stokes).einsum("k,kab->ab", stokes, PAULI.copy()) / 2


def stokes(coherency: Complex[AnyArray, "2 2"]) -> Float[AnyArray, "4"]:
    """The coherency matrix to Stokes parameters, eq. 2."""
    return namespace(coherency).einsum("kab,ba->k", PAULI.copy(), coherency).real


def mueller(jones: Complex[AnyArray, "*n 2 2"]) -> Float[AnyArray, "*n 4 4"]:
    """Jones matrices to the Mueller matrices that perform eq. 3.

    NumPy arrays stay NumPy arrays.
    """
    flat = jones.reshape(*jones.shape[:-2], 4)
    products = (flat[..., :, None] * flat[..., None, :].conj()).reshape(*jones.shape[:-2], 16)
    elements = products.real @ _PRODUCTS_TO_MUELLER.real - products.imag @ _PRODUCTS_TO_MUELLER.imag
    return elements.reshape(*jones.shape[:-2], 4, 4)


def _generator(exponent: Complex[np.ndarray, "2 2"]) -> Float[np.ndarray, "4 4"]:
    return (mueller(S0 + exponent) - mueller(S0 - exponent)) / 2


# The derivatives of a Mueller matrix for a boost along each axis, and for a rotation about it.
BOOSTS, ROTATIONS = (np.array([_generator(x * axis) for axis in PAULI[1:]]) for x in (1, 1j))


def nearest_jones(matrices: Float[np.ndarray, "*n 4 4"]) -> Complex[np.ndarray, "*n 2 2"]:
    """The Jones matrices nearest to Mueller matrices, each with a real determinant."""
    shape = matrices.shape[:-2]
    products = matrices.reshape(*shape, 16) @ _PRODUCTS_TO_MUELLER.conj().T
    power, vectors = np.linalg.eigh(np.nan_to_num(products.reshape(*shape, 4, 4)))
    jones = (vectors[..., -1] * np.sqrt(np.abs(power[..., -1:]))).reshape(*shape, 2, 2)
    return jones * np.exp(-0.5j * np.angle(np.linalg.det(jones)))[..., None, None]
