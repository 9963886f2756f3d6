"""A scalar instance on which no controller's expected planning regret is below the order 1/√N + 1/√T.

It is x' = a + w from rest with Huber's cost of x, where w = ±3 is a fair coin at every step. With |a| ≤ 2, the cost
is 5/2 + a·sign(w), so the plan and the feedback each bet on coins. docs/theory.md has the proof.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import nestedoco as no
from nestedoco.support.types import Array
from nestedoco_control.linear.bound import Guarantee, SystemConstants, guarantee
from nestedoco_control.linear.game import LinearGame
from nestedoco_control.linear.problem import LinearProblem

_PUSH = 3.0  # W: a plan and an offset of up to 1 each then leave the state where the cost is linear


def _huber(x: Array, a: Array, t: Array) -> Array:
    return jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5)


class WorstCase(NamedTuple):
    trials: int
    horizon: int
    plan_limit: float  # U, up to 1
    offset_limit: float  # γW, up to 1

    @property
    def theory(self) -> Guarantee:
        constants = SystemConstants(
            decay_rate=0,
            input_gain=1,
            disturbance_radius=_PUSH,
            plan_radius=self.plan_limit,
            plan_distance=self.plan_limit,
            memory=1,
            dac_radius=self.offset_limit / _PUSH,
            dx=1,
            du=1,
            smoothness=1,
            state_slope=1,
            action_slope=0,
        )
        return guarantee(constants, self.trials, self.horizon, lookback=1)

    @property
    def steps(self) -> tuple[float, float]:
        return self.theory.outer_step, self.theory.inner_step

    @property
    def upper_bound(self) -> float:
        return self.theory.bound

    @property
    def lower_bound(self) -> float:
        """On the expected regret of any controller, since the sum of n fair signs has E|S| ≥ √(n/3)."""
        in_plan = self.plan_limit * (self.horizon - 1) / math.sqrt(3 * self.trials)
        return (in_plan + self.offset_limit * math.sqrt(max(self.horizon - 2, 0) / 3)) / self.horizon

    def draw(self, rngs: list[np.random.Generator]) -> tuple[list[LinearGame], np.ndarray, list[float]]:
        """For each generator, the game, its disturbances and the least cost in hindsight."""
        plans = no.Box(np.full((self.horizon, 1), -self.plan_limit), self.plan_limit)
        dacs = no.SpectralBall((1, 1, 1), self.offset_limit / _PUSH)
        game = LinearGame(LinearProblem(0, 1, _huber, self.horizon, gain=0), plans, dacs, 1)
        signs = np.array([rng.choice([-1.0, 1.0], (self.trials, self.horizon)) for rng in rngs])
        return [game] * len(rngs), _PUSH * signs[..., None], list(map(self._hindsight_cost, signs))

    def _hindsight_cost(self, signs: np.ndarray) -> float:
        signs = signs[:, :-1]  # the last disturbance moves a state that is not scored
        by_plan = self.plan_limit * np.abs(signs.mean(axis=0)).sum()
        by_feedback = self.offset_limit * np.abs(np.sum(signs[:, 1:] * signs[:, :-1], axis=1)).mean()
        return float((self.horizon - 1) * (_PUSH - 0.5) - by_plan - by_feedback) / self.horizon
