"""A ball that a set contains, in which a bandit learner can explore."""

from typing import NamedTuple

import jax.numpy as jnp

from nestedoco.numerics.linalg import matvec, norm, ratio
from nestedoco.numerics.points import flatten
from nestedoco.numerics.tracing import compiled, each, scan
from nestedoco.sets.ball import Ball
from nestedoco.sets.base import ConvexSet
from nestedoco.sets.box import Box
from nestedoco.sets.product import Power
from nestedoco.sets.spectral import SpectralBall
from nestedoco.support.types import Array

# Lengths are shares of the diameter.
_PROBE = 1e-3  # a step from the center, whose projection shows the directions in which the set extends
_FLAT = 1e-6  # a set thinner than this is flat; a solver's projection errs by less
_INSIDE = 1e-8  # a point that projection moves by less is in the set
_BISECTIONS = 30


class Interior(NamedTuple):
    """The ball lies in the set's affine hull, so that a flat set such as a simplex has one too."""

    center: Array
    radius: Array
    hull: Array  # the orthogonal projector on the hull's directions: a matrix, or just its diagonal

    @property
    def dimension(self) -> Array:
        return jnp.round(jnp.trace(self.hull) if self.hull.ndim == 2 else jnp.sum(self.hull))

    def direction(self, vector: Array) -> Array:
        """The unit vector along the part of `vector` that is in the hull."""
        part = matvec(self.hull, vector) if self.hull.ndim == 2 else self.hull * vector
        return ratio(part, norm(part))


def _measured(domain: ConvexSet) -> Interior:
    """From projections alone: the ball within the hull of the chords along orthogonal directions."""
    diameter, axes = domain.diameter_flat(), jnp.eye(domain.size)
    steps = diameter * jnp.vstack([axes, -axes])
    center = jnp.mean(each(domain.project_flat, flatten(domain.center) + steps), axis=0)  # the set's may be on its edge
    probes = each(domain.project_flat, center + _PROBE * steps) - center
    _, extents, directions = jnp.linalg.svd(probes, full_matrices=False)
    extends = extents > _FLAT * diameter
    directions = jnp.where(extends.all(), axes, directions * extends[:, None])

    def reach(direction: Array) -> Array:
        def bisect(known: Array, step: Array) -> tuple[Array, None]:
            point = center + (known + step) * direction
            return known + step * (norm(domain.project_flat(point) - point) <= _INSIDE * diameter), None

        return scan(bisect, jnp.zeros(()), diameter * 0.5 ** jnp.arange(1, _BISECTIONS))[0]

    reaches = jnp.minimum(each(reach, directions), each(reach, -directions))
    radius = ratio(1.0, jnp.sqrt(jnp.sum(jnp.where(extends, reaches**-2.0, 0.0))))
    return Interior(center, jnp.where(radius > _FLAT * diameter, radius, 0.0), directions.T @ directions)


@compiled
def interior(domain: ConvexSet) -> Interior:
    """The largest ball for boxes and balls. For other sets it is smaller: by √n for a round one."""
    factor = domain
    while isinstance(factor, Power):
        factor = factor.factor
    if not isinstance(factor, Ball | Box | SpectralBall):
        return _measured(domain)
    widths = domain.widths_flat()
    radius = jnp.min(jnp.where(widths > 0, widths, jnp.max(widths))) / 2
    return Interior(flatten(domain.center), radius, (widths > 0).astype(float))
