"""What a convex set offers."""

import abc
import math

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics import linalg
from nestedoco.numerics.points import as_point, flatten, unflatten
from nestedoco.numerics.tracing import Node, compiled, each
from nestedoco.support.types import Array, Tree


class ConvexSet(Node, abc.ABC):
    """A closed, non-empty convex set of arrays or of pytrees.

    Users call `project`, `support` and `contains` with points in their natural form. A subclass works on flat
    vectors, as learners do: it defines `center`, `project_flat` and `support_flat`, in JAX or in plain NumPy.
    """

    __slots__ = ()

    @property
    @abc.abstractmethod
    def center(self) -> Tree:
        """A point of the set: the default first play, and the form that all its points have."""

    @abc.abstractmethod
    def project_flat(self, vector: Array) -> Array:
        """`project` on flat vectors. It returns a point of the set unchanged."""

    @abc.abstractmethod
    def support_flat(self, direction: Array) -> Array:
        """`support` on flat vectors."""

    def widths_flat(self) -> Array:
        """The set's extent along each coordinate, or an upper bound on it."""
        return each(
            lambda k: sum(self.support_flat(sign * (jnp.arange(self.size) == k)) for sign in (1.0, -1.0)),
            jnp.arange(self.size),
        )

    def diameter_flat(self) -> Array:
        """`diameter`, for use inside a learner."""
        widths = self.widths_flat()
        return jnp.where(jnp.isinf(widths).any(), jnp.inf, linalg.norm(widths))

    def pool_flat(self, weights: Array) -> Array:
        """The diagonal metric nearest to `weights` in which `project_flat` is still the projection."""
        return jnp.full_like(weights, jnp.mean(weights))

    @property
    def size(self) -> int:
        """The number of entries in a point."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self.center))

    @property
    def diameter(self) -> float:
        """The largest distance between two points, or an upper bound on it. Infinite if unbounded."""
        return _diameter(self)

    def project(self, point: Tree) -> Tree:
        """The point of the set nearest to `point`."""
        return unflatten(project(self, flatten(as_point(point, self.center))), self.center)

    def support(self, direction: Tree) -> float:
        """The largest inner product of `direction` with a point of the set. It may be infinite."""
        return support(self, flatten(as_point(direction, self.center, "the direction")))

    def contains(self, point: Tree, tolerance: float = 1e-9) -> bool:
        """Whether `point` is in the set, to within `tolerance` times the scale of the point and the set."""
        vector = flatten(as_point(point, self.center))
        nearest = np.asarray(project(self, vector))
        if np.array_equal(nearest, vector):
            return True
        size = self.diameter
        scale = math.hypot(*nearest) + (size if np.isfinite(size) else math.hypot(*vector))
        return bool(math.hypot(*(vector - nearest)) <= tolerance * scale)


@compiled
def project(domain: ConvexSet, vector: Array) -> Array:
    return domain.project_flat(vector)


@compiled
def support(domain: ConvexSet, direction: Array) -> Array:
    return domain.support_flat(direction)


@compiled
def _diameter(domain: ConvexSet) -> Array:
    return domain.diameter_flat()
