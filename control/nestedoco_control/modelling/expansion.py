"""Second-order models of a stage cost."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nestedoco.numerics.linalg import ratio
from nestedoco.support.types import Array

_DECADES = 16  # a minimum is sought from 1e-16 to 1e16 away
_BISECTIONS = 9
_NEAREST = 0.02  # the least share of the whole distance to the minimum that one coordinate is given


class Expansion(NamedTuple):
    """A cost's first and second derivatives in the state x and the action u."""

    x: Array
    u: Array
    xx: Array
    ux: Array
    uu: Array


def _secant_curvature(differentiate: Callable[[Array], Array], point: Array, gradient: Array) -> Array:
    """For each coordinate, the curvature of the parabola with this gradient whose minimum is the cost's own."""
    downhill = -jnp.sign(gradient)

    def bisect(k: Array, far: Array) -> Array:
        middle = far - _DECADES / 2.0**k
        beyond = jnp.diagonal(jax.vmap(differentiate)(point + jnp.diag(downhill * 10**middle)))
        return jnp.where(beyond * gradient > 0, far, middle)

    far = jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.full_like(point, _DECADES))
    found = far < _DECADES
    drop = jnp.where(found, jnp.abs(gradient) * 10**far, 0.0)
    # At a kink the parabola would be infinitely sharp, and would pin the coordinate for good.
    return jnp.where(found, ratio(gradient**2, jnp.maximum(drop, _NEAREST * jnp.sum(drop))), 0.0)


def expand(cost: Callable[[Array, Array], Array], x: Array, u: Array, *, cautious: bool = False) -> Expansion:
    """Differentiate c(x, u) twice. A kink counts as having no curvature.

    Newton steps overshoot on costs that flatten away from their minimum, such as |x| and Huber's. If `cautious`,
    the diagonal is raised until no step along one coordinate would. That leaves a quadratic cost as it is.
    """
    dx, point = len(x), jnp.concatenate([x, u])
    gradient = jax.grad(lambda v: cost(v[:dx], v[dx:]))
    second, first = jax.jacfwd(lambda v: (gradient(v),) * 2, has_aux=True)(point)
    second = jnp.where(jnp.isfinite(second), second, 0.0)
    if cautious:
        second += jnp.diag(jnp.maximum(_secant_curvature(gradient, point, first) - jnp.diagonal(second), 0.0))
    return Expansion(first[:dx], first[dx:], second[:dx, :dx], second[dx:, :dx], second[dx:, dx:])
