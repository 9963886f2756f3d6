"""Balls of the spectral norm."""

import math
from typing import Any

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics import linalg
from nestedoco.numerics.tracing import cond
from nestedoco.sets.ball import as_radius
from nestedoco.sets.base import ConvexSet
from nestedoco.support.checks import InputError, dimensions
from nestedoco.support.types import Array


def _matrix_shape(value: Any) -> tuple[int, ...]:
    shape = dimensions(value)
    if len(shape) < 2:
        raise InputError(f"a spectral ball holds matrices, so its shape needs two sizes or more, not {shape}")
    return shape


@attrs.frozen(eq=False)
class SpectralBall(ConvexSet):
    """Matrices whose largest singular value is at most `radius`.

    Args:
        shape: (rows, columns), or (..., rows, columns) for a stack of matrices that each keep the bound.
        radius: The bound.

    >>> SpectralBall((2, 2), 1).project([[3, 0], [0, 0.5]]).round(9) + 0
    array([[1. , 0. ],
           [0. , 0.5]])
    """

    shape: tuple[int, ...] = attrs.field(converter=_matrix_shape)
    radius: Array = attrs.field(converter=as_radius)

    @property
    def center(self) -> np.ndarray:
        return np.zeros(self.shape)

    @property
    def _rank(self) -> int:
        return min(self.shape[-2:])

    def project_flat(self, vector: Array) -> Array:
        matrices = vector.reshape(self.shape)
        frobenius = linalg.norm(matrices, axis=(-2, -1))[..., None, None]
        if self._rank == 1:
            shrunk = self.radius * linalg.ratio(matrices, frobenius)
            return jnp.where(frobenius <= self.radius, matrices, shrunk).ravel()

        # The Frobenius norm bounds the spectral one, and costs far less than an SVD.
        inside = jnp.all(frobenius <= self.radius)
        return cond(inside, lambda: matrices, lambda: linalg.clip_singular_values(matrices, self.radius)).ravel()

    def support_flat(self, direction: Array) -> Array:
        return self.radius * jnp.sum(linalg.singular_values(direction.reshape(self.shape)))

    def widths_flat(self) -> Array:
        return jnp.full(self.size, 2 * self.radius)

    def diameter_flat(self) -> Array:
        return 2 * self.radius * math.sqrt(math.prod(self.shape[:-2]) * self._rank)

    def pool_flat(self, weights: Array) -> Array:
        means = weights.reshape(self.shape).mean(axis=(-2, -1), keepdims=True)
        return jnp.broadcast_to(means, self.shape).ravel()
