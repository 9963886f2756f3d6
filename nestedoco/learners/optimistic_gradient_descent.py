"""Optimistic online gradient descent (Rakhlin and Sridharan, 2013)."""

import math

import attrs
import jax.numpy as jnp

from nestedoco.learners.base import (
    Feedback,
    Learner,
    Setting,
    State,
    as_step,
    bound_terms,
    fixed_step_bound,
    require_bounded,
)
from nestedoco.numerics.linalg import ratio
from nestedoco.support.checks import number
from nestedoco.support.types import Array


@attrs.frozen(eq=False)
class OptimisticGradientDescent(Learner):
    """Gradient descent that expects the last gradient again: v ← project(v − η_t (2g_t − g_{t−1})), with g_0 = 0.

    It pays only for surprises, V_t = Σ_{s≤t} ‖g_s − g_{s−1}‖² ≤ (4t − 3)G². Its regret is at most D√(2V_T) when
    self-tuning, and R²/(2η) + ηV_T/2 with a fixed step.

    Args:
        step: η. By default η_t = D / √(2V_t), which needs a set of finite diameter D.
    """

    step: Array = attrs.field(default=None, converter=as_step)

    def check(self, setting: Setting) -> None:
        if self.step is None:
            require_bounded(self, setting, "give it a step, bound the set, or use CoinBetting")

    def init(self, setting: Setting) -> State:
        return State(setting.start, (jnp.zeros_like(setting.start), jnp.zeros(())))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        expected, variation = state.memory
        surprise = feedback.gradient - expected
        variation = variation + jnp.sum(surprise**2)
        step = ratio(setting.domain.diameter_flat(), jnp.sqrt(2 * variation)) if self.step is None else self.step
        point = setting.project(state.point - step * (feedback.gradient + surprise))
        return State(point, (feedback.gradient, variation))

    def regret_bound(
        self, setting: Setting, gradient_bound: float, *, distance: float | None = None, variation: float | None = None
    ) -> float:
        """See `Learner.regret_bound`. `variation` is a bound on V_T, if one better than the worst case is known."""
        T, G, R, D = bound_terms(setting, gradient_bound, distance)
        V = min((4 * T - 3) * G**2, math.inf if variation is None else float(number(variation, "variation")))
        if self.step is not None:
            return fixed_step_bound(self.step, R, V)
        return D * math.sqrt(2 * V) if math.isfinite(D) else math.inf
