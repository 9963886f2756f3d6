"""Cartesian products of sets."""

import math
from collections.abc import Iterator
from typing import Any

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.tracing import each
from nestedoco.sets.base import ConvexSet
from nestedoco.support.checks import InputError, count, require_room
from nestedoco.support.types import Array, Tree


def _is_set(node: object) -> bool:
    return isinstance(node, ConvexSet)


def require_set(value: object, name: str) -> None:
    if not _is_set(value):
        raise InputError(f"{name} must be a convex set such as Box or Ball, not {value!r:.80}")


@attrs.frozen(eq=False)
class Product(ConvexSet):
    """The product of several sets.

    Args:
        factors: A tuple, list or dict of sets. A point is the same container, of their points.

    >>> from nestedoco import Ball, Box
    >>> Product({"gain": Box(0, 1), "offset": Ball([0, 0], 5)}).project({"gain": 2, "offset": [0, 9]})
    {'gain': array(1.), 'offset': array([0., 5.])}
    """

    factors: Tree

    def __attrs_post_init__(self) -> None:
        for factor in self._sets or [self.factors]:
            require_set(factor, "each factor of a product")

    @property
    def _sets(self) -> list[ConvexSet]:
        return jax.tree.leaves(self.factors, is_leaf=_is_set)

    def _split(self, vector: Array) -> Iterator[tuple[ConvexSet, Array]]:
        ends = np.cumsum([factor.size for factor in self._sets])
        return zip(self._sets, jnp.split(vector, ends[:-1]), strict=True)

    @property
    def center(self) -> Tree:
        return jax.tree.map(lambda factor: factor.center, self.factors, is_leaf=_is_set)

    def project_flat(self, vector: Array) -> Array:
        return jnp.concatenate([factor.project_flat(part) for factor, part in self._split(vector)])

    def support_flat(self, direction: Array) -> Array:
        return sum(factor.support_flat(part) for factor, part in self._split(direction))

    def widths_flat(self) -> Array:
        return jnp.concatenate([factor.widths_flat() for factor in self._sets])

    def diameter_flat(self) -> Array:
        return jnp.sqrt(sum(factor.diameter_flat() ** 2 for factor in self._sets))

    def pool_flat(self, weights: Array) -> Array:
        return jnp.concatenate([factor.pool_flat(part) for factor, part in self._split(weights)])


def _as_copies(value: Any) -> int:
    return count(value, "copies")


@attrs.frozen(eq=False)
class Power(ConvexSet):
    """The product of copies of one set. Its points have an extra first axis.

    Args:
        factor: The set.
        copies: The length of that axis.

    >>> from nestedoco import Ball
    >>> Power(Ball([0, 0], 1), 2).project([[2, 0], [0, 0.5]])
    array([[1. , 0. ],
           [0. , 0.5]])
    """

    factor: ConvexSet
    copies: int = attrs.field(converter=_as_copies)

    def __attrs_post_init__(self) -> None:
        require_set(self.factor, "the factor")
        require_room(f"a point of {self.copies:,} copies", (self.copies, self.factor.size))

    def _rows(self, vector: Array) -> Array:
        return jax.vmap(flatten)(unflatten(vector, self.center))

    def _vector(self, rows: Array) -> Array:
        return flatten(unflatten(rows, self.factor.center))

    @property
    def center(self) -> Tree:
        return jax.tree.map(lambda leaf: leaf + np.zeros((self.copies, *np.shape(leaf))), self.factor.center)

    def project_flat(self, vector: Array) -> Array:
        return self._vector(each(self.factor.project_flat, self._rows(vector)))

    def support_flat(self, direction: Array) -> Array:
        return jnp.sum(each(self.factor.support_flat, self._rows(direction)))

    def widths_flat(self) -> Array:
        return self._vector(jnp.tile(self.factor.widths_flat(), (self.copies, 1)))

    def diameter_flat(self) -> Array:
        return math.sqrt(self.copies) * self.factor.diameter_flat()

    def pool_flat(self, weights: Array) -> Array:
        return self._vector(jax.vmap(self.factor.pool_flat)(self._rows(weights)))
