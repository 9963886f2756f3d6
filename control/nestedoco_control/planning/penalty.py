"""The augmented Lagrangian of inequalities whose slacks have a logarithmic barrier.

For g + s = 0 and s > 0, each step pays min over s of  λ(g + s) + ρ/2 · (g + s)² − μ log s. The barrier rounds off the
kink of the usual penalty, ρ/2 · max(g + λ/ρ, 0)², so that a Newton step sees a constraint before it runs into it.
"""

from typing import NamedTuple

import attrs
import jax
import jax.numpy as jnp

from nestedoco.numerics.linalg import finite, matmul
from nestedoco.numerics.tracing import Node
from nestedoco.support.types import Array
from nestedoco_control.modelling.expansion import Expansion
from nestedoco_control.modelling.limits import limits_at
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import LQProblem
from nestedoco_control.planning.trajectory import Remembering, Trajectory


def inequalities(problem: Problem, state: Array, u: Array, t: Array) -> Array:
    """The constraints, and then both sides of the rate limits, for which the state ends with the last action."""
    values = problem.constraint_values(state[: problem.dx], u, t)
    if problem.rate_limits is None:
        return values
    (low, high), change = limits_at(problem.rate_limits, t), u - state[problem.dx :]
    return jnp.concatenate([values, jnp.where(t > 0, jnp.concatenate([low - change, change - high]), -jnp.inf)])


def inequalities_along(problem: Problem, path: Trajectory) -> Array:
    """Those of each step, (T, inequalities)."""
    return jax.vmap(inequalities, (None, 0, 0, 0))(problem, path.states[:-1], path.actions, jnp.arange(problem.horizon))


class Penalty(NamedTuple):
    multipliers: Array  # λ, (T, inequalities)
    weights: Array  # ρ, (inequalities,)
    barrier: Array  # μ
    margins: Array  # added to g, so that what is left of a violation lies inside

    def balance(self, values: Array, t: Array = ...) -> tuple[Array, Array]:
        """The best slacks s for these values of g, and the forces μ/s, which are the penalty's gradient in g."""
        excess = jnp.where(values == -jnp.inf, 0.0, values) + self.margins + self.multipliers[t] / self.weights
        larger = (jnp.abs(excess) + jnp.sqrt(excess**2 + 4 * self.barrier / self.weights)) / 2
        slacks = jnp.where(
            excess > 0, self.barrier / self.weights / larger, larger
        )  # either root, without cancellation
        return slacks, jnp.where(values == -jnp.inf, 0.0, self.barrier / slacks)

    def __call__(self, values: Array, t: Array) -> Array:
        slacks, forces = self.balance(values, t)
        paid = (forces**2 - self.multipliers[t] ** 2) / (2 * self.weights) - self.barrier * jnp.log(slacks)
        return jnp.sum(jnp.where(values == -jnp.inf, 0.0, paid))


class Parabola(NamedTuple):
    """The penalty near some values of g. Each array is (T, inequalities)."""

    values: Array
    forces: Array
    curvatures: Array

    def __call__(self, values: Array, t: Array) -> Array:
        change = jnp.where(self.values[t] == -jnp.inf, 0.0, values - self.values[t])
        return jnp.sum((self.forces[t] + self.curvatures[t] * change / 2) * change)


def gradients(problem: Problem, path: Trajectory) -> Array:
    """Those of the inequalities in (state, action), (T, inequalities, size). One that is undefined counts as zero."""
    size = path.states.shape[1]
    at = jax.jacfwd(lambda point, t: inequalities(problem, point[:size], point[size:], t))
    return finite(jax.vmap(at)(jnp.hstack([path.states[:-1], path.actions]), jnp.arange(problem.horizon)))


def convex_curvature(problem: Problem, path: Trajectory, forces: Array) -> Array:
    """The Hessian of each step's forces · g, without the coordinates in which it is concave.

    An obstacle's concavity is offset by the dynamics' curvature, which iLQR leaves out. Alone, it misleads the steps.
    """
    size = path.states.shape[1]

    def work(point: Array, force: Array, t: Array) -> Array:
        return jnp.sum(force * inequalities(problem, point[:size], point[size:], t))

    points = jnp.hstack([path.states[:-1], path.actions])
    hessians = finite(jax.vmap(jax.hessian(work))(points, forces, jnp.arange(problem.horizon)))
    convex = jnp.diagonal(hessians, axis1=1, axis2=2) >= 0
    return jnp.where(convex[:, None] & convex[..., None], hessians, 0.0)


def pushed(local: LQProblem, gradients: Array, forces: Array, curvatures: Array, hessians: Array = 0.0) -> LQProblem:
    """A local problem in which the inequalities have these forces and curvatures."""
    cost, dx = local.cost, local.A.shape[-1]
    first = jnp.sum(forces[..., None] * gradients, axis=1)
    second = hessians + jax.vmap(matmul)(gradients.mT, curvatures[..., None] * gradients)
    added = Expansion(first[:, :dx], first[:, dx:], second[:, :dx, :dx], second[:, dx:, :dx], second[:, dx:, dx:])
    return local._replace(cost=jax.tree.map(jnp.add, cost, added))


@attrs.frozen(eq=False)
class _Penalised(Node):
    """A problem's stage cost with a share of a penalty; or its terminal cost."""

    problem: Problem
    penalty: Penalty | Parabola | None
    share: Array

    def __call__(self, state: Array, u: Array = None, t: Array = None) -> Array:
        x = state[: self.problem.dx]
        if u is None:
            return self.problem.final_cost(x)
        cost = self.problem.stage_cost(x, u, t)
        return (
            cost
            if self.penalty is None
            else cost + self.share * self.penalty(inequalities(self.problem, state, u, t), t)
        )


def relaxed(problem: Problem, penalty: Penalty | Parabola | None, share: Array = 1.0) -> Problem:
    """The problem with a penalty in place of its constraints and rate limits."""
    cost = _Penalised(problem, penalty, share)
    free = problem.replace(cost=cost, terminal_cost=cost, constraints=None, rate_limits=None)
    if problem.rate_limits is None:
        return free
    return free.replace(model=Remembering(problem), x0=jnp.pad(problem.x0, (0, problem.du)))
