"""The linear-quadratic problem about a trajectory, solved backwards in time with the action limits inside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nestedoco.linalg import inverse, matmul, matvec, ratio
from nestedoco.tracing import Array, compiled
from nestedoco_control.expansion import Expansion, expand
from nestedoco_control.problem import Problem


class Local(NamedTuple):
    """The problem about a trajectory. All but the last two have the step as their first axis."""

    A: Array
    B: Array
    defects: Array  # where the model lands, less the trajectory's next state
    cost: Expansion
    room: tuple[Array, Array] | None  # how far each action may fall and rise
    final_slope: Array
    final_curvature: Array


class Improvement(NamedTuple):
    """The best change of each action, δu = steps − gains δx, and the curvatures behind it."""

    steps: Array
    gains: Array
    action_curvature: Array  # of the cost from a step on, in that step's action
    value_curvature: Array  # of the cost after a step, in the state that it leads to
    slope: Array  # J changes by α·slope + α²·bend under a share α of the steps
    bend: Array


@compiled
def linearise(problem: Problem, states: Array, actions: Array, cautious: bool = False) -> Local:
    def at(x: Array, u: Array, after: Array, t: Array) -> tuple[Array, Array, Array, Expansion]:
        (A, B), landed = jax.jacfwd(lambda x, u: (problem.advance(x, u, t),) * 2, (0, 1), has_aux=True)(x, u)
        return A, B, landed - after, expand(lambda x, u: problem.stage_cost(x, u, t), x, u, cautious=cautious)

    steps = jax.vmap(at)(states[:-1], actions, states[1:], jnp.arange(problem.horizon))
    room = problem.limits and (problem.limits[0] - actions, problem.limits[1] - actions)
    return Local(*steps, room, jax.grad(problem.final_cost)(states[-1]), jax.hessian(problem.final_cost)(states[-1]))


def _free_inverse(matrix: Array, free: Array) -> Array:
    """The inverse of the block that is free, with zeros elsewhere."""
    both = free[:, None] & free
    return jnp.where(both, inverse(jnp.where(both, matrix, jnp.eye(len(free)))), 0.0)


def _within(curvature: Array, slope: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Minimise a quadratic over a box around zero, by the active-set method. Also returns the free inverse."""
    index = jnp.arange(len(slope))

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, free, _, _, passes = state
        compliance = _free_inverse(curvature, free)
        move = -matvec(compliance, slope + matvec(curvature, point))
        edge = jnp.where(move > 0, high, low)
        reach = ratio(jnp.abs(edge - point), jnp.abs(move), jnp.inf)
        blocked, hit = jnp.min(reach) < 1, index == jnp.argmin(reach)
        point = jnp.where(blocked & hit, edge, point + jnp.minimum(jnp.min(reach), 1) * move)
        # At the minimum over the free actions, let go of the limit that holds back the most.
        gradient = slope + matvec(curvature, point)
        holding = jnp.where(free | (low == high), 0.0, jnp.where(point <= low, -gradient, gradient))
        released = (index == jnp.argmax(holding)) & (holding > 0)
        return point, jnp.where(blocked, free & ~hit, free | released), compliance, blocked | released.any(), passes + 1

    pressed = ((low >= 0) & (slope >= 0)) | ((high <= 0) & (slope <= 0))
    start = jnp.zeros_like(slope), ~pressed, jnp.zeros_like(curvature), jnp.array(True), 0
    point, _, compliance, _, _ = jax.lax.while_loop(lambda s: s[3] & (s[4] < 5 * len(slope) + 5), iterate, start)
    return point, compliance


@compiled
def improve(local: Local, damping: Array = 0.0) -> Improvement:
    """Solve the local problem. The result holds NaN if its curvature is indefinite, despite the damping.

    The damping is relative to each action's own curvature, so units do not matter.
    """
    jitter = 1e3 * jnp.finfo(local.A.dtype).eps  # lets an action that neither costs nor acts stay as it is

    def backward(value: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        (p, P), (A, B, defect, c, room) = value, step
        p, PA = p + matvec(P, defect), matmul(P, A)
        in_x, in_u = c.x + matvec(A.T, p), c.u + matvec(B.T, p)
        xx, ux, uu = c.xx + matmul(A.T, PA), c.ux + matmul(B.T, PA), c.uu + matmul(B.T, matmul(P, B))
        own = jnp.abs(jnp.diagonal(uu))
        # Without curvature, a damping of 1 means a step of about 1.
        damped = uu + jnp.diag((damping + jitter) * jnp.where(own > 0, own, jnp.where(in_u == 0, 1.0, jnp.abs(in_u))))
        if room is None:
            compliance = inverse(damped)
            k = -matvec(compliance, in_u)
        else:
            k, compliance = _within(damped, in_u, *room)
        K, push = matmul(compliance, ux), matvec(uu, k)
        p = in_x - matvec(K.T, push + in_u) + matvec(ux.T, k)
        P = xx + matmul(K.T, matmul(uu, K) - 2 * ux)
        return (p, (P + P.T) / 2), (k, K, damped, value[1], jnp.sum(k * in_u), jnp.sum(k * push) / 2)

    steps = local.A, local.B, local.defects, local.cost, local.room
    by_step = Improvement(*jax.lax.scan(backward, (local.final_slope, local.final_curvature), steps, reverse=True)[1])
    return by_step._replace(slope=jnp.mean(by_step.slope), bend=jnp.mean(by_step.bend))
