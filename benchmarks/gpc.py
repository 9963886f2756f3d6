"""A trial of GPC on the quadrotor, beside the same rollout as an eager JAX loop with `jax.grad` at each step."""

import jax
import jax.numpy as jnp
import numpy as np

import nestedoco_control as nc
from benchmarks.contest import Contest
from benchmarks.workers import Call, Side
from nestedoco.numerics.points import unflatten
from nestedoco.numerics.tracing import float64, take
from nestedoco.support.types import Array
from nestedoco_control.trials import gpc
from nestedoco_control.trials.game import NominalPlan
from nestedoco_control.trials.steps import simulate


def _first_trial() -> tuple[nc.System, nc.Controller]:
    system = nc.system("quadrotor")
    return system, nc.Controller(system.problem, "igpc")


@float64
def ours() -> Call:
    """The rollout inside `Controller.run_trial` on a simulator, without the planning that follows it."""
    system, controller = _first_trial()
    start = controller._game, controller._inner, controller._play, controller._first_position()
    plant = system.plant.real(system.problem), *system.plant.draw(system.problem, 0)
    return lambda: simulate(*start, *plant)[2]


def _offset(weights: Array, answers: Array, recent: Array) -> Array:
    return jnp.einsum("rj,jux,rx->u", weights.reshape(gpc.MEMORY, -1), answers, recent)


def _inner_loss(weights: Array, now: gpc.Tables, recent: Array, sensitivity: Array, pull: Array) -> Array:
    offset = _offset(weights, now.answers, recent)
    moved = now.closed_loop @ (sensitivity @ weights) + now.B @ offset
    return offset @ now.action_curvature @ offset / 2 + pull @ moved


def _eager_rollout(system: nc.System, course: NominalPlan) -> np.ndarray:
    """Follow-the-leader on GPC's losses. It projects by clipping, which is cheap, and exact while no bound binds."""
    problem, size, bound = system.problem, gpc.WEIGHTS.size, gpc.WEIGHTS.upper.max()
    x, recent, sensitivity = jnp.asarray(problem.x0), jnp.zeros((gpc.MEMORY, problem.dx)), jnp.zeros((problem.dx, size))
    weights, curvatures, identity = jnp.zeros(size), jnp.zeros((size, size)), jnp.eye(size)
    energy, damping, actions = 0.0, 0.0, []
    for t in range(problem.horizon):
        now = take(course.tables, t)
        u = course.policy(x, t) + _offset(weights, now.answers, recent)
        after = system.plant.dynamics(x, u, t)
        w = after - problem.model(x, u, t)
        pull = now.value_curvature @ w
        energy += jnp.abs(w @ pull) + now.quiet
        gradient = (t + 1) / energy * jax.grad(_inner_loss)(weights, now, recent, sensitivity, pull)

        jacobian = jnp.einsum("jux,rx->urj", now.answers, recent).reshape(problem.du, size)
        curvature = jacobian.T @ now.action_curvature @ jacobian
        prior = gpc._PRIOR_STEPS / (t + 1) ** 2 * jnp.trace(curvature) / size
        curvatures += (t + 1) / energy * (curvature + prior * identity) + gpc.ROUNDING * identity
        step = jnp.linalg.solve(curvatures + (damping / (size * (2 * bound) ** 2) + 1e-30) * identity, gradient)
        moved = jnp.clip(weights - step, -bound, bound)
        damping += gradient @ (weights - moved)

        sensitivity = now.closed_loop @ sensitivity + now.B @ jacobian
        x, weights, recent = after, moved, jnp.concatenate([w[None], recent[:-1]])
        actions.append(u)
    return np.array(actions)


def eager_jax() -> Call:
    system, controller = _first_trial()
    course = unflatten(controller._outer_state.point, controller._game.outer_set.center)
    return float64(lambda: _eager_rollout(system, course))


CASES = [Contest("GPC rollout", Side(ours), Side(eager_jax), tolerance=1e-7, target=1000)]
