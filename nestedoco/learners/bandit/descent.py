"""Gradient descent on estimates of the gradient, made from the loss at randomly perturbed points."""

import abc
from typing import Any, ClassVar, NamedTuple

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.learners.bandit.interior import Interior, interior
from nestedoco.learners.base import Feedback, Learner, Setting, State, require_bounded
from nestedoco.numerics.linalg import ratio
from nestedoco.support.checks import InputError, count
from nestedoco.support.types import Array

_WIDEST = 0.5  # the largest share of the interior ball that exploring may take, which leaves the iterate room to move


class Memory(NamedTuple):
    iterate: Array  # in the set shrunk about the ball's center, so that all perturbed points are in the set
    direction: Array  # u, the unit vector from the iterate to the play
    distance: Array  # δ
    squares: Array  # of the estimates
    mean: Array  # of the losses so far
    rounds: Array
    key: Array
    ball: Interior


def _as_seed(value: Any) -> np.uint32:
    return np.uint32(count(value, "seed", least=0, most=2**32 - 1))


@attrs.frozen(eq=False)
class BanditDescent(Learner):
    """Play x + δu for a random unit vector u, and move x by self-tuning gradient descent on an estimate along u.

    In dimension d, the mean of (d/δ)·f(x + δu)·u is the gradient at x of f averaged over a ball of radius δ.
    """

    uses_values: ClassVar[bool] = True

    seed: Array = attrs.field(default=0, converter=_as_seed, kw_only=True)

    @abc.abstractmethod
    def _exploration(self, rounds: Array, ball: Interior, diameter: Array) -> Array:
        """δ, as a share of the interior ball's radius."""

    @abc.abstractmethod
    def _rise(self, values: Array, memory: Memory) -> Array:
        """An estimate of how much the loss rises from x to x + δu."""

    def check(self, setting: Setting) -> None:
        require_bounded(self, setting, "bound the set")
        if setting.domain.diameter > 0 and not interior(setting.domain).radius > 0:
            raise InputError(f"{type(self).__name__} has no room to explore: the set is too thin. Rescale it")

    def init(self, setting: Setting) -> State:
        return self._begin(jax.random.PRNGKey(self.seed), interior(setting.domain), setting)

    def restart(self, state: State, setting: Setting) -> State:
        return self._begin(state.memory.key, state.memory.ball, setting)  # each episode gets fresh directions

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        past, values = state.memory, feedback.values
        assert values is not None
        slope = ratio(past.ball.dimension, past.distance) * self._rise(values, past)
        squares, rounds = past.squares + slope**2, past.rounds + 1
        step = ratio(setting.domain.diameter_flat(), jnp.sqrt(2 * squares))
        memory = past._replace(squares=squares, mean=past.mean + (values[0] - past.mean) / rounds, rounds=rounds)
        return self._explore(past.iterate - step * slope * past.direction, memory, setting)

    def _begin(self, key: Array, ball: Interior, setting: Setting) -> State:
        zero = jnp.zeros(())
        blank = Memory(setting.start, setting.start, zero, zero, zero, zero, key, ball)
        return self._explore(setting.start, blank, setting)

    def _share(self, rounds: Array, ball: Interior, diameter: Array) -> Array:
        return jnp.minimum(self._exploration(rounds, ball, diameter), _WIDEST)

    def _explore(self, target: Array, memory: Memory, setting: Setting) -> State:
        share = self._share(setting.rounds or memory.rounds + 1, memory.ball, setting.domain.diameter_flat())
        center = memory.ball.center
        iterate = center + (1 - share) * (setting.project(center + (target - center) / (1 - share)) - center)
        key, draw = jax.random.split(memory.key)
        direction, distance = memory.ball.direction(jax.random.normal(draw, center.shape)), share * memory.ball.radius
        memory = memory._replace(iterate=iterate, direction=direction, distance=distance, key=key)
        return State(setting.project(iterate + distance * direction), memory)  # in the set but for rounding

    def _geometry(self, setting: Setting, rounds: int, diameter: float) -> tuple[float, float, float]:
        """For bounds: d, δ, and what exploring and shrinking the set cost per round and unit of gradient."""
        with jax.enable_x64(True):
            ball = interior(setting.domain)
            share, dimension = float(self._share(rounds, ball, diameter)), float(ball.dimension)
        distance = share * float(ball.radius)
        return dimension, distance, 2 * distance + share * diameter
