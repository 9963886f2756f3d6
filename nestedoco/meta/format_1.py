"""Models saved in format 1. They adapt as they did when they were saved."""

from typing import NamedTuple

import attrs
import jax.numpy as jnp
import numpy as np
import scipy

from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.learners.follow_the_regularised_leader import FollowTheRegularisedLeader
from nestedoco.learners.gradient_descent import GradientDescent
from nestedoco.meta.adapter import Adapter
from nestedoco.meta.descent.adapter import DescentAdapter, Start
from nestedoco.meta.descent.standardising import unchanged
from nestedoco.meta.losses import LinearLoss
from nestedoco.meta.tasks import Loss, length_of
from nestedoco.meta.units import with_ones
from nestedoco.numerics.points import flatten, unflatten
from nestedoco.sets.ball import Ball
from nestedoco.sets.box import Box
from nestedoco.support.types import Array, Tree

_SHARPNESS = 200.0  # of the weights on the candidates, in their errors relative to the best


class _Ensemble(NamedTuple):
    persistent: np.ndarray
    point: np.ndarray
    offsets: np.ndarray
    covariances: np.ndarray
    squared_errors: np.ndarray


class RidgeEnsemble(Adapter):
    """Recursive least squares under several fixed priors, weighted by their past errors."""

    def blank(self, loss: Loss, initial: Tree) -> _Ensemble:
        return _Ensemble(*np.zeros(len(_Ensemble._fields)))

    def adapt(self, loss: Loss, state: _Ensemble, initial: Tree, task: Tree) -> Tree:
        fits, covariances, squares = flatten(initial) - state.point + state.offsets, *state[3:]
        for row, target in zip(with_ones(task[0]), task[1], strict=True):
            errors, pulls = fits @ row - target, covariances @ row
            gains = pulls / (1 + pulls @ row)[:, None]
            fits, squares = fits - gains * errors[:, None], squares + errors**2
            covariances = covariances - gains[:, :, None] * pulls[:, None, :]
        weights = scipy.special.softmax(-_SHARPNESS * (squares / (squares.min() + 1e-300) - 1).clip(0, 1))
        return unflatten(weights @ fits, initial)


@attrs.frozen(eq=False)
class LearnedSpread(Learner):
    """y = r·u, with u learned in the unit ball and r on the half-line."""

    radius_learner: FollowTheRegularisedLeader
    persistent: Array

    def init(self, setting: Setting) -> State:
        return State(setting.start, (GradientDescent().init(setting), self.radius_learner.init(Setting(Box([0], [1])))))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        direction, radius = state.memory
        along = Feedback(jnp.sum(feedback.gradient * direction.point, keepdims=True))
        radius = self.radius_learner.update(radius, along, Setting(Box([0.0], [np.inf])))
        direction = GradientDescent().update(direction, feedback, Setting(Ball(np.zeros(len(setting.start)), 1)))
        return State(radius.point * direction.point, (direction, radius))


@attrs.frozen(eq=False)
class OldDescent(Adapter):
    """Gradients are divided by the number of examples. Its state is (the learner if ours, the learner's state)."""

    learner: Learner

    @property
    def name(self) -> str:
        return type(self.learner).__name__

    def blank(self, loss: Loss, initial: Tree) -> Tree:
        ours = self.learner if isinstance(self.learner, LearnedSpread) else None
        return ours, DescentAdapter(self.learner).blank(loss, initial).inner

    def adapt(self, loss: Loss, state: Tree, initial: Tree, task: Tree) -> Tree:
        learner, inner = state
        weight = 1.0 if getattr(learner, "persistent", False) else 1 / length_of(task)
        coordinates = unchanged(loss, task) if isinstance(loss, LinearLoss) else None
        start = Start(flatten(initial) - inner.point, learner, inner, np.array(weight), np.array(1), coordinates)
        return DescentAdapter(self.learner).adapt(loss, start, initial, task)


ADAPTERS = RidgeEnsemble(), OldDescent(LearnedSpread(FollowTheRegularisedLeader(scale=1), np.False_))
