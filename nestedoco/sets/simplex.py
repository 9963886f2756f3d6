"""The probability simplex."""

from typing import Any

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.sets.base import ConvexSet
from nestedoco.support.checks import MAX_NUMBERS, count
from nestedoco.support.types import Array


def onto_simplex(vector: Array, total: Array) -> Array:
    """The nearest vector whose entries are at least 0 and sum to `total`, by sorting (Duchi et al., 2008)."""
    # Only entries within `total` of the largest can stay positive. Measuring from it keeps huge input exact.
    below = jnp.maximum(vector - jnp.max(vector), -total)
    levels = (jnp.cumsum(-jnp.sort(-below)) - total) / jnp.arange(1, len(vector) + 1)
    return jnp.maximum(below - jnp.max(levels), 0.0)


def _as_size(value: Any) -> int:
    return count(value, "size", most=MAX_NUMBERS)


@attrs.frozen(eq=False)
class Simplex(ConvexSet):
    """Probability vectors.

    Args:
        size: The number of entries.

    >>> Simplex(3).project([1, 1, -5])
    array([0.5, 0.5, 0. ])
    """

    _size: int = attrs.field(converter=_as_size)

    @property
    def center(self) -> np.ndarray:
        return np.full(self._size, 1 / self._size)

    def project_flat(self, vector: Array) -> Array:
        inside = jnp.all(vector >= 0) & (jnp.abs(jnp.sum(vector) - 1) <= 1e-15 * self.size)
        return jnp.where(inside, vector, onto_simplex(vector, 1.0))

    def support_flat(self, direction: Array) -> Array:
        return jnp.max(direction)

    def widths_flat(self) -> Array:
        return jnp.full(self.size, float(self.size > 1))

    def diameter_flat(self) -> Array:
        return jnp.sqrt(2.0 * (self.size > 1))
