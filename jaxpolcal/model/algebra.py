"""Pauli algebra: Appendix A of van Straten (2004)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxpolcal.arrays import AnyArray

# NumPy constants keep their 64 bits whatever JAX's precision is at import.
PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
S0, S1, S2, S3 = PAULI

_PRODUCTS_TO_MUELLER = np.einsum("ida,jbc->abdcij", PAULI, PAULI).reshape(16, 16) / 2


def boost(axis: Complex[np.ndarray, "2 2"], impact: ArrayLike) -> Complex[Array, "2 2"]:
    """exp(β σ), eq. A1: boosts the Stokes 4-vector by 2β along the Pauli matrix `axis`."""
    return jnp.cosh(impact) * S0 + jnp.sinh(impact) * axis


def rotation(axis: Complex[np.ndarray, "2 2"], angle: ArrayLike) -> Complex[Array, "2 2"]:
    """exp(iφ σ), eq. A2: turns the polarization vector by 2φ about the Pauli matrix `axis`."""
    return jnp.cos(angle) * S0 + jnp.sin(angle) * (1j * axis)


def coherency(stokes: Float[Array, "4"]) -> Complex[Array, "2 2"]:
    """Stokes parameters to the coherency matrix, eq. 1."""
    return jnp.einsum("k,kab->ab", stokes, PAULI) / 2


def stokes(coherency: Complex[Array, "2 2"]) -> Float[Array, "4"]:
    """The coherency matrix to Stokes parameters, eq. 2."""
    return jnp.einsum("kab,ba->k", PAULI, coherency).real


def mueller(jones: Complex[AnyArray, "*n 2 2"]) -> Float[AnyArray, "*n 4 4"]:
    """Jones matrices to the Mueller matrices that perform eq. 3.

    NumPy arrays stay NumPy arrays.
    """
    flat = jones.reshape(*jones.shape[:-2], 4)
    products = (flat[..., :, None] * flat[..., None, :].conj()).reshape(*jones.shape[:-2], 16)
    elements = products.real @ _PRODUCTS_TO_MUELLER.real - products.imag @ _PRODUCTS_TO_MUELLER.imag
    return elements.reshape(*jones.shape[:-2], 4, 4)


def nearest_jones(matrices: Float[np.ndarray, "*n 4 4"]) -> Complex[np.ndarray, "*n 2 2"]:
    """The Jones matrices nearest to Mueller matrices, each with a real determinant."""
    shape = matrices.shape[:-2]
    products = matrices.reshape(*shape, 16) @ _PRODUCTS_TO_MUELLER.conj().T
    power, vectors = np.linalg.eigh(np.nan_to_num(products.reshape(*shape, 4, 4)))
    jones = (vectors[..., -1] * np.sqrt(np.abs(power[..., -1:]))).reshape(*shape, 2, 2)
    return jones * np.exp(-0.5j * np.angle(np.linalg.det(jones)))[..., None, None]


def product(
    left: Float[Array, "... i k n"], right: Float[Array, "... k j n"]
) -> Float[Array, "... i j n"]:
    """`left @ right` for each of n observations. With those on the last axis, tiny matrices are
    multiplied in vector registers."""
    rank = max(left.ndim, right.ndim)
    left, right = (jax.lax.broadcast_to_rank(x, rank) for x in (left, right))
    terms = [left[..., :, k, None, :] * right[..., None, k, :, :] for k in range(left.shape[-2])]
    return sum(terms[1:], terms[0])
