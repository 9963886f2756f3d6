"""Second-order meta-learning for least squares: online ridge regression around a shared initialisation.

Parameters are flat here, the bias first. Variances are relative to the noise's, so the target's units do not
matter. Features are taken to be standardised.
"""

from typing import NamedTuple

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.game.games import Ending, Episode, Game
from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.numerics.curvature import Dense, Quadratic
from nestedoco.numerics.linalg import matvec
from nestedoco.numerics.points import flatten
from nestedoco.numerics.tracing import select
from nestedoco.sets.base import ConvexSet
from nestedoco.support.types import Array, Tree

# The candidate spreads: a task's variance in its bias, and in all its weights together.
_SPREADS = [(bias, weights) for bias in (0.03, 0.3, 10.0) for weights in (0.0, 0.1, 0.6, 4.0, 40.0)]
_SPREADS += [(0.0, 0.0), (0.3, 1e3), (1e3, 1.0), (1e3, 100.0), (1e4, 1e4)]
_SHARPNESS = 200.0  # a candidate whose errors are 1% worse than the best weighs a seventh as much
_TYPICAL_SPREAD = (1.0, 0.3)  # weighs tasks against each other; a wrong guess costs some efficiency, and no bias
_SHARED_PRIOR = (1e3, 10.0)  # the initialisation's own variance, which steadies the first few tasks


def _variances(spread: tuple[float, float], size: int) -> np.ndarray:
    return np.r_[spread[0], np.full(size - 1, spread[1] / max(size - 1, 1))]


@attrs.frozen(eq=False, kw_only=True)
class Residual(Feedback):
    """A squared loss in full: its features, with a leading 1, and the prediction less the target."""

    features: Array
    error: Array


class _Memory(NamedTuple):
    offsets: Array  # one row for each candidate spread
    covariances: Array
    squared_errors: Array  # of each candidate's predictions, over all tasks so far


@attrs.frozen(eq=False)
class RidgeEnsemble(Learner):
    """Recursive least squares under several priors on the tasks' spread, weighted by their past errors.

    Attributes:
        persistent: Whether to keep the fits from task to task, as one pooled model.
    """

    persistent: Array

    def init(self, setting: Setting) -> State:
        size = len(setting.start)
        priors = np.array([np.diag(_variances(spread, size)) for spread in _SPREADS])
        return State(setting.start, _Memory(jnp.zeros((len(priors), size)), jnp.array(priors), jnp.zeros(len(priors))))

    def restart(self, state: State, setting: Setting) -> State:
        fresh = self.init(setting)
        fresh = State(fresh.point, fresh.memory._replace(squared_errors=state.memory.squared_errors))
        return select(self.persistent, state, fresh)

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        assert isinstance(feedback, Residual)
        offsets, covariances, squared_errors = state.memory
        errors = feedback.error + matvec(offsets - state.point, feedback.features)
        pulls = jnp.sum(covariances * feedback.features, axis=-1)
        gains = pulls / (1 + matvec(pulls, feedback.features))[:, None]
        offsets -= gains * errors[:, None]
        squared_errors += errors**2
        weights = jnp.exp(-_SHARPNESS * (squared_errors / (jnp.min(squared_errors) + 1e-300) - 1).clip(0, 1))
        memory = _Memory(offsets, covariances - gains[:, :, None] * pulls[:, None, :], squared_errors)
        return State(matvec(offsets.T, weights) / jnp.sum(weights), memory)


class _Sums(NamedTuple):
    outer: Array  # Σ φφᵀ
    pull: Array  # Σ φ·(the initialisation's own error)
    gradient: Array


@attrs.frozen(eq=False)
class RidgeGame(Game):
    """Least squares on x + y. The outer quadratic says what the initialisation should learn from a task.

    Attributes:
        shares: One-hot, so that all methods share a compilation: the task's loss with its offset minimised out
            (nested), the task's mean target (independent), its last parameters (Reptile), or nothing (pooled).
    """

    outer_set: ConvexSet
    inner_set: ConvexSet
    shares: Array

    def begin(self, x: Tree, number: Array) -> _Sums:
        size = self.outer_set.size
        return _Sums(jnp.zeros((size, size)), jnp.zeros(size), jnp.zeros(size))

    def round(self, world: _Sums, x: Tree, y: Tree, data: Tree, curved: bool) -> tuple[_Sums, Array, Feedback]:
        features, target = jnp.append(1.0, data[0][0]), data[0][1]
        shared_error = jnp.sum(features * flatten(x)) - target
        error = shared_error + jnp.sum(features * flatten(y))
        gradient = 2 * error * features
        sums = _Sums(
            world.outer + jnp.outer(features, features), world.pull + shared_error * features, world.gradient + gradient
        )
        return sums, error**2, Residual(gradient, features=features, error=error)

    def end(self, world: _Sums, x: Tree, y: Tree, episode: Episode) -> Ending:
        size = self.outer_set.size
        identity = jnp.eye(size)
        reduced = jnp.linalg.solve(
            identity + world.outer * _variances(_TYPICAL_SPREAD, size), jnp.c_[world.pull, world.outer]
        )
        prior = (episode.number == 0) * np.diag(1 / _variances(_SHARED_PRIOR, size))
        gradients = jnp.stack(
            [reduced[:, 0], identity[0] * world.pull[0] / episode.length, -flatten(y), jnp.zeros(size)]
        )
        curvature = jnp.where(self.shares[0], (reduced[:, 1:] + reduced[:, 1:].T) / 2 + prior, identity)
        return Ending(Feedback(world.gradient / episode.length, Quadratic(self.shares @ gradients, Dense(curvature))))

    def needs_data(self, curved: bool) -> bool:
        return False
