"""Follow-the-leader on quadratic models of the losses, as in Hazan, Agarwal and Kale (2007)."""

from typing import Any, ClassVar, NamedTuple

import attrs
import jax
import jax.numpy as jnp

from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.numerics.curvature import Quadratic
from nestedoco.numerics.linalg import ratio
from nestedoco.numerics.tracing import select
from nestedoco.sets.newton import damping_weights, metric, newton_step
from nestedoco.support.checks import InputError, number
from nestedoco.support.types import Array


class _Memory(NamedTuple):
    model: Quadratic  # the weighted mean of the past models, about the current play
    damping: Array
    rounds: Array


def _as_recency(value: Any) -> Array:
    return number(value, "recency")


def _as_share(value: Any) -> Array:
    if (share := number(value, "carry_over")) > 1:
        raise InputError(f"carry_over must be at most 1, not {share:g}")
    return share


@attrs.frozen(eq=False)
class FollowTheLeader(Learner):
    """Play the minimiser of the past losses, each known by its second-order model.

        v_{t+1} = argmin_v Σ_{s≤t} [ g_s·(v − v_s) + ½‖v − v_s‖²_{H_s} ] + Σ_{s<t} ½ δ_s ‖v − v_{s+1}‖²_W

    It has no step size, and ill-scaled losses do not slow it. The damping δ_s = g_s·(v_s − v_{s+1}) is what each
    step would have saved, and W is a metric in which the set has diameter 1. It is negligible where the losses are
    curved, and where they are flat the rule turns into self-tuning gradient descent. Along a coordinate that is
    unbounded there is no damping, so the losses must be curved there.

    No regret bound is claimed: the models are exact only for quadratic losses.

    Args:
        recency: Round s weighs about s**recency, so that early rounds fade. With 0, all weigh the same.
        carry_over: As the inner learner, the share of its evidence, from 0 to 1, that it takes into the next episode.
            With any at all, it starts from its last play.
    """

    uses_curvature: ClassVar[bool] = True

    recency: Array = attrs.field(default=0.0, converter=_as_recency, kw_only=True)
    carry_over: Array = attrs.field(default=0.0, converter=_as_share, kw_only=True)

    def init(self, setting: Setting) -> State:
        assert setting.zero_curvature is not None
        nothing = Quadratic(jnp.zeros_like(setting.start), setting.zero_curvature)
        return State(setting.start, _Memory(nothing, jnp.zeros(()), jnp.zeros(())))

    def restart(self, state: State, setting: Setting) -> State:
        kept = State(state.point, state.memory._replace(rounds=self.carry_over * state.memory.rounds))
        return select(self.carry_over > 0, kept, self.init(setting))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        past, latest = state.memory, feedback.quadratic
        assert latest is not None
        rounds = past.rounds + 1
        share = (self.recency + 1) / (self.recency + rounds)
        model = jax.tree.map(lambda old, new: old + share * (new - old), past.model, latest)

        damping = (1 - share) * past.damping
        damped = metric(model.curvature, damping * damping_weights(setting.domain)[0])
        normal = (share - 1) * past.model.slope  # the old leader's gradient was balanced by the set's normal
        # Each step makes up for the last one's error, so a long run can afford rough ones.
        accuracy = jnp.minimum(1e-2, 1e-6 * rounds**2)
        step = newton_step(setting.domain, state.point, model.slope, damped, normal=normal, accuracy=accuracy)
        # A game's structured curvatures may average only roughly. Where that understates the latest one, the
        # step is cut back to where it cannot overshoot.
        move = step.point - state.point
        assumed, seen = (
            jnp.sum(move * (step.gradient - model.slope)),
            share * jnp.sum(move * latest.curvature.times(move)),
        )
        point = jnp.where(seen > 1.001 * assumed, state.point + ratio(jnp.maximum(assumed, 0), seen) * move, step.point)
        damping += jnp.maximum(share * jnp.sum(latest.slope * (state.point - point)), 0)
        return State(point, _Memory(Quadratic(step.gradient, model.curvature), damping, rounds))
