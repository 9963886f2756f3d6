"""iLQR on the fitted model, held near the best trial by a proximal term."""

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import Node, to_numpy
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.acceptance import SAME
from nestedoco_control.methods.adaptive.margins import no_margins, tightened
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import linearise
from nestedoco_control.planning.ilqr import solve
from nestedoco_control.planning.trajectory import Policy, Trajectory, rollout

_ITERATIONS = np.int32(60)  # of iLQR; the next trial's planning goes on from where they end
_ROUNDS = 4  # of its augmented Lagrangian: enough for 1e-5 of a constraint, and few where margins leave no room


@attrs.frozen(eq=False)
class _Proximal(Node):
    """A problem's stage cost, plus a quadratic pull towards a trajectory."""

    problem: Problem
    points: Array
    weights: Array

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        pull = self.weights * (jnp.concatenate([x, u]) - jnp.asarray(self.points)[t]) ** 2
        return self.problem.stage_cost(x, u, t) + jnp.sum(pull) / 2


def cost_weights(problem: Problem, states: Array, actions: Array) -> Array:
    """The cost's mean curvature in each state and action: a measure of distance that needs no units."""
    local = to_numpy(linearise(problem, states, actions, cautious=True))
    in_states = np.abs(local.cost.xx).mean(axis=0) + np.abs(local.final_curvature) / problem.horizon
    in_actions = np.abs(local.cost.uu).mean(axis=0)
    return np.nan_to_num(np.concatenate([np.diagonal(in_states), np.diagonal(in_actions)]), posinf=0.0)


@attrs.frozen(eq=False)
class TrustRegion:
    """The plans that a fitted model offers near an origin."""

    task: Problem  # on the latent model
    problem: Problem
    origin: Trajectory
    weights: Array

    def optimum(self, start: Policy, proximity: float, margins: Array = None) -> tuple[Trajectory, Policy]:
        task, problem, origin = self.task, self.problem, self.origin
        weights = np.insert(self.weights, problem.dx, np.zeros(task.dx - problem.dx))
        points = np.nan_to_num(np.hstack([origin.states[:-1], origin.actions]), posinf=0.0, neginf=0.0)
        pulled = task.replace(cost=_Proximal(task, points, proximity * weights))
        pulled = tightened(pulled, problem, no_margins(problem) if margins is None else margins)
        policy = to_numpy(solve(pulled, start, _ITERATIONS, np.float64(SAME**2 / 10), _ROUNDS)).policy
        return to_numpy(rollout(task, policy)), policy
