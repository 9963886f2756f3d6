"""How readily a problem's own cost lets its constraints move, and the feedback that this cost asks for.

A constraint's compliance is ∇g H⁻¹ ∇gᵀ, where H is the Hessian of the summed cost in the actions: moving g by d costs
d² / (2 · compliance). It is the variance of g when the actions have the covariance H⁻¹, so two recursions give it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.linalg import finite, inverse, matmul
from nestedoco.support.types import Array
from nestedoco_control.modelling.expansion import Expansion
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import Improvement, LQProblem, backward_pass
from nestedoco_control.planning.trajectory import Trajectory

_MOST_DAMPING = 1e16


def keeping_close(problem: Problem, path: Trajectory, local: LQProblem, budget: Array) -> LQProblem:
    """A local problem without its gradients, and on the problem's own state: that of keeping close to the path.

    An action whose cost has no curvature is priced so that its whole range, at every step, costs the `budget`.
    """
    dx, (A, B, _, cost, room, _, final) = problem.dx, local
    ranges = jnp.abs(path.actions).max(axis=0)
    if problem.limits is not None:
        ranges = jnp.maximum(ranges, finite(problem.limits[1] - problem.limits[0]))
    price = budget / problem.horizon / jnp.where(ranges > 0, ranges, 1.0) ** 2
    uu = jnp.where(np.eye(problem.du, dtype=bool) & (cost.uu <= 0), price[..., None], cost.uu)
    zeros = jnp.zeros((problem.horizon, dx))
    cost = Expansion(zeros, jnp.zeros_like(cost.u), cost.xx[:, :dx, :dx], cost.ux[..., :dx], uu)
    return LQProblem(A[:, :dx, :dx], B[:, :dx], zeros, cost, room, zeros[0], final[:dx, :dx])


def regulator(local: LQProblem) -> Improvement:
    """The backward pass, with as much damping as it needs; or zeros if none will do."""

    @jax.jit  # so that asking for its shapes does not trace it again
    def attempt(damping: Array) -> tuple[Array, Improvement]:
        better = backward_pass(local, damping)
        return jnp.where(jnp.isfinite(better.gains).all(), jnp.inf, jnp.maximum(100 * damping, 1)), better

    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(jnp.zeros((), local.A.dtype)))
    _, better = jax.lax.while_loop(lambda state: state[0] <= _MOST_DAMPING, lambda state: attempt(state[0]), blank)
    return jax.tree.map(finite, better)


def _growth(closed_loop: Array) -> Array:
    """How much the loop's fastest mode grows in a step, or 1 if none does. A trace, unlike a norm, has no units."""
    T, dx, _ = closed_loop.shape
    whole = jax.lax.scan(lambda product, step: (matmul(step, product), None), jnp.eye(dx), closed_loop)[0]
    return jnp.maximum(finite(jnp.abs(jnp.trace(whole))) / dx, 1) ** (1 / T)


def compliances(local: LQProblem, gradients: Array) -> Array:
    """Those of each step's constraints, (T, constraints), given their gradients in (x, u). Limits are ignored.

    A mode that the cost lets run would move every constraint for next to nothing, though in one direction only. Its
    growth is discounted.
    """
    better, (T, dx, _) = regulator(local._replace(room=None)), local.B.shape

    def forward(covariance: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        dynamics, law, own, gradient = step
        joint = matmul(matmul(law, covariance), law.T) + own
        return matmul(matmul(dynamics, joint), dynamics.T), jnp.sum(matmul(gradient, joint) * gradient, axis=1)

    laws = jnp.concatenate([jnp.broadcast_to(jnp.eye(dx), (T, dx, dx)), -better.gains], axis=1)
    own = jnp.pad(jax.vmap(inverse)(better.action_curvature), ((0, 0), (dx, 0), (dx, 0)))
    dynamics = jnp.concatenate([local.A, local.B], axis=2)
    steps = dynamics / _growth(jax.vmap(matmul)(dynamics, laws)), laws, own, gradients
    return finite(jax.lax.scan(forward, jnp.zeros((dx, dx)), steps)[1])
