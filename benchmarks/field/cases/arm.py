"""An arm reaches round a post, at a limited speed. The plant is Gymnasium's Reacher-v5, in MuJoCo."""

import gymnasium
import jax.numpy as jnp
import numpy as np

import nestedoco_control as nc
from benchmarks.field.case import CONSTRAINED_TARGET, Case, Plant, squared
from benchmarks.field.oracle import within_constraints
from nestedoco.support.types import Array

LINKS, GOAL = np.array([0.1, 0.11]), np.array([-0.05, 0.16])  # m
POST, RADIUS, FASTEST = np.array([0.1, 0.16]), 0.04, 3.0  # m, m, rad/s
MODEL_GAIN = 280.0  # rad/s² for an action of 1, where the plant has about 200


def _tip(x: Array) -> Array:
    headings = jnp.cumsum(x[:2])
    return jnp.stack([jnp.cos(headings), jnp.sin(headings)]) @ LINKS


def _residual(x: Array, u: Array, t: Array) -> Array:
    return jnp.r_[10 * (_tip(x) - GOAL), 3 * u]


def _constraints(x: Array, u: Array, t: Array) -> Array:
    return jnp.r_[RADIUS - jnp.linalg.norm(_tip(x) - POST), x[2:] - FASTEST, -x[2:] - FASTEST]


def _oracle(case: Case) -> float:
    """The better of the two ways round the post: with the elbow bent further, or stretched."""
    pushes = (np.arange(case.problem.horizon) < 10)[:, None] * 0.03
    return min(within_constraints(case, pushes * [1, elbow]) for elbow in (3, -1))


def arm() -> Case:
    env = gymnasium.make("Reacher-v5").unwrapped

    def step(state: np.ndarray, action: np.ndarray) -> np.ndarray:
        env.set_state(np.r_[state[:2], GOAL], np.r_[state[2:], 0, 0])
        env.do_simulation(action, env.frame_skip)
        return np.r_[env.data.qpos[:2], env.data.qvel[:2]]

    plant = Plant(step, np.array([-0.3, 0.8, 0, 0]), noise=np.repeat([1e-3, 1e-2], 2))
    model = nc.rk4(lambda x, u, time: jnp.r_[x[2:], MODEL_GAIN * u], env.dt)  # two free joints, without damping
    problem = nc.Problem(model, squared(_residual), plant.start, 60, np.zeros(2), (-1, 1), constraints=_constraints)
    return Case(problem, plant, _residual, CONSTRAINED_TARGET, _oracle)
