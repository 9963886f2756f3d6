"""Gradient descent without a gradient (Flaxman, Kalai and McMahan, 2005)."""

import math

import attrs
import jax.numpy as jnp

from nestedoco.learners.bandit.descent import BanditDescent, Memory
from nestedoco.learners.bandit.interior import Interior
from nestedoco.learners.base import Setting, bound_terms
from nestedoco.numerics.linalg import ratio
from nestedoco.support.checks import number
from nestedoco.support.types import Array


@attrs.frozen(eq=False)
class OnePointBandit(BanditDescent):
    """Learn from the loss at the play alone: play x + δu, and descend along (d/δ)·(f(x + δu) − b)·u.

    Here u is a random unit vector, d the set's dimension, and b the mean of the past losses, which makes an offset
    harmless. The set has the diameter D and holds a ball of radius r, and δ = √(dDr/2)/T^¼, up to
    r/2. For losses that are fixed in advance, with |f| ≤ C on the set, the expected regret is at most

        2√2·dCD√T/δ + (2 + D/r)·δGT + GD

    which is of the order T^¾.

    Args:
        seed: For the directions.
    """

    def _exploration(self, rounds: Array, ball: Interior, diameter: Array) -> Array:
        return jnp.sqrt(ratio(ball.dimension * diameter, 2 * ball.radius)) / rounds**0.25

    def _rise(self, values: Array, memory: Memory) -> Array:
        return jnp.where(memory.rounds > 0, values[0] - memory.mean, 0.0)

    def regret_bound(
        self, setting: Setting, gradient_bound: float, *, distance: float | None = None, loss_bound: float | None = None
    ) -> float:
        """See `Learner.regret_bound`. C is `loss_bound`; by default GD, which holds if each loss has a zero."""
        T, G, _, D = bound_terms(setting, gradient_bound, distance)
        if D in (0, math.inf):
            return D
        C = G * D if loss_bound is None else float(number(loss_bound, "loss_bound"))
        d, delta, bias = self._geometry(setting, T, D)
        return 2 * d * C * D * math.sqrt(2 * T) / delta + bias * G * T + G * D if delta else math.inf
