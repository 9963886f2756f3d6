"""Balls of the l1 norm."""

import attrs
import jax.numpy as jnp

from nestedoco.numerics.points import flatten
from nestedoco.sets.ball import NormBall
from nestedoco.sets.simplex import onto_simplex
from nestedoco.support.types import Array


@attrs.frozen(eq=False)
class L1Ball(NormBall):
    """The points with Σ|v − center| ≤ radius.

    Args:
        center: An array or a pytree.
        radius: The l1 distance. It may be zero.

    >>> L1Ball([0, 0], 1).project([-3, 1]) + 0
    array([-1.,  0.])
    """

    def project_flat(self, vector: Array) -> Array:
        offset = vector - flatten(self.center)
        on_surface = flatten(self.center) + jnp.sign(offset) * onto_simplex(jnp.abs(offset), self.radius)
        return jnp.where(jnp.sum(jnp.abs(offset)) <= self.radius, vector, on_surface)

    def support_flat(self, direction: Array) -> Array:
        return jnp.sum(direction * flatten(self.center)) + self.radius * jnp.max(jnp.abs(direction))
