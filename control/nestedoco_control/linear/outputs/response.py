"""Disturbance-response control, given nature's signals (Simchowitz, Singh and Hazan, 2020).

Nature's signals are the output and the action that the choice v = 0 would have given throughout. No choice changes
them, and by linearity the real ones are their sum with the response to the choices alone. So this is the game of
state feedback, with the state (response, nature's output, nature's action), whose last two parts arrive as data.
"""

from collections.abc import Callable

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.game.games import Episode
from nestedoco.learners.base import Feedback
from nestedoco.numerics.linalg import matvec
from nestedoco.numerics.tracing import Node
from nestedoco.support.types import Array
from nestedoco_control.linear.game import Counterfactual, LinearGame, World
from nestedoco_control.linear.outputs.plant import Plant, block
from nestedoco_control.linear.problem import LinearProblem
from nestedoco_control.modelling.costs import QuadraticCost, stage_cost
from nestedoco_control.modelling.schedules import at


@attrs.frozen(eq=False)
class _OfOutput(Node):
    cost: Callable[..., Array]
    sensor: Array

    def __call__(self, state: Array, action: Array, t: Array, trial: Array) -> Array:
        return stage_cost(self.cost, matvec(at(jnp.asarray(self.sensor), t, trial), state), action, t, trial)


def response_problem(plant: Plant, cost: Callable[..., Array], horizon: int) -> LinearProblem:
    """The problem in the state (response, nature's output, nature's action)."""
    (order, du), dy = plant.B.shape[-2:], plant.C.shape[-2]
    sensor = block([[plant.C, np.eye(dy, dy + du)]])
    gain = block([[plant.gain, -np.eye(du, dy + du, dy)]])
    embed = np.eye(order + dy + du, order)
    B, closed = embed @ plant.B, embed @ (plant.A - plant.B @ plant.gain) @ embed.T
    if isinstance(cost, QuadraticCost):
        reference = np.pad(cost.x_ref, ((0, 0), (0, 0), (order, du)))
        cost = QuadraticCost(sensor.mT @ cost.Q @ sensor, cost.R, reference, cost.u_ref)
    else:
        cost = _OfOutput(cost, sensor)
    return LinearProblem(closed + B @ gain, B, cost, horizon, gain=gain)


@attrs.frozen(eq=False)
class ResponseGame(LinearGame):
    """A round's data is nature's signals, which come before the action. M reads nature's outputs, from the newest."""

    @property
    def order(self) -> int:
        """The number of entries in the response."""
        return self.problem.dx - self._width - self.problem.du

    def _features(self, recent: Array) -> Array:
        return super()._features(recent[:, self.order : self.order + self._width])

    def _signal(self, data: Array) -> Array:
        return data[:, : self._width]

    def _states(self, choices: Array, episode: Episode) -> Array:
        calm = episode._replace(data=jnp.zeros((len(choices), self.problem.dx)))
        return super()._states(choices, calm).at[:, self.order :].set(episode.data)

    def _counterfactual(self, world: World, plan: Array) -> Counterfactual:
        past = super()._counterfactual(world, plan)
        return past._replace(base=past.base.at[self.order :].set(world.x[self.order :]))

    def _observe(self, world: World, nature: Array) -> World:
        """The signals enter as the last step's disturbance would have."""
        return world._replace(
            x=world.x.at[self.order :].set(nature), recent=world.recent.at[0, self.order :].set(nature)
        )

    def round(self, world: World, x: Array, y: Array, data: Array, curved: bool) -> tuple[World, Array, Feedback]:
        return super().round(self._observe(world, data), x, y, jnp.zeros_like(world.x), curved)

    def inner_loss(self, world: World, x: Array, y: Array, data: Array) -> Array:
        return super().inner_loss(self._observe(world, data), x, y, data)
