"""An adapter for optax. It imports nothing from that optional package."""

from typing import Any

import attrs

from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.numerics.tracing import snapshot
from nestedoco.support.checks import InputError


@attrs.frozen(eq=False)
class Optax(Learner):
    """An optax optimiser, projected onto the set after each step: v ← project(v + update).

    No regret bound is claimed. The optimiser sees points as flat vectors.

    Args:
        optimiser: Such as `optax.adam(0.1)`. It gets the gradient and the parameters; those that also need the
            loss itself, such as line searches, cannot be used.
    """

    optimiser: Any = attrs.field(converter=snapshot)

    def __attrs_post_init__(self) -> None:
        if not all(callable(getattr(self.optimiser, name, None)) for name in ("init", "update")):
            raise InputError(f"Optax needs an optimiser such as optax.adam(0.1), not {self.optimiser!r:.80}")

    def init(self, setting: Setting) -> State:
        return State(setting.start, self.optimiser.init(setting.start))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        change, memory = self.optimiser.update(feedback.gradient, state.memory, state.point)
        return State(setting.project(state.point + change), memory)
