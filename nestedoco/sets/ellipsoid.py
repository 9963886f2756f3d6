"""Ellipsoids."""

from typing import Any

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics import linalg
from nestedoco.sets.ball import as_radius
from nestedoco.sets.base import ConvexSet
from nestedoco.support.checks import InputError, real_array, vector_of
from nestedoco.support.types import Array


@attrs.frozen(eq=False, init=False)
class Ellipsoid(ConvexSet):
    """The vectors with (v − center)ᵀ matrix (v − center) ≤ radius².

    Args:
        center: (n,).
        matrix: Positive definite, (n, n).
        radius: Scales every axis.

    >>> Ellipsoid([0, 0], [[4, 0], [0, 1]]).project([3, 0]).round(9)
    array([0.5, 0. ])
    """

    _center: Array
    _axes: Array  # unit vectors, as columns
    _lengths: Array  # of the semi-axes

    def __init__(self, center: Any, matrix: Any, radius: float = 1.0) -> None:
        center, matrix = vector_of(center, "center"), np.atleast_2d(real_array(matrix, "matrix"))
        if matrix.shape != 2 * center.shape:
            raise InputError(f"matrix has shape {matrix.shape}, but the center needs {2 * center.shape}")
        values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
        if values[0] <= 0:
            raise InputError(f"matrix must be positive definite, but has the eigenvalue {values[0]:.3g}")
        self.__attrs_init__(center, axes, as_radius(radius) / np.sqrt(values))

    @property
    def center(self) -> Array:
        return self._center

    def project_flat(self, vector: Array) -> Array:
        # In units of the longest semi-axis, the answer is lengths · z with z = pull / (lengths² + μ) and ‖z‖ = 1.
        unit = jnp.max(self._lengths)
        lengths = linalg.ratio(self._lengths, unit, 1.0)
        pull = lengths * linalg.ratio(linalg.matvec(self._axes.T, vector - self.center), unit)

        def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # 1/‖z‖ is concave in μ, so from below Newton's method rises to the root.
            mu = carry[0]
            z = pull / (lengths**2 + mu)
            size = linalg.norm(z)
            rise = linalg.ratio(size - 1, jnp.sum(linalg.ratio(z, size) ** 2 / (lengths**2 + mu)))
            return mu + jnp.maximum(rise, 0), (size > 1 + 1e-14) & (mu + rise > mu)

        start = jnp.maximum(linalg.norm(pull) - 1, 0.0), jnp.array(True)
        z = pull / (lengths**2 + jax.lax.while_loop(lambda carry: carry[1], newton, start)[0])
        on_surface = self.center + linalg.matvec(self._axes, self._lengths * z / jnp.maximum(linalg.norm(z), 1))
        return jnp.where((unit > 0) & (linalg.norm(pull / lengths**2) <= 1), vector, on_surface)

    def support_flat(self, direction: Array) -> Array:
        return jnp.sum(direction * self.center) + linalg.norm(self._lengths * linalg.matvec(self._axes.T, direction))

    def widths_flat(self) -> Array:
        return 2 * linalg.norm(self._axes * self._lengths, axis=1)

    def diameter_flat(self) -> Array:
        return 2 * jnp.max(self._lengths)
