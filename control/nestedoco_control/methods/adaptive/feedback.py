"""The feedback about a plan on a corrected model."""

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.linalg import matmul
from nestedoco.numerics.tracing import Node, compiled, to_numpy
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.correction import Corrected
from nestedoco_control.planning.backward_pass import LQProblem, linearise
from nestedoco_control.planning.trajectory import Policy, Trajectory
from nestedoco_control.trials import gpc
from nestedoco_control.trials.game import NominalPlan
from nestedoco_control.trials.method import lq_step

_JITTER = 0.04
_SUSPECT = 30.0  # times the cost of disturbances under the proven gains


@attrs.frozen(eq=False)
class _Prompt(Node):
    """A corrected model near a plan, whose actuators follow changes to that plan at once.

    Feedback sees only the measured state, so its gains are designed on this.
    """

    model: Corrected
    lags: Array  # the plan's held actions, less its actions

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        return self.model.problem.advance(x, u, t) + self.model.learned(x, u, t, u + jnp.asarray(self.lags)[t])


@compiled
def _sensitivity(local: LQProblem, gains: Array) -> Array:
    """What a push on each state costs under these gains, summed over the steps at which it might come."""

    def backward(P: Array, step: tuple) -> tuple[Array, Array]:
        A, B, c, K = step
        closed = A - matmul(B, K)
        return c.xx + matmul(K.T, matmul(c.uu, K) - 2 * c.ux) + matmul(closed.T, matmul(P, closed)), jnp.diagonal(P)

    return jnp.sum(
        jax.lax.scan(backward, local.final_curvature, (local.A, local.B, local.cost, gains), reverse=True)[1], 0
    )


def jittered(course: NominalPlan, gains: Array, trial: int) -> NominalPlan:
    """The course with these gains, varied a little from step to step.

    Under steady feedback, a periodic disturbance is an exact function of the states that it moves, and would be
    learned as one. The jitter breaks that tie. It costs nothing in a trial that goes as planned.
    """
    factors = 1 + _JITTER * np.random.default_rng(trial).uniform(-1, 1, course.policy.actions.shape)
    return course._replace(policy=attrs.evolve(course.policy, gains=factors[..., None] * gains))


def course_along(
    model: Corrected, path: Trajectory, with_gpc: bool, proven: Array | None, caution: float
) -> NominalPlan:
    """The course that holds a path. Its gains lean towards any `proven` ones, as far as caution asks.

    A learned model may fit the trials and still have wrong Jacobians. So new gains that would wreck the rough
    model, where the proven ones would not, are not used.
    """
    problem, (states, held) = model.problem, np.split(path.states, [model.problem.dx], axis=1)
    local, better = lq_step(problem.replace(model=_Prompt(model, held[:-1] - path.actions)), states, path.actions)
    rough, gains = to_numpy(linearise(problem, states, path.actions)), better.gains
    if proven is not None:
        new, old = (np.abs(to_numpy(_sensitivity(rough, K))) for K in (gains, proven))
        if not np.all(new <= _SUSPECT * old):
            (local, better), gains = lq_step(problem, states, path.actions), proven
        gains = (gains + caution * proven) / (1 + caution)
    error, by_state, by_action = map(np.nan_to_num, (-rough.defects, local.A - rough.A, local.B - rough.B))
    tables = gpc.tables(local, better, path.cost, np.bool(with_gpc))
    return NominalPlan(Policy(states[:-1], path.actions, gains), error, by_state, by_action, tables)
