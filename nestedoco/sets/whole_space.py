"""The whole space."""

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.sets.base import ConvexSet
from nestedoco.support.checks import dimensions
from nestedoco.support.types import Array


@attrs.frozen(eq=False)
class WholeSpace(ConvexSet):
    """All arrays of a shape.

    Args:
        shape: A tuple, or one number for vectors.

    >>> float(WholeSpace(2).support([0, 1]))
    inf
    """

    shape: tuple[int, ...] = attrs.field(converter=dimensions)

    @property
    def center(self) -> np.ndarray:
        return np.zeros(self.shape)

    def project_flat(self, vector: Array) -> Array:
        return vector

    def support_flat(self, direction: Array) -> Array:
        return jnp.where(jnp.any(direction != 0), np.inf, 0.0)

    def widths_flat(self) -> Array:
        return jnp.full(self.size, np.inf)

    def pool_flat(self, weights: Array) -> Array:
        return weights
