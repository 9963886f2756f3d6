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
from nestedoco_control.linear.batching import Batch, FactoredFeedback, batched


class _Memory(NamedTuple):
    leader: State
    descent: Array  # gradient descent's own iterate
    share: Array  # μ, its weight in the play
    excess: Array  # A, the plays' linearised loss less descent's
    stake: Array  # B, the most that one round could have added to A
    largest: Array  # of the gradient norms


@attrs.frozen(eq=False)
class _PathLimited(Learner):
    """A leader that skips any step that would take its path in an episode past D√T."""

    uses_curvature = True

    leader: Learner

    def init(self, setting: Setting) -> State:
        leader = self.leader.init(setting)
        return State(leader.point, (leader, jnp.zeros(())))

    def restart(self, state: State, setting: Setting) -> State:
        leader = self.leader.restart(state.memory[0], setting)
        return State(leader.point, (leader, jnp.zeros(())))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        assert setting.rounds is not None
        leader = self.leader.update(state.memory[0], feedback, setting)
        path = state.memory[1] + norm(leader.point - state.point)
        overrun = path > setting.domain.diameter_flat() * math.sqrt(setting.rounds)
        return select(overrun, state, State(leader.point, (leader, path)))


@attrs.frozen(eq=False)
class HedgedLeader(Learner):
    """Play the leader's point until it falls behind gradient descent by B√T, and descent's point from 2B√T.

    Over T plays in a set of diameter D, the linearised regret is at most B(2√T + 1) + DG√T, and the plays move by at
    most 4D√T in all, which a loss with memory needs. docs/theory.md has the proof.

    Attributes:
        leader: Any learner that uses curvature and stays in the set.
        batch: If given, the leader steps once a batch. The hedge still acts in every round, so the bounds stand.
    """

    uses_curvature = True

    leader: Learner
    batch: Batch | None = None

    @property
    def _limited(self) -> Learner:
        return batched(_PathLimited(self.leader), self.batch)

    def init(self, setting: Setting) -> State:
        return _afresh(self._limited.init(setting))

    def restart(self, state: State, setting: Setting) -> State:
        return _afresh(self._limited.restart(state.memory.leader, setting))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        past, gradient, model = state.memory, feedback.gradient, feedback.quadratic
        assert model is not None and setting.rounds is not None
        root, diameter = math.sqrt(setting.rounds), setting.domain.diameter_flat()
        apart = past.leader.point - past.descent
        factors = feedback.factors if self.batch and isinstance(feedback, FactoredFeedback) else None
        change = (factors or model.curvature).times(apart)

        # The leader learns from the loss's model about its own point.
        shift = past.share * change
        own = attrs.evolve(
            feedback, gradient=gradient + shift, quadratic=Quadratic(model.slope + shift, model.curvature)
        )
        leader = self._limited.update(past.leader, own, setting)

        largest = jnp.maximum(past.largest, norm(gradient))
        descent = setting.project(past.descent - diameter / root * ratio(gradient, largest))

        # Without the curvature, a leader at the optimum would be judged on the scale of its own round-off.
        lead = jnp.sum(gradient * apart)
        stake = jnp.maximum(past.stake, jnp.abs(lead) + jnp.abs(jnp.sum(apart * change)))
        excess = past.excess + (1 - past.share) * lead
        share = jnp.clip(ratio(excess, stake * root) - 1, 0, 1)
        point = leader.point + share * (descent - leader.point)
        return State(point, _Memory(leader, descent, share, excess, stake, largest))


def _afresh(leader: State) -> State:
    zero = jnp.zeros(())
    return State(leader.point, _Memory(leader, leader.point, zero, zero, zero, zero))
