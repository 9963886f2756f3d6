"""Gradient descent from two values of each loss (Agarwal, Dekel and Xiao, 2010)."""

import math

import attrs

from nestedoco.learners.bandit.descent import BanditDescent, Memory
from nestedoco.learners.bandit.interior import Interior
from nestedoco.learners.base import Setting, State, bound_terms
from nestedoco.support.types import Array


@attrs.frozen(eq=False)
class TwoPointBandit(BanditDescent):
    """Play x + δu, ask for the loss at x − δu too, and descend along (d/2δ)·(f(x + δu) − f(x − δu))·u.

    Here u is a random unit vector and d the set's dimension. The set has the diameter D and holds a ball of radius r,
    and δ = r/√T, up to r/2. For losses that are fixed in advance, the expected regret is at most

        (√2·dD + 2r + D)·G√T

    As the outer learner, it has each episode replayed at its second point.

    Args:
        seed: For the directions.
    """

    def queries(self, state: State, setting: Setting) -> Array:
        memory = state.memory
        return setting.project(memory.iterate - memory.distance * memory.direction)[None]

    def _exploration(self, rounds: Array, ball: Interior, diameter: Array) -> Array:
        return rounds**-0.5

    def _rise(self, values: Array, memory: Memory) -> Array:
        return (values[0] - values[1]) / 2

    def regret_bound(self, setting: Setting, gradient_bound: float, *, distance: float | None = None) -> float:
        T, G, _, D = bound_terms(setting, gradient_bound, distance)
        if D in (0, math.inf):
            return D
        d, delta, bias = self._geometry(setting, T, D)
        return d * D * G * math.sqrt(2 * T) + bias * G * T if delta else math.inf
