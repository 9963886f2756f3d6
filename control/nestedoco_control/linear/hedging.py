"""Hedge a leader with gradient descent, so that it has a regret bound and seldom pays for it."""

import math
from typing import NamedTuple

import attrs
import jax.numpy as jnp

from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.numerics.curvature import Quadratic
from nestedoco.numerics.linalg import norm, ratio
from nestedoco.numerics.tracing import select
from nestedoco.support.types import Array


class _Memory(NamedTuple):
    leader: State
    descent: Array  # gradient descent's own iterate
    share: Array  # μ, its weight in the play
    excess: Array  # A, the plays' linearised loss less descent's
    stake: Array  # B, the most that one round could have added to A
    largest: Array  # of the gradient norms
    path: Array  # of the leader


@attrs.frozen(eq=False)
class HedgedLeader(Learner):
    """Play the leader's point until it falls behind gradient descent by B√T, and descent's point from 2B√T.

    Over T plays in a set of diameter D, the linearised regret is at most B(2√T + 1) + DG√T, and the plays move by at
    most 4D√T in all, which a loss with memory needs. docs/theory.md has the proof.

    Attributes:
        leader: Any learner that uses curvature and stays in the set.
    """

    uses_curvature = True

    leader: Learner

    def init(self, setting: Setting) -> State:
        return _afresh(self.leader.init(setting))

    def restart(self, state: State, setting: Setting) -> State:
        return _afresh(self.leader.restart(state.memory.leader, setting))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        past, gradient, model = state.memory, feedback.gradient, feedback.quadratic
        assert model is not None and setting.rounds is not None
        root, diameter = math.sqrt(setting.rounds), setting.domain.diameter_flat()
        apart = past.leader.point - past.descent
        change = model.curvature.times(apart)

        # The leader learns from the loss's model about its own point, and skips a step that overruns its path.
        shift = past.share * change
        own = Feedback(gradient + shift, Quadratic(model.slope + shift, model.curvature))
        leader = self.leader.update(past.leader, own, setting)
        path = past.path + norm(leader.point - past.leader.point)
        leader, path = select(path > diameter * root, (past.leader, past.path), (leader, path))

        largest = jnp.maximum(past.largest, norm(gradient))
        descent = setting.project(past.descent - diameter / root * ratio(gradient, largest))

        # Without the curvature, a leader at the optimum would be judged on the scale of its own round-off.
        lead = jnp.sum(gradient * apart)
        stake = jnp.maximum(past.stake, jnp.abs(lead) + jnp.abs(jnp.sum(apart * change)))
        excess = past.excess + (1 - past.share) * lead
        share = jnp.clip(ratio(excess, stake * root) - 1, 0, 1)
        point = leader.point + share * (descent - leader.point)
        return State(point, _Memory(leader, descent, share, excess, stake, largest, path))


def _afresh(leader: State) -> State:
    zero = jnp.zeros(())
    return State(leader.point, _Memory(leader, leader.point, zero, zero, zero, zero, zero))
