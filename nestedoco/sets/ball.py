"""Euclidean balls."""

from typing import Any

import attrs
import jax
import jax.numpy as jnp

from nestedoco.numerics import linalg
from nestedoco.numerics.points import flatten
from nestedoco.sets.base import ConvexSet
from nestedoco.support.checks import number, real_tree
from nestedoco.support.types import Array, Tree


def _as_center(value: Any) -> Tree:
    return real_tree(value, "center")


def as_radius(value: Any) -> Array:
    return number(value, "radius")


@attrs.frozen(eq=False)
class NormBall(ConvexSet):
    """A ball that reaches `radius` along each axis, and no farther in any direction."""

    _center: Tree = attrs.field(converter=_as_center)
    radius: Array = attrs.field(converter=as_radius)

    @property
    def center(self) -> Tree:
        return self._center

    def widths_flat(self) -> Array:
        return jnp.full(self.size, 2 * self.radius)

    def diameter_flat(self) -> Array:
        return 2 * self.radius


def _inside(vector: Array, *_: Array) -> Array:
    return vector


def _on_sphere(vector: Array, center: Array, distance: Array, radius: Array) -> Array:
    return center + radius * linalg.ratio(vector - center, distance)


@attrs.frozen(eq=False)
class Ball(NormBall):
    """The points within a Euclidean distance of a center.

    Args:
        center: An array or a pytree.
        radius: The distance. It may be zero.

    >>> Ball([0, 0], 5).project([6, 8])
    array([3., 4.])
    """

    def project_flat(self, vector: Array) -> Array:
        center = flatten(self.center)
        vector = jnp.asarray(vector, jnp.result_type(vector, center))
        distance = linalg.norm(vector - center)
        # A branch lets a loop go on from a point inside before its distance is known.
        return jax.lax.cond(distance <= self.radius, _inside, _on_sphere, vector, center, distance, self.radius)

    def support_flat(self, direction: Array) -> Array:
        return jnp.sum(direction * flatten(self.center)) + self.radius * linalg.norm(direction)
