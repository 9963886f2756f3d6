"""Online gradient descent (Zinkevich, 2003)."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.learners.base import (
    Feedback,
    Learner,
    Setting,
    State,
    bound_terms,
    fixed_step_bound,
    require_bounded,
    tuning,
)
from nestedoco.numerics import linalg
from nestedoco.numerics.tracing import compiled, each, snapshot
from nestedoco.support.checks import InputError, number, require_function
from nestedoco.support.types import Array


def _as_step(value: Any) -> Any:
    if callable(value):
        require_function(value, "a schedule of steps", "t")
        return snapshot(value)
    return None if value is None else number(value, "step")


def _as_strong_convexity(value: Any) -> Array:
    return tuning(value, "strong_convexity")


@attrs.frozen(eq=False)
class GradientDescent(Learner):
    """Projected online gradient descent: v ← project(v − η_t g_t).

    Its regret is at most √2·DG√T when self-tuning, R²/(2η) + ηG²T/2 with a fixed step, and
    R²/(2η_1) + ½D² Σ (1/η_t − 1/η_{t−1})₊ + ½G² Σ η_t with a schedule.

    Args:
        step: A number; or a schedule, the function from t = 1, 2, … to η_t; or None for the self-tuning
            η_t = D / √(2 Σ_{s≤t} ‖g_s‖²), which needs a set of finite diameter D.
        strong_convexity: μ, in place of `step`, for η_t = 1/(μt). If every loss is μ-strongly convex, and only
            then, the regret is at most G²(1 + ln T)/(2μ).
    """

    step: float | Callable[[Array], Array] | None = attrs.field(default=None, converter=_as_step)
    strong_convexity: Array = attrs.field(default=None, converter=_as_strong_convexity, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.step is not None and self.strong_convexity is not None:
            raise InputError("strong_convexity sets the step: give one or the other")

    @property
    def _self_tuning(self) -> bool:
        return self.step is None and self.strong_convexity is None

    def _step_at(self, t: Array) -> Array:
        if self.step is None:
            return 1 / (self.strong_convexity * t)
        return self.step(t) if callable(self.step) else self.step

    def check(self, setting: Setting) -> None:
        if self._self_tuning:
            require_bounded(self, setting, "give it a step, or bound the set")

    def init(self, setting: Setting) -> State:
        return State(setting.start, jnp.zeros(()))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        # The memory is Σ‖g‖² for the self-tuning step, and the round's number otherwise.
        if self._self_tuning:
            memory = state.memory + jnp.sum(feedback.gradient**2)
            step = linalg.ratio(setting.domain.diameter_flat(), jnp.sqrt(2 * memory))
        else:
            memory = state.memory + 1
            step = self._step_at(memory)
        return State(setting.project(state.point - step * feedback.gradient), memory)

    def regret_bound(self, setting: Setting, gradient_bound: float, *, distance: float | None = None) -> float:
        T, G, R, D = bound_terms(setting, gradient_bound, distance)
        if self.strong_convexity is not None:
            return float(G**2 * (1 + math.log(T)) / (2 * self.strong_convexity))
        if self.step is None:
            return D * G * math.sqrt(2 * T) if math.isfinite(D) else math.inf
        if not callable(self.step):
            return fixed_step_bound(self.step, R, G**2 * T)
        steps = np.asarray(_schedule(self, np.arange(1.0, T + 1)))
        if not np.all(steps > 0):
            return math.inf
        tightening = np.maximum(np.diff(1 / steps), 0).sum()
        return float(R**2 / steps[0] + (D**2 * tightening if tightening else 0) + G**2 * steps.sum()) / 2


@compiled
def _schedule(learner: GradientDescent, rounds: Array) -> Array:
    return each(learner._step_at, rounds)
