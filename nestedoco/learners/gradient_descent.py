"""Online gradient descent."""

from collections.abc import Callable
from typing import Any

import attrs
import jax.numpy as jnp

from nestedoco import linalg
from nestedoco.checks import number
from nestedoco.learners.base import Feedback, Learner, Setting, State, require_bounded
from nestedoco.tracing import Array


def _as_step(value: Any) -> Any:
    return value if value is None or callable(value) else number(value, "step")


@attrs.frozen(eq=False)
class GradientDescent(Learner):
    """Projected online gradient descent: v ← project(v − η_t g_t).

    Args:
        step: A number; or a schedule, the function from t = 1, 2, … to η_t; or None for the self-tuning
            η_t = D / √(2 Σ_{s≤t} ‖g_s‖²), which needs a set of finite diameter D.
    """

    step: float | Callable[[Array], Array] | None = attrs.field(default=None, converter=_as_step)

    def check(self, setting: Setting) -> None:
        if self.step is None:
            require_bounded(self, setting, "give it a step, or bound the set")

    def init(self, setting: Setting) -> State:
        return State(setting.start, jnp.zeros(()))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        # The memory is Σ‖g‖² for the self-tuning step, and the round's number otherwise.
        if self.step is None:
            memory = state.memory + jnp.sum(feedback.gradient**2)
            step = linalg.ratio(setting.domain.diameter_flat(), jnp.sqrt(2 * memory))
        else:
            memory = state.memory + 1
            step = self.step(memory) if callable(self.step) else self.step
        return State(setting.project(state.point - step * feedback.gradient), memory)
