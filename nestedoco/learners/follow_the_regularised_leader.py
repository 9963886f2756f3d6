"""Follow-the-regularised-leader on linearised losses (Shalev-Shwartz, 2012)."""

import math

import attrs
import jax.numpy as jnp

from nestedoco.learners.base import (
    Feedback,
    Learner,
    Setting,
    State,
    as_scale,
    as_step,
    bound_terms,
    fixed_step_bound,
    require_bounded,
)
from nestedoco.numerics.linalg import ratio
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array

# Round t costs at most min(η_{t−1}‖g‖²/2, D‖g‖), which is at most this times D(√S_t − √S_{t−1}), with S = Σ‖g‖².
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


@attrs.frozen(eq=False)
class FollowTheRegularisedLeader(Learner):
    """Minimise the past linearised losses plus ‖v − start‖²/(2η_t): v ← project(start − η_t Σ_{s≤t} g_s).

    Unlike gradient descent it remembers how hard it was pushed against the boundary, so noise does not shake it
    off. Its regret is at most (R²/(2D) + 1.62·D)·G√T when self-tuning, and R²/(2η) + ηG²T/2 with a fixed step.

    Args:
        step: η. By default η_t = D / √(Σ_{s≤t} ‖g_s‖²), which needs a set of finite diameter D.
        scale: ρ, a guess at R, for the step η_t = ρ / √(Σ_{s≤t} ‖g_s‖²) on any set, bounded or not. This is Orabona
            and Pál's scale-free rule, whose regret is at most (R²/(2ρ) + 6.25·ρ)·G√T.
    """

    step: Array = attrs.field(default=None, converter=as_step)
    scale: Array = attrs.field(default=None, converter=as_scale, kw_only=True)

    def check(self, setting: Setting) -> None:
        if self.step is not None and self.scale is not None:
            raise InputError("give FollowTheRegularisedLeader a step or a scale, not both")
        if self.step is None and self.scale is None:
            require_bounded(self, setting, "give it a step or a scale, bound the set, or use CoinBetting")

    def init(self, setting: Setting) -> State:
        return State(setting.start, (jnp.zeros_like(setting.start), jnp.zeros(())))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        total, squares = state.memory
        total, squares = total + feedback.gradient, squares + jnp.sum(feedback.gradient**2)
        scale = setting.domain.diameter_flat() if self.scale is None else self.scale
        step = ratio(scale, jnp.sqrt(squares)) if self.step is None else self.step
        return State(setting.project(setting.start - step * total), (total, squares))

    def regret_bound(self, setting: Setting, gradient_bound: float, *, distance: float | None = None) -> float:
        T, G, R, D = bound_terms(setting, gradient_bound, distance)
        if self.step is not None:
            return fixed_step_bound(self.step, R, G**2 * T)
        if self.scale is not None:
            return float((R**2 / (2 * self.scale) + 6.25 * self.scale) * G * math.sqrt(T))
        if D in (0, math.inf):
            return D
        return (R**2 / (2 * D) + _GOLDEN_RATIO * D) * G * math.sqrt(T)
