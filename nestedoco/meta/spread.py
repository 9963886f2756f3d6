"""An inner learner that finds out how far tasks lie from their shared initialisation."""

from typing import NamedTuple

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.learners.follow_the_regularised_leader import FollowTheRegularisedLeader
from nestedoco.learners.gradient_descent import GradientDescent
from nestedoco.numerics.tracing import select
from nestedoco.sets.ball import Ball
from nestedoco.sets.box import Box
from nestedoco.support.types import Array

_DIRECTION = GradientDescent()
_RADII = Box([0.0], [np.inf])


class _Memory(NamedTuple):
    direction: State
    radius: State


def _directions(size: int, rounds: int | None = None) -> Setting:
    return Setting(Ball(np.zeros(size), 1), rounds=rounds)


@attrs.frozen(eq=False)
class LearnedSpread(Learner):
    """Play y = r·u. Gradient descent learns u in the unit ball afresh for each task, and r is learned across tasks.

    For any offsets y* of norm at most D*, ⟨g, y − y*⟩ = ⟨g, u⟩(r − D*) + D*⟨g, u − y*/D*⟩. So the regret is that of
    r, a single number learned from every round of every task, plus D* times that of u.

    Attributes:
        radius_learner: For r.
        persistent: Whether u, too, is kept from task to task.
    """

    radius_learner: FollowTheRegularisedLeader
    persistent: Array

    def init(self, setting: Setting) -> State:
        direction = _DIRECTION.init(_directions(len(setting.start)))
        return State(setting.start, _Memory(direction, self.radius_learner.init(Setting(_RADII))))

    def restart(self, state: State, setting: Setting) -> State:
        fresh = self.init(setting)
        return select(self.persistent, state, State(fresh.point, fresh.memory._replace(radius=state.memory.radius)))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        direction, radius = state.memory
        along = Feedback(jnp.sum(feedback.gradient * direction.point, keepdims=True))
        radius = self.radius_learner.update(radius, along, Setting(_RADII))
        direction = _DIRECTION.update(direction, feedback, _directions(len(setting.start)))
        return State(radius.point * direction.point, _Memory(direction, radius))

    def task_averaged_bound(self, lengths: np.ndarray, gradient_bound: float, spread: float) -> float:
        """On the mean over tasks of regret per example, when each gradient is divided by its task's length."""
        within = [_DIRECTION.regret_bound(_directions(1, int(T)), gradient_bound) / T for T in np.unique(lengths)]
        across = self.radius_learner.regret_bound(
            Setting(_RADII, rounds=int(lengths.sum())), gradient_bound / lengths.min(), distance=spread
        )
        return float(
            spread * np.average(within, weights=np.unique(lengths, return_counts=True)[1]) + across / len(lengths)
        )
