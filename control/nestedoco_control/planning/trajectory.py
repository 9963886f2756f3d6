"""Feedback policies, and their rollouts on a model."""

from typing import NamedTuple

import attrs
import jax
import jax.numpy as jnp

from nestedoco.numerics.linalg import matvec
from nestedoco.numerics.tracing import Node, compiled
from nestedoco.support.types import Array
from nestedoco_control.modelling.problem import Dynamics, Problem


@attrs.frozen(eq=False)
class Policy(Node):
    """The feedback law u_t = actions[t] − gains[t] (x − states[t]), to be clipped to the limits and rate limits.

    Attributes:
        states: (T, dx).
        actions: (T, du).
        gains: (T, du, dx).
    """

    states: Array
    actions: Array
    gains: Array

    def __call__(self, x: Array, t: Array) -> Array:
        return self.actions[t] - matvec(self.gains[t], x - self.states[t])


class Trajectory(NamedTuple):
    states: Array  # (T + 1, dx)
    actions: Array  # (T, du)
    cost: Array  # J


@attrs.frozen(eq=False)
class Disturbed(Node):
    """Dynamics with a known disturbance at each step."""

    dynamics: Dynamics
    disturbances: Array

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        return jnp.reshape(self.dynamics(x, u, t), x.shape) + jnp.asarray(self.disturbances)[t]


@attrs.frozen(eq=False)
class Remembering(Node):
    """A problem's dynamics, on its state followed by the last action."""

    problem: Problem

    def __call__(self, state: Array, u: Array, t: Array) -> Array:
        return jnp.concatenate([self.problem.advance(state[: self.problem.dx], u, t), u])


def open_loop(problem: Problem, actions: Array) -> Policy:
    T, dx, du = problem.horizon, problem.dx, problem.du
    return Policy(jnp.zeros((T, dx)), jnp.asarray(actions), jnp.zeros((T, du, dx)))


@compiled
def stage_costs(problem: Problem, states: Array, actions: Array) -> Array:
    return jax.vmap(problem.stage_cost)(states, actions, jnp.arange(problem.horizon))


@compiled
def constraint_values(problem: Problem, states: Array, actions: Array) -> Array:
    """Those of each step, (T, constraints). A last state, after the last action, is ignored."""
    return jax.vmap(problem.constraint_values)(states[: problem.horizon], actions, jnp.arange(problem.horizon))


@compiled
def mean_cost(problem: Problem, states: Array, actions: Array) -> Array:
    """J, or infinity if anything is not finite."""
    stages = stage_costs(problem, states[:-1], actions)
    total = (jnp.sum(stages) + problem.final_cost(states[-1])) / problem.horizon
    return jnp.where(jnp.isfinite(total) & jnp.isfinite(states).all() & jnp.isfinite(actions).all(), total, jnp.inf)


@compiled
def model_errors(problem: Problem, states: Array, actions: Array) -> Array:
    """Each next state, less the model's, (T, dx)."""
    return states[1:] - jax.vmap(problem.advance)(states[:-1], actions, jnp.arange(problem.horizon))


@compiled
def rollout(problem: Problem, policy: Policy) -> Trajectory:
    """Follow a policy on the problem's model, within the limits and the rate limits."""

    def step(carry: tuple[Array, Array], inputs: tuple[Policy, Array]) -> tuple[tuple, tuple[Array, Array]]:
        (x, last), (now, t) = carry, inputs
        u = problem.clip(now.actions - matvec(now.gains, x - now.states), t, last)
        return (problem.advance(x, u, t), None if last is None else u), (x, u)

    start = jnp.asarray(problem.x0), None if problem.rate_limits is None else jnp.zeros(problem.du)
    (end, _), (states, actions) = jax.lax.scan(step, start, (policy, jnp.arange(problem.horizon)))
    states = jnp.concatenate([states, end[None]])
    return Trajectory(states, actions, mean_cost(problem, states, actions))
