"""The learners of `meta_learn` and its baselines."""

import math
from typing import NamedTuple

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.learners.follow_the_regularised_leader import FollowTheRegularisedLeader
from nestedoco.numerics.linalg import ratio
from nestedoco.sets.box import Box
from nestedoco.support.types import Array

# A run of AdaGrad acts as if it had seen so many typical gradients already. After 2 its steps fall fast, as suits noisy
# examples. After 64 they hardly fall, as suits a network.
HEAD_STARTS = np.array([2.0, 64.0])
# Reptile learns from the last parameters alone, which large first steps would make noisy. Its steps stay almost equal.
REPTILE_HEAD_STARTS = np.array([256.0])
_LARGEST_SHARE = 0.5  # of the way to a task's parameters: one task never counts for more than all before it
_FIRST_WIDTH = 0.5  # the norm of the first widths, in units of their learner's scale


class _Memory(NamedTuple):
    directions: Array  # (runs, size), in the box [−1, 1]
    squares: Array  # Σ g² over this task
    products: Array  # Σ g·direction, the gradient in the widths
    rounds: Array
    widths: State
    typical: Array  # the mean g² of past tasks
    tasks: Array


@attrs.frozen(eq=False)
class LearnedMetric(Learner):
    """Play y = w ⊙ u. AdaGrad learns u in the unit box afresh for each task, and the widths w are learned across tasks.

    The widths are a diagonal metric, as in Khodak, Balcan and Talwalkar (arXiv:1906.02717): they say how far each
    parameter differs among tasks. For any offset y* with |y*| ≤ w*,

        ⟨g, y − y*⟩ = ⟨g ⊙ u, w − w*⟩ + ⟨w* ⊙ g, u − y*/w*⟩,

    so the regret is that of w, which gets one gradient a task, plus that of u in the metric w*. The play is a sum of
    such terms, one for each head start.

    Attributes:
        width_learner: For w.
        head_starts: How many typical gradients each run of AdaGrad starts with, which sets how fast its steps fall.
    """

    width_learner: FollowTheRegularisedLeader
    head_starts: Array

    def _widths(self, size: int, rounds: int | None = None) -> Setting:
        size *= len(self.head_starts)
        first = _FIRST_WIDTH * self.width_learner.scale / math.sqrt(size) * np.ones(size)
        return Setting(Box(np.zeros(size), np.full(size, np.inf)), first, rounds)

    def init(self, setting: Setting) -> State:
        zero, runs = jnp.zeros_like(setting.start), jnp.zeros((len(self.head_starts), len(setting.start)))
        widths = self.width_learner.init(self._widths(len(zero)))
        return State(setting.start, _Memory(runs, zero, runs, jnp.zeros(()), widths, zero, jnp.zeros(())))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        past, gradient = state.memory, feedback.gradient
        squares = past.squares + gradient**2
        step = ratio(math.sqrt(2) * gradient, jnp.sqrt(squares + self.head_starts[:, None] * past.typical))
        directions = jnp.clip(past.directions - step, -1, 1)
        products = past.products + gradient * past.directions
        memory = past._replace(directions=directions, squares=squares, products=products, rounds=past.rounds + 1)
        return State(jnp.sum(past.widths.point.reshape(directions.shape) * directions, axis=0), memory)

    def restart(self, state: State, setting: Setting) -> State:
        past, tasks = state.memory, state.memory.tasks + 1
        gradient = Feedback(past.products.ravel() / past.rounds)
        widths = self.width_learner.update(past.widths, gradient, self._widths(len(setting.start)))
        # Task n weighs n, so that the large gradients of a poor initialisation fade.
        typical = past.typical + 2 / (tasks + 1) * (past.squares / past.rounds - past.typical)
        return State(setting.start, self.init(setting).memory._replace(widths=widths, typical=typical, tasks=tasks))

    def task_averaged_bound(self, lengths: np.ndarray, gradient_bound: float, widths: np.ndarray) -> float:
        """On the mean over tasks of regret per example, against any offsets within these widths."""
        runs, rate = len(self.head_starts), np.mean(np.sqrt(8 * (lengths + self.head_starts[0])) / lengths)
        setting = self._widths(len(widths), len(lengths))
        distance = float(np.linalg.norm(np.pad(widths, (0, (runs - 1) * len(widths))) - setting.start))
        across = self.width_learner.regret_bound(setting, math.sqrt(runs) * gradient_bound, distance=distance)
        return float(np.linalg.norm(widths) * gradient_bound * rate + across / len(lengths))


@attrs.frozen(eq=False)
class Pooled(Learner):
    """One learner that runs on through all tasks."""

    learner: FollowTheRegularisedLeader

    def init(self, setting: Setting) -> State:
        return self.learner.init(setting)

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        return self.learner.update(state, feedback, setting)

    def restart(self, state: State, setting: Setting) -> State:
        return state


@attrs.frozen(eq=False)
class Interpolation(Learner):
    """Reptile's outer step, given the start less a task's last parameters: go part of the way to them.

    The share is `scale` over the root of all the squared distances so far, up to a limit. It falls as 1/√n. A plain
    mean of the solutions, whose share is 1/n, stalls long before a network has learned its features.
    """

    scale: Array

    def init(self, setting: Setting) -> State:
        return State(setting.start, jnp.zeros(()))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        squares = state.memory + jnp.sum(feedback.gradient**2)
        share = jnp.minimum(ratio(self.scale, jnp.sqrt(squares)), _LARGEST_SHARE)
        return State(state.point - share * feedback.gradient, squares)
