"""Linear algebra tuned for the tiny matrices inside a scan, with the ordinary path for large ones.

On a CPU, a call into BLAS or LAPACK costs more than the arithmetic of a small matrix, and it stops XLA from
fusing the loop body. Small products are therefore written as multiply-and-sum, and small inverses unrolled.
"""

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np

from nestedoco.tracing import Array

_SMALL_PRODUCT = 4096
_SMALL_INVERSE = 3


def matvec(matrix: Array, vector: Array) -> Array:
    """matrix @ vector."""
    return jnp.sum(matrix * vector, axis=-1) if matrix.size <= _SMALL_PRODUCT else matrix @ vector


def matmul(left: Array, right: Array) -> Array:
    """left @ right, for two matrices."""
    if left.size * right.shape[-1] > _SMALL_PRODUCT:
        return left @ right
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix; it holds NaN if the matrix is not one."""
    size = len(matrix)
    if size > _SMALL_INVERSE:
        root = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(size), lower=True)
        return root.T @ root
    # The symmetric sweep operator. Definite matrices need no pivoting.
    for k, unit in enumerate(np.eye(size, dtype=bool)):
        pivot = jnp.where(matrix[k, k] > 0, matrix[k, k], jnp.nan)
        column = jnp.where(unit, -1.0, matrix[k])
        matrix = jnp.where(unit[:, None] | unit, 0.0, matrix) - column[:, None] * column / pivot
    return -matrix


def norm(vector: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The Euclidean norm, safe from overflow and underflow in the squares."""
    largest = jnp.max(jnp.abs(vector), axis=axis, keepdims=True)
    scale = jnp.where(largest > 0, largest, 1.0)
    return jnp.squeeze(scale * jnp.sqrt(jnp.sum((vector / scale) ** 2, axis=axis, keepdims=True)), axis)


def ratio(top: Array, bottom: Array, otherwise: Array = 0.0) -> Array:
    """top / bottom where bottom is above zero, and `otherwise` elsewhere."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1.0), otherwise)
