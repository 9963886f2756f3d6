"""The game of iGPC under partial observation."""

from typing import NamedTuple

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.game.best_response import outer_quadratic
from nestedoco.game.games import Ending, Episode, Game
from nestedoco.learners.base import Feedback
from nestedoco.numerics.curvature import Curvature
from nestedoco.numerics.linalg import matvec
from nestedoco.sets.base import ConvexSet
from nestedoco.support.types import Array
from nestedoco_control.linear.game import World
from nestedoco_control.linear.outputs.plant import Plant, plant_of
from nestedoco_control.linear.outputs.response import ResponseGame, response_problem
from nestedoco_control.linear.problem import LinearProblem
from nestedoco_control.modelling.schedules import at


class _World(NamedTuple):
    state: Array  # the plant's, which the learners never see
    model: World


class Trajectory(NamedTuple):
    states: Array
    actions: Array
    outputs: Array


@attrs.frozen(eq=False)
class OutputGame(Game):
    """A round's data is the disturbance w followed by the sensor noise e. The learners see only outputs and actions.

    They subtract the modelled response to their own choices, and play `model` on what remains. The comparator and
    the certificate play `real` on nature's true signals. The two are the same unless the sensor is modelled wrongly.
    """

    outer_set: ConvexSet
    inner_set: ConvexSet
    plant: Plant
    real: ResponseGame
    modelled_plant: Plant
    model: ResponseGame

    def as_modelled(self, inner_set: ConvexSet) -> "OutputGame":
        """The game that the learners believe in, with another inner set."""
        model = attrs.evolve(self.model, inner_set=inner_set)
        return OutputGame(self.outer_set, inner_set, self.modelled_plant, model, self.modelled_plant, model)

    def begin(self, x: Array, number: Array) -> _World:
        return _World(at(self.plant.start, 0, number), self.model.begin(x, number))

    def _inferred(self, world: _World, data: Array) -> tuple[Array, Array]:
        """Nature's signals as the learners work them out, and the stabiliser's part of the action."""
        t, trial, response = world.model.t, world.model.trial, world.model.x[: self.model.order]
        output, feedback = self.plant.read(world.state, data, t, trial)
        C, gain = (at(schedule, t, trial) for schedule in (self.modelled_plant.C, self.modelled_plant.gain))
        return jnp.concatenate([output - matvec(C, response), feedback + matvec(gain, response)]), feedback

    def round(self, world: _World, x: Array, y: Array, data: Array, curved: bool) -> tuple[_World, Array, Feedback]:
        (nature, stabilising), t = self._inferred(world, data), world.model.t
        # The model's output is its response plus the inferred signal, which is the real output. So its cost is real.
        after, cost, feedback = self.model.round(world.model, x, y, nature, curved)
        state = self.plant.advance(world.state, x[t] + after.offsets[t] + stabilising, data, t, after.trial)
        return _World(state, after), cost, feedback

    def inner_loss(self, world: _World, x: Array, y: Array, data: Array) -> Array:
        return self.model.inner_loss(world.model, x, y, self._inferred(world, data)[0])

    def _true(self, plan: Array, episode: Episode) -> Episode:
        """The episode with nature's true signals as its data."""
        return episode._replace(data=jnp.hstack(self.plant.rollout(0 * plan, episode.data, episode.number)[1:]))

    def end(self, world: _World, x: Array, y: Array, episode: Episode) -> Ending:
        inferred = episode._replace(data=world.model.states[:, self.model.order :])
        gradient = self.model.end(world.model, x, y, inferred).feedback.gradient
        # The loop would take the quadratic from `episode_loss`, which knows the real sensor.
        feedback = Feedback(gradient, outer_quadratic(self.model, x, y, inferred))
        choices, true = x + world.model.offsets, self._true(x, episode)
        exact = self.real.end(world.model._replace(states=self.real._states(choices, true)), x, y, true)
        states, outputs, actions = self.plant.rollout(choices, episode.data, episode.number)
        record = Trajectory(states[:, : episode.data.shape[1] - outputs.shape[1]], actions, outputs)
        return Ending(feedback, record, exact.exact, exact.feedback.gradient)

    def episode_loss(self, x: Array, y: Array, episode: Episode) -> Array:
        return self.real.episode_loss(x, y, self._true(x, episode))

    def outer_curvature(self, x: Array, y: Array, episode: Episode) -> Curvature:
        return self.real.outer_curvature(x, y, self._true(x, episode))

    def inner_curvature(self, x: Array, y: Array, episode: Episode) -> Curvature:
        return self.real.inner_curvature(x, y, self._true(x, episode))

    def zero_outer_curvature(self) -> Curvature:
        return self.model.zero_outer_curvature()


def output_game(
    problem: LinearProblem,
    true_C: np.ndarray | None,
    plans: ConvexSet,
    responses: ConvexSet,
    lookback: int | None,
    filters: np.ndarray | None,
) -> OutputGame:
    def through(sensor: np.ndarray) -> tuple[Plant, ResponseGame]:
        plant = plant_of(problem, sensor)
        stated = response_problem(plant, problem.cost, problem.horizon)
        return plant, ResponseGame(stated, plans, responses, lookback, filters)

    assert problem.C is not None
    modelled = through(problem.C)
    return OutputGame(plans, responses, *(modelled if true_C is None else through(true_C)), *modelled)
