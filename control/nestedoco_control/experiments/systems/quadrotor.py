"""A planar quadrotor in a wind that blows outwards from the origin. Its parameters are the deluca library's."""

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import Node
from nestedoco.support.types import Array
from nestedoco_control.modelling.costs import QuadraticCost
from nestedoco_control.modelling.problem import Problem

MASS, ARM, GRAVITY, DT = 0.1, 0.2, 9.81, 0.05
HOVER = np.full(2, MASS * GRAVITY / 2)


@attrs.frozen(eq=False)
class Quadrotor(Node):
    """Euler steps of the state (x, y, θ, ẋ, ẏ, θ̇) under two thrusts, and the force wind·(x, y)."""

    wind: Array = attrs.field(default=0.0, converter=np.float64)

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        thrust = u[0] + u[1]
        sideways = (self.wind * x[0] - thrust * jnp.sin(x[2])) / MASS
        upwards = (self.wind * x[1] + thrust * jnp.cos(x[2])) / MASS - GRAVITY
        return x + DT * jnp.stack([x[3], x[4], x[5], sideways, upwards, (u[1] - u[0]) / (MASS * ARM)])


def problem() -> Problem:
    """Fly from (1, 1) to the origin in 100 steps, on a model without wind."""
    return Problem(Quadrotor(), QuadraticCost(np.eye(6), 0.1 * np.eye(2), u_ref=HOVER), [1, 1, 0, 0, 0, 0], 100, HOVER)
