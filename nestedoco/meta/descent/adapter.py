"""Apply what `meta_learn` has learned to one more task."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from nestedoco.game import steps
from nestedoco.game.levels import levels
from nestedoco.learners.base import Learner, State
from nestedoco.learners.follow_the_regularised_leader import FollowTheRegularisedLeader
from nestedoco.learners.gradient_descent import GradientDescent
from nestedoco.meta.adapter import Adapter
from nestedoco.meta.descent.game import game_for
from nestedoco.meta.descent.learners import HEAD_STARTS, LearnedMetric, Pooled
from nestedoco.meta.descent.standardising import Coordinates, unchanged
from nestedoco.meta.loop import Rounds, play_alone
from nestedoco.meta.losses import LinearLoss
from nestedoco.meta.tasks import Loss, length_of
from nestedoco.numerics.points import unflatten
from nestedoco.numerics.tracing import take
from nestedoco.support.types import Tree

_PASSES = 1, 2, 4, 8, 16, 32
_TRIAL_TASKS, _TRIAL_ROWS = 32, 40  # the most on which the number of passes is tried
_WORTHWHILE = 0.02  # the share of the loss that twice the passes must save; less may be chance

_LEADER = FollowTheRegularisedLeader(scale=1)
OUR_LEARNERS = {type(learner).__name__: learner for learner in (LearnedMetric(_LEADER, HEAD_STARTS), Pooled(_LEADER))}


class Start(NamedTuple):
    """All that a new task needs.

    Attributes:
        x: The initialisation, flat and in the learner's coordinates.
        learner: The inner learner if it is one of ours, whose numbers are then saved.
        inner: Its state.
        weight: Of each gradient. It is that of training, whatever the number of examples.
        passes: Over the examples.
        coordinates: For a built-in loss.
    """

    x: np.ndarray
    learner: Learner | None
    inner: State
    weight: np.ndarray
    passes: np.ndarray
    coordinates: Coordinates | None


@attrs.frozen(eq=False)
class DescentAdapter(Adapter):
    """Its state is a `Start`."""

    learner: Learner

    @property
    def name(self) -> str:
        return type(self.learner).__name__

    def blank(self, loss: Loss, initial: Tree) -> Start:
        inner = levels(game_for(loss, initial), GradientDescent(0), self.learner, None, None, None, None)[1]
        coordinates = unchanged(loss, (np.zeros((0, 0)),)) if isinstance(loss, LinearLoss) else None
        nothing = np.zeros(())
        return Start(nothing, OUR_LEARNERS.get(self.name), steps.init(inner), nothing, nothing, coordinates)

    def _play(
        self, loss: Loss, state: Start, like: Tree, task: Tree, order: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, Rounds]:
        rows = state.coordinates.rows(loss, task) if state.coordinates and isinstance(loss, LinearLoss) else task
        data, learner = (take(rows, order), weights), state.learner or self.learner
        return play_alone(game_for(loss, like), learner, state.x, state.inner, data, np.ones(len(order), bool))

    def adapt(self, loss: Loss, state: Start, initial: Tree, task: Tree) -> Tree:
        order = np.tile(np.arange(length_of(task)), int(state.passes))
        y, _ = self._play(loss, state, initial, task, order, np.full(len(order), state.weight))
        return parameters(loss, state, initial, y)

    def best_passes(self, loss: Loss, state: Start, like: Tree, tasks: Sequence[Tree]) -> int:
        """Adapt to one half of each of the latest tasks, and double the passes for as long as the other half gains."""
        trials = [task for task in tasks[len(tasks) - min(_TRIAL_TASKS, len(tasks) // 4) :] if length_of(task) > 1]

        def held_out_loss(task: Tree, passes: int) -> float:
            tested, shown = np.array_split(np.arange(min(length_of(task), _TRIAL_ROWS))[::-1], 2)
            order = np.r_[np.tile(shown[::-1], passes), tested]
            weights = np.isin(order, shown).astype(float)
            return self._play(loss, state, like, task, order, weights)[1].losses[-len(tested) :].mean()

        best, least = 1, np.inf
        for passes in _PASSES if trials else ():
            total = sum(held_out_loss(task, passes) for task in trials)
            if total + _WORTHWHILE * abs(total) >= least:
                break
            best, least = passes, total
        return best


def parameters(loss: Loss, state: Start, like: Tree, y: np.ndarray) -> Tree:
    """Those of an inner play, in the user's form and units."""
    if state.coordinates and isinstance(loss, LinearLoss):
        return state.coordinates.raw(loss, state.x + y)
    return unflatten(state.x + y, like)
