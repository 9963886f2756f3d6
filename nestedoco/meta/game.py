"""The reduction: a stream of tasks as a nested game, with f(x, y) = loss(x + y)."""

from collections.abc import Callable

import attrs
import jax
import jax.numpy as jnp

from nestedoco.game.games import Ending, Episode, LossGame
from nestedoco.learners.base import Feedback
from nestedoco.numerics.curvature import Curvature, Diagonal, Quadratic
from nestedoco.numerics.points import flatten
from nestedoco.numerics.tracing import Node
from nestedoco.support.types import Array, Tree


@attrs.frozen(eq=False)
class Shifted(Node):
    """f(x, y, data) = loss(x + y, example), where a round's data is (example, weight)."""

    loss: Callable[[Tree, Tree], Array]

    def __call__(self, x: Tree, y: Tree, data: Tree) -> Array:
        return self.loss(jax.tree.map(jnp.add, x, y), data[0])


@attrs.frozen(eq=False)
class MetaGame(LossGame):
    """The inner learner's gradients carry the round's weight, so that short and long tasks can count alike."""

    def round(self, world: Array, x: Tree, y: Tree, data: Tree, curved: bool) -> tuple[Tree, Array, Feedback]:
        world, loss, feedback = super().round(world, x, y, data, curved)
        return world, loss, jax.tree.map(lambda part: data[1] * part, feedback)


def towards(offset: Array) -> Quadratic:
    """The loss ½‖d − offset‖². Following its leader plays the mean of the points that it leads to."""
    return Quadratic(-offset, Diagonal(jnp.ones_like(offset)))


@attrs.frozen(eq=False)
class AveragingGame(MetaGame):
    """Reptile's feedback: the outer learner is drawn to each task's last parameters."""

    def end(self, world: Array, x: Tree, y: Tree, episode: Episode) -> Ending:
        return Ending(Feedback(world / episode.length, towards(flatten(y))))

    def needs_data(self, curved: bool) -> bool:
        return False

    def zero_outer_curvature(self) -> Curvature:
        return Diagonal(jnp.zeros(self.outer_set.size))
