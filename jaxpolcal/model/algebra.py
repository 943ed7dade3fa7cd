"""Pauli algebra: Appendix A of van Straten (2004)."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

# NumPy constants keep their 64 bits whatever JAX's precision is at import.
PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
S0, S1, S2, S3 = PAULI

_PRODUCTS_TO_MUELLER = np.einsum("ida,jbc->abdcij", PAULI, PAULI).reshape(16, 16) / 2


def boost(axis: np.ndarray, impact: ArrayLike) -> Array:
    """exp(β σ), eq. A1: boosts the Stokes 4-vector by 2β along the Pauli matrix `axis`."""
    return jnp.cosh(impact) * S0 + jnp.sinh(impact) * axis


def rotation(axis: np.ndarray, angle: ArrayLike) -> Array:
    """exp(iφ σ), eq. A2: turns the polarization vector by 2φ about the Pauli matrix `axis`."""
    return jnp.cos(angle) * S0 + jnp.sin(angle) * (1j * axis)


def coherency(stokes: Array) -> Array:
    """Stokes parameters (4,) to the coherency matrix (2, 2), eq. 1."""
    return jnp.einsum("k,kab->ab", stokes, PAULI) / 2


def stokes(coherency: Array) -> Array:
    """The coherency matrix (2, 2) to Stokes parameters (4,), eq. 2."""
    return jnp.einsum("kab,ba->k", PAULI, coherency).real


def mueller(jones: Array | np.ndarray) -> Array:
    """Jones matrices (..., 2, 2) to the Mueller matrices (..., 4, 4) that perform eq. 3.

    NumPy arrays stay NumPy arrays.
    """
    flat = jones.reshape(*jones.shape[:-2], 4)
    products = (flat[..., :, None] * flat[..., None, :].conj()).reshape(*jones.shape[:-2], 16)
    elements = products.real @ _PRODUCTS_TO_MUELLER.real - products.imag @ _PRODUCTS_TO_MUELLER.imag
    return elements.reshape(*jones.shape[:-2], 4, 4)


def nearest_jones(matrices: np.ndarray) -> np.ndarray:
    """The Jones matrices (..., 2, 2) nearest to Mueller matrices, each with a real determinant."""
    shape = matrices.shape[:-2]
    products = matrices.reshape(*shape, 16) @ _PRODUCTS_TO_MUELLER.conj().T
    power, vectors = np.linalg.eigh(np.nan_to_num(products.reshape(*shape, 4, 4)))
    jones = (vectors[..., -1] * np.sqrt(np.abs(power[..., -1:]))).reshape(*shape, 2, 2)
    return jones * np.exp(-0.5j * np.angle(np.linalg.det(jones)))[..., None, None]


def product(left: Array, right: Array) -> Array:
    """`left @ right` for stacks of tiny matrices, in a form that XLA fuses into one loop."""
    terms = [left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1])]
    return sum(terms[1:], terms[0])
