"""Carry what was learned of M into a trial whose actuators act differently: reversed, swapped or turned."""

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.learners.follow_the_leader import FollowTheLeader
from nestedoco.numerics.curvature import Dense, Quadratic
from nestedoco.support.types import Array

_TIE = 1e-12  # above round-off, and below any effect that matters


def _directions(B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's B as one tall matrix, in units in which every action has about the same effect; and those units."""
    stacked = B.reshape(len(B), -1, B.shape[-1])
    effects = np.linalg.norm(stacked, axis=(0, 1))
    effects[effects == 0] = 1
    return stacked / effects, effects


def alignments(B: np.ndarray) -> np.ndarray:
    """For each trial, the map P of its actions to the next trial's with the nearest effect, B' P ≈ B, (N, du, du).

    P is a rotation or a reflection (the orthogonal Procrustes problem), so a weak actuator cannot make it large.
    """
    now, effects = _directions(B)
    following = np.concatenate([now[1:], now[-1:]])
    # The identity settles the ties, as between idle actuators.
    left, _, right = np.linalg.svd(following.mT @ now + _TIE * np.eye(len(effects)))
    return left @ right * effects / effects[:, None]


def reverses(B: np.ndarray) -> bool:
    """Whether in some trial an actuator works against its own effect in the first."""
    directions = _directions(B)[0]
    return bool((np.sum(directions * directions[0], axis=1) < 0).any())


@attrs.frozen(eq=False)
class AlignedLeader(Learner):
    """`FollowTheLeader` on M, which restates its play and its evidence for each trial's actuators.

    Attributes:
        leader: The learner itself.
        maps: From `alignments`.
    """

    uses_curvature = True

    leader: FollowTheLeader
    maps: Array

    def init(self, setting: Setting) -> State:
        point, memory = self.leader.init(setting)
        return State(point, (memory, jnp.zeros((), int)))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        memory, trial = state.memory
        point, memory = self.leader.update(State(state.point, memory), feedback, setting)
        return State(point, (memory, trial))

    def restart(self, state: State, setting: Setting) -> State:
        memory, trial = state.memory
        point, memory = self.leader.restart(State(state.point, memory), setting)
        P, shape = jnp.asarray(self.maps)[trial], np.shape(setting.domain.center)
        dual = jnp.linalg.inv(P).T

        def mapped(matrix: Array, rows: Array) -> Array:
            return (matrix @ rows.reshape(-1, *shape[1:])).reshape(rows.shape)

        curvature = Dense(mapped(dual, mapped(dual, memory.model.curvature.matrix).T))
        aligned = mapped(P, point)
        point = setting.project(aligned)
        model = Quadratic(mapped(dual, memory.model.slope) + curvature.times(point - aligned), curvature)
        return State(point, (memory._replace(model=model), trial + 1))
