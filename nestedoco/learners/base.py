"""The learner protocol."""

import abc
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from nestedoco.checks import InputError
from nestedoco.curvature import Curvature, Quadratic
from nestedoco.sets.base import ConvexSet
from nestedoco.tracing import Array, Node, Tree


@attrs.frozen(eq=False)
class Setting(Node):
    """What a learner knows before it plays. Points are flat vectors, whatever their form in the game.

    Attributes:
        domain: The set to play in.
        start: The first play.
        rounds: How many plays there will be, or None if that is open.
        zero_curvature: For a learner that uses curvature, a zero of the kind that the game reports.
    """

    domain: ConvexSet
    start: Array
    rounds: int | None = None
    zero_curvature: Curvature | None = None

    def project(self, vector: Array) -> Array:
        """The point of the domain nearest to a flat vector."""
        return self.domain.project_flat(vector)


@attrs.frozen(eq=False)
class Feedback(Node):
    """What a learner is told after a play.

    Attributes:
        gradient: The gradient of the loss at the play, as a flat vector.
        quadratic: For a learner that uses curvature, a second-order model of the loss. At the outer level it
            is taken with the episode's best inner play in place, so that the levels do not correct one error
            twice.
    """

    gradient: Array
    quadratic: Quadratic | None = None


class State(NamedTuple):
    """A learner's state: its next play, and any pytree of arrays that it keeps beside it."""

    point: Array
    memory: Tree = ()


class Learner(Node, abc.ABC):
    """An online learner: an immutable attrs value with pure methods, whose state is kept apart.

    It can play at either level of any game. Written with `jax.numpy` it is compiled; otherwise it runs on the
    host. It must define `update`; the other methods have defaults.

    Attributes:
        uses_curvature: Set this on the class to get `Feedback.quadratic`.
    """

    __slots__ = ()
    uses_curvature: ClassVar[bool] = False

    def init(self, setting: Setting) -> State:
        """The state before the first play."""
        return State(setting.start)

    @abc.abstractmethod
    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        """The state after `feedback` on `state.point`."""

    def restart(self, state: State, setting: Setting) -> State:
        """An inner learner's state for the next episode, given its last one. By default it starts afresh."""
        return self.init(setting)

    def check(self, setting: Setting) -> None:
        """Raise `InputError` if the learner cannot play in this setting. It is called with concrete values."""
        return


def require_bounded(learner: Learner, setting: Setting, remedy: str) -> None:
    if not np.isfinite(setting.domain.diameter):
        raise InputError(f"{type(learner).__name__} takes its scale from the set, which is unbounded: {remedy}")
