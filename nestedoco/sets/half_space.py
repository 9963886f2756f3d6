"""Half-spaces."""

import math
from typing import Any

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics import linalg
from nestedoco.sets.base import ConvexSet
from nestedoco.support.checks import InputError, real_array, vector_of
from nestedoco.support.types import Array


@attrs.frozen(eq=False, init=False)
class HalfSpace(ConvexSet):
    """The arrays with ⟨normal, v⟩ ≤ offset.

    Args:
        normal: A non-zero array of the points' shape, pointing out of the set.
        offset: A number.

    >>> HalfSpace([0, 2], 2).project([5, 3])
    array([5., 1.])
    """

    _normal: Array  # of length 1
    _offset: Array

    def __init__(self, normal: Any, offset: float) -> None:
        normal = real_array(normal, "normal")
        if not (length := math.hypot(*normal.flat)):
            raise InputError("normal is zero, so it bounds nothing: use WholeSpace")
        self.__attrs_init__(normal / length, vector_of(offset, "offset", 1)[0] / length)

    @property
    def center(self) -> Array:
        return self._normal * self._offset * (self._offset < 0)

    def project_flat(self, vector: Array) -> Array:
        normal = jnp.ravel(self._normal)
        for _ in range(3):  # for a far point, each pass leaves a rounding error for the next to remove
            vector = vector - jnp.maximum(jnp.sum(normal * vector) - self._offset, 0) * normal
        return vector

    def support_flat(self, direction: Array) -> Array:
        normal = jnp.ravel(self._normal)
        along = jnp.sum(normal * direction)
        return jnp.where(linalg.norm(direction - along * normal) <= 1e-14 * along, along * self._offset, np.inf)

    def widths_flat(self) -> Array:
        return jnp.full(self.size, np.inf)
