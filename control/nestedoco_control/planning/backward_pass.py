"""The linear-quadratic problem about a trajectory, solved backwards in time with the action limits inside.

This is the backward pass of control-limited DDP (Tassa, Mansard and Todorov, 2014), without the dynamics' Hessians.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.linalg import inverse, matmul, matvec, ratio, solve
from nestedoco.numerics.snapshots import is_traced
from nestedoco.numerics.subgradients import subdifferentiable
from nestedoco.numerics.tracing import compiled
from nestedoco.numerics.trigonometry import with_stored_sines
from nestedoco.support.types import Array
from nestedoco_control.modelling.expansion import Expansion, expand, limiting
from nestedoco_control.modelling.problem import Problem


class LQProblem(NamedTuple):
    """The problem about a trajectory. All but the last two have the step as their first axis."""

    A: Array
    B: Array
    defects: Array  # where the model lands, less the trajectory's next state
    cost: Expansion
    room: tuple[Array, Array] | None  # how far each action may fall and rise
    final_gradient: Array
    final_curvature: Array


class Improvement(NamedTuple):
    """The best change of each action, δu = steps − gains δx, and the curvatures behind it."""

    steps: Array
    gains: Array
    action_curvature: Array  # of the cost from a step on, in that step's action
    value_curvature: Array  # of the cost after a step, in the state that it leads to
    linear_term: Array  # J changes by α·linear_term + α²·quadratic_term under a share α of the steps
    quadratic_term: Array


def _fill_undefined(rows: Array, defined: Array) -> Array:
    """Give each step that is not defined the row of the last one before it that is, or else of the first."""
    last = jax.lax.cummax(jnp.where(defined, jnp.arange(len(rows)), jnp.argmax(defined)))
    return rows[last]


@compiled
def differentiate(problem: Problem, states: Array, actions: Array, cautious: bool, guarded: bool) -> LQProblem:
    """`linearise` if `guarded`. Otherwise plain automatic differentiation, which compiles in half the time."""
    dx = problem.dx

    def guard(function: Callable[..., Array]) -> Callable[..., Array]:
        return subdifferentiable(function) if guarded else function

    def at(x: Array, u: Array, after: Array, t: Array) -> tuple[Array, Array, Array, Expansion]:
        model, cost = guard(lambda x, u: problem.advance(x, u, t)), guard(lambda x, u: problem.stage_cost(x, u, t))
        both, landed = jax.jacfwd(lambda v: (model(v[:dx], v[dx:]),) * 2, has_aux=True)(jnp.concatenate([x, u]))
        return both[:, :dx], both[:, dx:], landed - after, expand(cost, x, u, cautious=cautious)

    def along(points: Array, actions: Array) -> LQProblem:
        A, B, defects, cost = with_stored_sines(
            jax.vmap(at), points[:-1], actions, states[1:], jnp.arange(problem.horizon)
        )
        final = expand(lambda x, _: guard(problem.final_cost)(x), points[-1], actions[-1, :0])
        return LQProblem(A, B, defects, cost, None, final.x, final.xx)

    room = problem.limits and (problem.limits[0] - actions, problem.limits[1] - actions)
    if not guarded:
        return along(states, actions)._replace(room=room)
    local = limiting(along, states, actions)
    defined = jnp.isfinite(local.A.sum(axis=(1, 2)) + local.B.sum(axis=(1, 2)))
    return local._replace(A=_fill_undefined(local.A, defined), B=_fill_undefined(local.B, defined), room=room)


def linearise(problem: Problem, states: Array, actions: Array, cautious: bool = False) -> LQProblem:
    """The problem about a trajectory, with a derivative's limit wherever the chain rule gives none.

    A real trial may stray to where the model is undefined. Those steps get the Jacobians of the last step inside.
    """
    if not is_traced((problem, states, actions)):
        local = differentiate(problem, states, actions, cautious, False)
        if not is_traced(local) and all(np.isfinite(part).all() for part in jax.tree.leaves(local._replace(room=None))):
            return local
    return differentiate(problem, states, actions, cautious, True)


def _free_inverse(matrix: Array, free: Array) -> Array:
    """The inverse of the block that is free, with zeros elsewhere."""
    both = free[:, None] & free
    return jnp.where(both, inverse(jnp.where(both, matrix, jnp.eye(len(free)))), 0.0)


def _within(curvature: Array, gradient: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Minimise a quadratic over a box around zero, by the active-set method. Also returns the free inverse."""
    index = jnp.arange(len(gradient))

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, free, _, _, passes = state
        free_inverse = _free_inverse(curvature, free)
        move = -matvec(free_inverse, gradient + matvec(curvature, point))
        edge = jnp.where(move > 0, high, low)
        reach = ratio(jnp.abs(edge - point), jnp.abs(move), jnp.inf)
        blocked, hit = jnp.min(reach) < 1, index == jnp.argmin(reach)
        point = jnp.where(blocked & hit, edge, point + jnp.minimum(jnp.min(reach), 1) * move)
        # At the minimum over the free actions, let go of the limit that holds back the most.
        residual = gradient + matvec(curvature, point)
        holding = jnp.where(free | (low == high), 0.0, jnp.where(point <= low, -residual, residual))
        released = (index == jnp.argmax(holding)) & (holding > 0)
        return (
            point,
            jnp.where(blocked, free & ~hit, free | released),
            free_inverse,
            blocked | released.any(),
            passes + 1,
        )

    pressed = ((low >= 0) & (gradient >= 0)) | ((high <= 0) & (gradient <= 0))
    if len(gradient) == 1:  # the minimum on a line is the unconstrained one, clipped
        free_inverse = _free_inverse(curvature, ~pressed)
        move = -free_inverse[0] * gradient
        return jnp.clip(move, low, high), jnp.where((move < low) | (move > high), 0.0, free_inverse)
    start = jnp.zeros_like(gradient), ~pressed, jnp.zeros_like(curvature), jnp.array(True), 0
    point, _, free_inverse, _, _ = jax.lax.while_loop(lambda s: s[3] & (s[4] < 5 * len(gradient) + 5), iterate, start)
    return point, free_inverse


def _damped(curvature: Array, gradient: Array, damping: Array) -> Array:
    jitter = 1e3 * jnp.finfo(curvature.dtype).eps  # lets an action that neither costs nor acts stay as it is
    # Without curvature, a damping of 1 means a step of about 1.
    own = jnp.where(curvature != 0, jnp.abs(curvature), jnp.where(gradient == 0, 1.0, jnp.abs(gradient))[..., None])
    return curvature + jnp.where(np.eye(gradient.shape[-1], dtype=bool), (damping + jitter) * own, 0.0)


def _homogeneous(local: LQProblem) -> tuple[Array, tuple[Array, Array]]:
    """The final cost, and each step's dynamics and cost, as single matrices over the vector (1, δx, δu).

    A small loop's time goes by the number of its operations more than by their size, and XLA runs a body of up to
    eight without scheduling them. A cost is kept as the matrix that gives its gradient, so it has no row for the 1.
    """
    c, (T, dx, du) = local.cost, local.B.shape
    first_row = jnp.broadcast_to(jnp.eye(1, 1 + dx + du), (T, 1, 1 + dx + du))
    dynamics = jnp.block([[first_row], [local.defects[..., None], local.A, local.B]])
    cost = jnp.block([[c.x[..., None], c.xx, c.ux.mT], [c.u[..., None], c.ux, c.uu]])
    return jnp.hstack([local.final_gradient[:, None], local.final_curvature]), (dynamics, cost)


@compiled
def backward_pass(local: LQProblem, damping: Array = 0.0) -> Improvement:
    """Solve the local problem. The result holds NaN if its curvature is indefinite, despite the damping.

    The damping is relative to each action's own curvature, so units do not matter.
    """
    dx = local.A.shape[-1]

    def backward(value: Array, step: tuple) -> tuple[Array, tuple[Array, Array]]:
        dynamics, cost, room = step
        value = jnp.hstack([value[:, :1], (value[:, 1:] + value[:, 1:].T) / 2])
        ahead = cost + matmul(dynamics[1:, 1:].T, matmul(value, dynamics))
        in_u, ux, uu = ahead[dx:, 0], ahead[dx:, : 1 + dx], ahead[dx:, 1 + dx :]
        damped = _damped(uu, in_u, damping)
        if room is None:
            law = solve(damped, ux)
        else:
            k, free_inverse = _within(damped, in_u, *room)
            law = jnp.concatenate([-k[:, None], matmul(free_inverse, ux[:, 1:])], axis=1)
        # The law is δu = −law (1, δx).
        closed = ahead[:, : 1 + dx] - matmul(ahead[:, 1 + dx :], law)
        before = closed[:dx] - matmul(law[:, 1:].T, closed[dx:])
        return before, (jnp.concatenate([law, in_u[:, None], uu], axis=1), value[:, 1:])

    final, steps = _homogeneous(local)
    rows, value_curvature = jax.lax.scan(backward, final, (*steps, local.room), reverse=True)[1]
    k, gains, in_u, uu = -rows[..., 0], rows[..., 1 : 1 + dx], rows[..., 1 + dx], rows[..., 2 + dx :]
    linear, quadratic = jnp.sum(k * in_u), jnp.sum(k[:, :, None] * uu * k[:, None]) / 2
    return Improvement(k, gains, _damped(uu, in_u, damping), value_curvature, linear / len(k), quadratic / len(k))
