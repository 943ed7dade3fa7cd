"""Small symmetric factorizations in plain array operations.

Batched LAPACK calls can deadlock on the CPU when two run at once, and give NaN for a singular
matrix. These do neither.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# A pivot this small beside its own diagonal element is rounding error.
_SINGULAR = 1e-12
_SIGN_ITERATIONS = 12  # each raises a small eigenvalue by half, so they resolve 1% of the whole


def inverse(
    matrix: Float[Array, "p p"], scale: Float[Array, " p"] | None = None
) -> tuple[Float[Array, "p p"], Bool[Array, " p"]]:
    """Generalized inverse of a positive semi-definite matrix, and which variables it determines.

    A variable that depends on earlier ones is held at zero. `scale` replaces the diagonal as the
    measure of rounding error, for a matrix that is the difference of larger ones.
    """
    floor = _SINGULAR * (jnp.diagonal(matrix) if scale is None else scale)
    index = jnp.arange(len(matrix))

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, determined = state
        good = swept[k, k] > floor[k]
        reciprocal = jnp.where(good, 1 / jnp.where(good, swept[k, k], 1), 0)
        this = index == k
        column = jnp.where(this, -1, swept[k])
        rest = jnp.where(this[:, None] | this[None, :], 0, swept)
        return rest - reciprocal * jnp.outer(column, column), determined | (this & good)

    swept, determined = jax.lax.fori_loop(0, len(matrix), sweep, (matrix, index < 0))
    return jnp.where(determined[:, None] & determined[None, :], -swept, 0), determined


def square_root(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """Lower triangular R with R Rᵀ = `matrix`, leaving out directions that are not positive."""
    floor = _SINGULAR * jnp.abs(jnp.diagonal(matrix))

    def step(rest: Array, k: Array) -> tuple[Array, Array]:
        good = rest[k, k] > floor[k]
        column = jnp.where(good, rest[k] * jax.lax.rsqrt(jnp.where(good, rest[k, k], 1)), 0)
        column = jnp.where(jnp.arange(len(matrix)) >= k, column, 0)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(step, matrix, jnp.arange(len(matrix)))[1].T


def positive_difference(first: Float[Array, "p p"], second: Float[Array, "p p"]) -> Array:
    """`first − second` without the directions in which it is negative (Newton–Schulz)."""
    difference = first - second
    ratio = inverse(first + second)[0] @ difference
    sign = jax.lax.fori_loop(0, _SIGN_ITERATIONS, lambda _, x: 1.5 * x - 0.5 * x @ x @ x, ratio)
    return difference @ (sign + sign @ sign) / 2


def reciprocal(values: Array) -> Array:
    """1 / values, or 0 where they are not positive."""
    return jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1), 0)
