"""Linear algebra tuned for the tiny matrices inside a scan, with the ordinary path for large ones.

On a CPU, a call into BLAS or LAPACK costs more than the arithmetic of a small matrix, and it stops XLA from
fusing the loop body. Small products are therefore written as multiply-and-sum, and small inverses and SVDs
in plain arithmetic.
"""

from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np

from nestedoco.support.types import Array

_SMALL_PRODUCT = 4096
_SMALL_INVERSE = 20
_UNROLLED_INVERSE = 3


def matvec(matrix: Array, vector: Array) -> Array:
    """matrix @ vector."""
    return jnp.sum(matrix * vector, axis=-1) if matrix.size <= _SMALL_PRODUCT else matrix @ vector


def matmul(left: Array, right: Array) -> Array:
    """left @ right, for two matrices."""
    return thin_matmul(left, right) if left.size * right.shape[-1] <= _SMALL_PRODUCT else left @ right


def thin_matmul(left: Array, right: Array) -> Array:
    """left @ right, where one of them is only a few vectors. It stays plain arithmetic as long as `matvec` would."""
    if max(left.size, right.size) > _SMALL_PRODUCT:
        return left @ right
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix; it holds NaN if the matrix is not one."""
    size = len(matrix)
    if size > _SMALL_INVERSE:
        root = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(size), lower=True)
        return root.T @ root
    # The symmetric sweep operator. Definite matrices need no pivoting.
    if size > _UNROLLED_INVERSE:
        return _swept(matrix)
    for k, unit in enumerate(np.eye(size, dtype=bool)):
        pivot = jnp.where(matrix[k, k] > 0, matrix[k, k], jnp.nan)
        column = jnp.where(unit, -1.0, matrix[k])
        matrix = jnp.where(unit[:, None] | unit, 0.0, matrix) - column[:, None] * column / pivot
    return -matrix


def solve(matrix: Array, right: Array) -> Array:
    """inverse(matrix) @ right, for two matrices. Up to two unknowns, Cramer's rule makes it a single operation."""
    if len(matrix) == 1:
        return right / jnp.where(matrix > 0, matrix, jnp.nan)
    if len(matrix) > 2:
        return matmul(inverse(matrix), right)
    first, second, cross = matrix[0, 0], matrix[1, 1], matrix[0, 1]
    determinant = first * second - cross**2
    scaled = jnp.where(np.array([[True], [False]]), second, first) * right - cross * right[::-1]
    return scaled / jnp.where((first > 0) & (determinant > 0), determinant, jnp.nan)


@jax.jit
def _swept(matrix: Array) -> Array:
    """The sweeps as a loop. Each prepares the next one's pivot, which leaves it a plain, vectorised update."""

    def pivot(k: Array, matrix: Array) -> tuple[Array, Array, Array]:
        unit, row = jnp.arange(len(matrix)) == k, matrix[k]
        column = jnp.where(unit, -1.0, row) / jnp.sqrt(jnp.where(row[k] > 0, row[k], jnp.nan))
        return matrix, column, (~unit).astype(matrix.dtype)

    def sweep(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, column, others = state
        return pivot(jnp.minimum(k + 1, len(matrix) - 1), matrix * others[:, None] * others - column[:, None] * column)

    return -jax.lax.fori_loop(0, len(matrix), sweep, pivot(0, (matrix + matrix.T) / 2))[0]


def singular_values(matrices: Array) -> Array:
    """Those of each matrix in a stack, in no set order."""
    if min(matrices.shape[-2:]) != 2:
        return jnp.linalg.svd(matrices, compute_uv=False)
    return _two_row_svd(matrices if matrices.shape[-2] == 2 else matrices.mT)[1]


def clip_singular_values(matrices: Array, bound: Array) -> Array:
    """Each matrix in a stack, with its singular values cut to `bound`. One that keeps the bound stays as it is."""
    if matrices.shape[-1] == 2 < matrices.shape[-2]:
        return clip_singular_values(matrices.mT, bound).mT
    if matrices.shape[-2] == 2:
        (cosine, sine), values, rows = _two_row_svd(matrices)
        clipped = _rotate(cosine, -sine, rows * jnp.minimum(values, bound)[..., None])
    else:
        left, values, right = jnp.linalg.svd(matrices, full_matrices=False)
        clipped = (left * jnp.minimum(values, bound)[..., None, :]) @ right
    return jnp.where(jnp.max(values, axis=-1)[..., None, None] <= bound, matrices, clipped)


def _rotate(cosine: Array, sine: Array, rows: Array) -> Array:
    return cosine * rows + sine * np.array([[-1], [1]], np.int8) * rows[..., ::-1, :]


@jax.jit
def _two_row_svd(matrices: Array) -> tuple[tuple[Array, Array], Array, Array]:
    """The rotation that makes two rows orthogonal, their lengths then, and their directions: Jacobi's method."""

    def turn(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cosine, sine, rows = state
        first, second = rows[..., :1, :], rows[..., 1:, :]
        spread = jnp.sum((second - first) * (second + first), axis=-1, keepdims=True)
        overlap = 2 * jnp.sum(first * second, axis=-1, keepdims=True)
        tangent = ratio(jnp.where(spread < 0, -overlap, overlap), jnp.abs(spread) + jnp.sqrt(spread**2 + overlap**2))
        c = 1 / jnp.sqrt(1 + tangent**2)
        s = c * tangent
        return cosine * c - sine * s, sine * c + cosine * s, _rotate(c, s, rows)

    largest = jnp.max(jnp.abs(matrices), axis=(-2, -1), keepdims=True)
    start = jnp.ones_like(largest), jnp.zeros_like(largest), matrices / jnp.where(largest > 0, largest, 1.0)
    # One turn is exact, but for a row that is tiny beside the other, which it leaves askew by their rounding.
    cosine, sine, rows = jax.lax.fori_loop(0, 2, turn, start)
    lengths, eps = norm(rows, axis=-1)[..., None], jnp.finfo(rows.dtype).eps
    directions = ratio(rows, lengths)
    askew = jnp.abs(jnp.sum(directions[..., :1, :] * directions[..., 1:, :], axis=-1, keepdims=True)) > 8 * eps
    lengths = jnp.where(askew & (lengths < eps), 0.0, lengths)  # such a row is nothing but rounding
    return (cosine, sine), (largest * lengths)[..., 0], directions


@partial(jax.jit, static_argnames="axis")
def norm(vector: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The Euclidean norm, safe from overflow and underflow in the squares."""

    def rescaled() -> Array:
        largest = jnp.max(jnp.abs(vector), axis=axis, keepdims=True)
        scale = jnp.where(largest > 0, largest, 1.0)
        return jnp.squeeze(scale * jnp.sqrt(jnp.sum((vector / scale) ** 2, axis=axis, keepdims=True)), axis)

    if axis is not None:
        return rescaled()
    # In a loop, each step waits for this one number, and a branch is quicker than finding the scale first.
    plain = jnp.sqrt(jnp.sum(vector**2))
    return jax.lax.cond((plain > jnp.finfo(plain.dtype).tiny ** 0.25) & (plain < jnp.inf), lambda: plain, rescaled)


def ratio(top: Array, bottom: Array, otherwise: Array = 0.0) -> Array:
    """top / bottom where bottom is above zero, and `otherwise` elsewhere."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1.0), otherwise)


def finite(array: Array) -> Array:
    """The array, with zero for each entry that is not finite."""
    return jnp.where(jnp.isfinite(array), array, 0.0)
