"""Follow-the-leader on quadratic models of the losses."""

from typing import Any, ClassVar, NamedTuple

import attrs
import jax
import jax.numpy as jnp

from nestedoco.checks import number
from nestedoco.curvature import Quadratic
from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.newton import damping_weights, metric, newton_step
from nestedoco.tracing import Array


class _Memory(NamedTuple):
    model: Quadratic  # the weighted mean of the past models, about the current play
    damping: Array
    rounds: Array


def _as_recency(value: Any) -> Array:
    return number(value, "recency")


@attrs.frozen(eq=False)
class FollowTheLeader(Learner):
    """Play the minimiser of the past losses, each known by its second-order model.

        v_{t+1} = argmin_v Σ_{s≤t} [ g_s·(v − v_s) + ½‖v − v_s‖²_{H_s} ] + Σ_{s<t} ½ δ_s ‖v − v_{s+1}‖²_W

    It has no step size, and ill-scaled losses do not slow it. The damping δ_s = g_s·(v_s − v_{s+1}) is what each step
    would have saved, in a metric W in which the set has diameter 1. It is negligible where the losses
    are curved, and where they are flat the rule turns into self-tuning gradient descent. Along a coordinate
    that is unbounded there is no damping, so the losses must be curved there.

    No regret bound is claimed: the models are exact only for quadratic losses.

    Args:
        recency: Round s weighs about s**recency, so that early rounds fade. With 0, all weigh the same.
        carry_over: As the inner learner, whether to keep what it has learned from episode to episode.
    """

    uses_curvature: ClassVar[bool] = True

    recency: Array = attrs.field(default=0.0, converter=_as_recency, kw_only=True)
    carry_over: bool = attrs.field(default=False, kw_only=True)

    def init(self, setting: Setting) -> State:
        assert setting.zero_curvature is not None
        nothing = Quadratic(jnp.zeros_like(setting.start), setting.zero_curvature)
        return State(setting.start, _Memory(nothing, jnp.zeros(()), jnp.zeros(())))

    def restart(self, state: State, setting: Setting) -> State:
        return state if self.carry_over else self.init(setting)

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        past, latest = state.memory, feedback.quadratic
        assert latest is not None
        rounds = past.rounds + 1
        share = (self.recency + 1) / (self.recency + rounds)
        model = jax.tree.map(lambda old, new: old + share * (new - old), past.model, latest)

        damping = (1 - share) * past.damping
        damped = metric(model.curvature, damping * damping_weights(setting.domain)[0])
        normal = (share - 1) * past.model.slope  # the old leader's slope was balanced by the set's normal
        step = newton_step(setting.domain, state.point, model.slope, damped, normal=normal, accuracy=1e-2)
        saved = share * jnp.sum(latest.slope * (state.point - step.point))
        return State(
            step.point,
            _Memory(Quadratic(step.slope, model.curvature), damping + jnp.maximum(saved, 0), rounds),
        )
