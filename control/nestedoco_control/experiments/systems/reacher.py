"""A two-link arm with a unit mass at the end of each unit link. Its parameters are the deluca library's."""

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import Node
from nestedoco.support.types import Array
from nestedoco_control.modelling.costs import QuadraticCost
from nestedoco_control.modelling.problem import Problem

DT = 0.01
GOAL = np.array([0.0, 1.8])


def _as_period(steps: int) -> Array:
    return np.int64(steps)


@attrs.frozen(eq=False)
class Reacher(Node):
    """Euler steps of the state (θ₁, θ₂, θ̇₁, θ̇₂, the tip's offset from the goal) under two torques.

    Gravity acts in the last step of each `period`: always if that is 1, and otherwise as impulses.
    """

    gravity: Array = attrs.field(default=0.0, converter=np.float64)
    period: Array = attrs.field(default=1, converter=_as_period)

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        g = jnp.where((t + 1) % self.period == 0, self.gravity, 0.0)
        sine, coupling, hanging = jnp.sin(x[1]), 1 + jnp.cos(x[1]), g * jnp.sin(x[0] + x[1])
        shoulder = u[0] + (2 * x[2] + x[3]) * x[3] * sine - hanging - 2 * g * jnp.sin(x[0])
        elbow = u[1] - x[2] ** 2 * sine - hanging
        inertia = 1 + 2 * coupling
        accelerations = jnp.stack([shoulder - coupling * elbow, inertia * elbow - coupling * shoulder]) / (
            inertia - coupling**2
        )
        angles = x[:2] + DT * x[2:4]
        links = jnp.stack([angles[0], angles[0] + angles[1]])
        tip = jnp.stack([jnp.cos(links).sum(), jnp.sin(links).sum()])
        return jnp.concatenate([angles, x[2:4] + DT * accelerations, tip - GOAL])


def problem() -> Problem:
    """Bring the tip to the goal in 200 steps, on a model without gravity."""
    start = [np.pi / 4, np.pi / 2, 0, 0, *(np.array([0, np.sqrt(2)]) - GOAL)]
    return Problem(Reacher(), QuadraticCost(np.diag([0, 0, 0, 0, 1, 1]), 0.1 * np.eye(2)), start, 200)
