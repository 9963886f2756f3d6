"""Newton steps on the latest loss."""

from typing import Any, ClassVar

import attrs

from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.sets.newton import metric, newton_step
from nestedoco.support.checks import number
from nestedoco.support.types import Array


def _as_step(value: Any) -> Array:
    return number(value, "step")


@attrs.frozen(eq=False)
class DampedNewton(Learner):
    """Move part of the way to the minimiser of the latest loss: v ← argmin_v step·g·(v − v_t) + ½‖v − v_t‖²_H.

    As the outer learner of a linear system without DAC feedback, this is iterative learning control. It
    forgets the past, so it follows a drift quickly and has no regret bound. The losses must be curved.

    Args:
        step: The share of the way, from 0 to 1.
    """

    uses_curvature: ClassVar[bool] = True

    step: Array = attrs.field(default=1.0, converter=_as_step)

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        model = feedback.quadratic
        assert model is not None
        return State(newton_step(setting.domain, state.point, self.step * model.slope, metric(model.curvature)).point)
