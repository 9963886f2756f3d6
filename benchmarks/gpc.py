"""A trial of GPC on the quadrotor, beside the same rollout written in plain JAX: as a jitted scan, and eagerly."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import nestedoco_control as nc
from benchmarks.contest import Contest
from benchmarks.workers import Call, Side
from nestedoco.numerics.points import unflatten
from nestedoco.numerics.tracing import float64, take
from nestedoco.support.types import Array, Tree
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


def _start(problem: nc.Problem) -> Tree:
    size, zero = gpc.WEIGHTS.size, jnp.zeros(())
    recent, sensitivity = jnp.zeros((gpc.MEMORY, problem.dx)), jnp.zeros((problem.dx, size))
    return jnp.asarray(problem.x0), recent, sensitivity, jnp.zeros(size), jnp.zeros((size, size)), zero, zero


def _step(system: nc.System, course: NominalPlan, carry: Tree, t: Array) -> tuple[Tree, Array]:
    """Follow-the-leader on GPC's losses. It projects by clipping, which is cheap, and exact while no bound binds."""
    problem, size, bound = system.problem, gpc.WEIGHTS.size, gpc.WEIGHTS.upper.max()
    x, recent, sensitivity, weights, curvatures, energy, damping = carry
    now, identity = take(course.tables, t), np.eye(size)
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
    return (after, jnp.concatenate([w[None], recent[:-1]]), sensitivity, moved, curvatures, energy, damping), u


def _system_and_course() -> tuple[nc.System, NominalPlan]:
    system, controller = _first_trial()
    return system, unflatten(controller._outer_state.point, controller._game.outer_set.center)


def jitted_jax() -> Call:
    system, course = _system_and_course()

    @jax.jit
    def rollout(course: NominalPlan) -> Array:
        steps = jnp.arange(system.problem.horizon)
        return jax.lax.scan(partial(_step, system, course), _start(system.problem), steps)[1]

    return float64(lambda: rollout(course))


def eager_jax() -> Call:
    system, course = _system_and_course()

    def rollout() -> np.ndarray:
        carry, actions = _start(system.problem), []
        for t in range(system.problem.horizon):
            carry, u = _step(system, course, carry, t)
            actions.append(u)
        return np.array(actions)

    return float64(rollout)


CASES = [
    Contest("GPC rollout, beside a jitted loop", Side(ours), Side(jitted_jax), tolerance=1e-7),
    Contest("GPC rollout, beside an eager loop", Side(ours), Side(eager_jax), tolerance=1e-7),
]
