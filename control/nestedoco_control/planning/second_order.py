"""Tell a minimum from the other points at which iLQR's steps vanish.

Those steps leave out the dynamics' Hessians, and damping hides negative curvature, so they vanish at saddles too.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.linalg import matmul, matvec, solve
from nestedoco.numerics.subgradients import subdifferentiable
from nestedoco.numerics.tracing import compiled
from nestedoco.numerics.trigonometry import with_stored_sines
from nestedoco.support.types import Array
from nestedoco_control.modelling.costs import QuadraticCost
from nestedoco_control.modelling.linear_model import LinearModel
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import Improvement, LQProblem
from nestedoco_control.planning.trajectory import Remembering


def _costates(local: LQProblem, gains: Array) -> Array:
    """The gradient of the cost after each step in the state that it leads to. Feedback keeps rounding from growing."""
    closed = local.A - jnp.sum(local.B[..., None] * gains[:, None], axis=2)
    gradients = local.cost.x - jnp.sum(local.cost.u[..., None] * gains, axis=1)

    def backward(costate: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return step[1] + matvec(step[0].T, costate), costate

    return jax.lax.scan(backward, local.final_gradient, (closed, gradients), reverse=True)[1]


def _hessians(problem: Problem, states: Array, actions: Array, costates: Array) -> Array:
    """Those of each step's Hamiltonian c + λᵀf, in (x, u)."""
    dx = problem.dx

    def at(point: Array, costate: Array, t: Array) -> Array:
        cost = jax.hessian(lambda v: problem.stage_cost(v[:dx], v[dx:], t))(point)
        model = subdifferentiable(lambda v: jnp.sum(costate * problem.advance(v[:dx], v[dx:], t)))
        try:
            return cost + jax.hessian(model)(point)
        except ValueError:  # a while loop or a callback in the model, of which JAX takes only a Jacobian
            return cost

    return with_stored_sines(jax.vmap(at), jnp.hstack([states[:-1], actions]), costates, jnp.arange(problem.horizon))


@compiled
def is_minimum(problem: Problem, states: Array, actions: Array, local: LQProblem, better: Improvement) -> Array:
    """Whether a stationary trajectory is shown to be a local minimum, at which every action has an effect.

    The Hessian of J in the free actions is positive definite just if every pivot of the Riccati recursion on the
    Hamiltonian is (Dunn and Bertsekas, 1989). It says nothing of an action that enters as u³, or by a dead zone.
    """
    quadratic = isinstance(problem.cost, QuadraticCost) and problem.terminal_cost is None
    if quadratic and isinstance(problem.model, LinearModel):
        return jnp.array(True)  # J is convex
    dx, eps, costates = problem.dx, jnp.finfo(local.A.dtype).eps, _costates(local, better.gains)
    hessians, dynamics = _hessians(problem, states, actions, costates), jnp.concatenate([local.A, local.B], 2)
    curvatures = jnp.diagonal(better.action_curvature, axis1=1, axis2=2)
    # The margin keeps redundant actions, whose pivots are zero but for rounding, from counting as a saddle.
    margins = jnp.sqrt(eps) * jnp.abs(curvatures)
    if local.room is not None:
        (down, up), pull = local.room, local.cost.u + jnp.sum(local.B * costates[..., None], axis=1)
        # A limit holds only an action that presses on it. One that merely rests there may still leave.
        held = (down == up) | (jnp.where(pull > 0, down, up) == 0) & (pull**2 > eps * jnp.abs(curvatures))
        free = jnp.pad(~held, ((0, 0), (dx, 0)), constant_values=True)
        hessians = jnp.where(free[:, None] & free[..., None], hessians, 0.0)
        dynamics, margins = dynamics * free[:, None], jnp.where(held, 1.0, margins)
    hessians += jnp.pad(margins, ((0, 0), (dx, 0)))[:, None] * np.eye(dx + problem.du, dtype=bool)

    def backward(value: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        dynamics, hessian = step
        ahead = hessian + matmul(dynamics.T, matmul((value + value.T) / 2, dynamics))
        return ahead[:dx, :dx] - matmul(ahead[dx:, :dx].T, solve(ahead[dx:, dx:], ahead[dx:, :dx])), None

    first = jax.lax.scan(backward, jax.hessian(problem.final_cost)(states[-1]), (dynamics, hessians), reverse=True)[0]
    own = dx - problem.du * isinstance(problem.model, Remembering)  # to be remembered is no effect
    return jnp.isfinite(first).all() & (local.B[:, :own] != 0).any(axis=(0, 1)).all()
