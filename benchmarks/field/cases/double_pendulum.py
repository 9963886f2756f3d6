"""A cart moves 0.5 m while it balances two poles. The plant is Gymnasium's InvertedDoublePendulum-v5, in MuJoCo."""

import gymnasium
import jax.numpy as jnp
import numpy as np

import nestedoco_control as nc
from benchmarks.field.case import HELD_OUT_TARGET, Case, Plant, squared
from benchmarks.field.oracle import gauss_newton
from nestedoco.support.types import Array

LENGTH, GEAR, GRAVITY = 0.6, 500, 9.81  # m, N, m/s²
CART, POLE = 8.5, 3.5  # kg in the model, where the plant has 10.5 and 4.2

# For uniform rods: the poles' first and second moments of mass about the joints.
_FIRST = POLE * LENGTH * np.array([3 / 2, 1 / 2])
_SECOND = POLE * LENGTH**2 * np.array([[4 / 3, 1 / 2], [1 / 2, 1 / 3]])


def _model(x: Array, u: Array, time: Array) -> Array:
    """Uniform rods, with no damping. The state has joint angles; Lagrange's equations are simpler in the tilts."""
    tilt, spin = jnp.cumsum(x[1:3]), jnp.cumsum(x[4:])
    between, coupling = tilt[:, None] - tilt, _FIRST * jnp.cos(tilt)
    inertia = jnp.block([[CART + 2 * POLE, coupling], [coupling[:, None], _SECOND * jnp.cos(between)]])
    force = GEAR * u + _FIRST * jnp.sin(tilt) @ spin**2
    torques = GRAVITY * _FIRST * jnp.sin(tilt) - _SECOND * jnp.sin(between) @ spin**2
    cart, lower, upper = jnp.linalg.solve(inertia, jnp.r_[force, torques])
    return jnp.r_[x[3:], cart, lower, upper - lower]


def _residual(x: Array, u: Array, t: Array) -> Array:
    progress = jnp.clip((t - 15) / 20, 0, 1)  # the wait gives the poles time to lean
    reference = 0.25 * (1 - jnp.cos(jnp.pi * progress))
    return jnp.r_[3 * (x[0] - reference), x[1:3], 0.1 * x[3:], 3 * u]


def _has_fallen(state: np.ndarray) -> bool:
    """Gymnasium's own test: the tip is no more than 1 m high."""
    return bool(LENGTH * np.cos(np.cumsum(state[1:3])).sum() <= 1)


def double_pendulum() -> Case:
    env = gymnasium.make("InvertedDoublePendulum-v5").unwrapped

    def step(state: np.ndarray, action: np.ndarray) -> np.ndarray:
        env.set_state(state[:3], state[3:])
        env.do_simulation(action, env.frame_skip)
        return env.state_vector()

    plant = Plant(step, np.zeros(6), noise=np.repeat([1e-4, 1e-3], 3), lost=_has_fallen)
    problem = nc.Problem(nc.rk4(_model, env.dt), squared(_residual), plant.start, 80, [0.0], (-1, 1))
    return Case(problem, plant, _residual, HELD_OUT_TARGET, gauss_newton)
