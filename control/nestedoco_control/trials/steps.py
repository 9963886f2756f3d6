"""The pure steps of a trial, for a machine that is stepped by hand and for one that is compiled."""

import jax.numpy as jnp

from nestedoco.game import steps
from nestedoco.game.levels import Level
from nestedoco.game.steps import Position
from nestedoco.numerics.tracing import compiled, cond, scan
from nestedoco.support.types import Array, Tree
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.trials.game import TrialGame


def respond(
    game: TrialGame, inner: Level, play: Tree, position: Position, last: Array, measured: Array, first: Array
) -> tuple[Position, Array]:
    """Take in a measurement, which the `last` action led to unless it is the `first`, and choose the next action."""
    position = cond(
        first,
        lambda: position._replace(world=game.start(position.world, play, measured)),
        lambda: steps.play_round_with(game, inner, play, position, (last, measured))[0],
    )
    return position, game.action(position.world, play, position.inner.point)


@compiled
def simulate(
    game: TrialGame, inner: Level, play: Tree, position: Position, plant: Problem, pushes: Array, errors: Array
) -> tuple[Position, Array, Array]:
    """A whole trial on the plant's model: the last position, the T + 1 measurements and the T actions."""
    hidden = hidden_size(plant)

    def step(carry: tuple[Position, Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, tuple[Array, Array]]:
        (position, last, x), (t, push, error) = carry, inputs
        measured = plant.output(x, t) + error
        position, u = respond(game, inner, play, position, last, measured, t == 0)
        return (position, u, plant.advance(x, u, jnp.minimum(t, plant.horizon - 1)) + push), (measured, u)

    # The extra pass takes in the last measurement. Its action is dropped.
    inputs = jnp.arange(plant.horizon + 1), jnp.pad(pushes, ((0, 1), (hidden, 0))), errors
    (position, _, _), (measured, actions) = scan(step, (position, jnp.zeros(plant.du), jnp.asarray(plant.x0)), inputs)
    return position, measured, actions[:-1]
