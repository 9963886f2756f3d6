"""A cart moves 0.8 m with its pole up. The plant is Gymnasium's InvertedPendulum-v5, in MuJoCo."""

import gymnasium
import jax.numpy as jnp
import mujoco
import numpy as np

import nestedoco_control as nc
from benchmarks.field.case import Case, Plant, Target, squared
from benchmarks.field.oracle import within_constraints
from nestedoco.support.types import Array

CART, BOB, HEIGHT, GEAR, GRAVITY = 10.0, 4.0, 0.5, 100, 9.81  # kg, kg, m, N, m/s²
TILT, RAIL = 0.2, 0.99  # rad, m: beyond either the trial is lost


def _model(x: Array, u: Array, time: Array) -> Array:
    """A point mass on a light rod, without damping."""
    sine, cosine = jnp.sin(x[1]), jnp.cos(x[1])
    cart = (GEAR * u[0] + BOB * sine * (HEIGHT * x[3] ** 2 - GRAVITY * cosine)) / (CART + BOB * sine**2)
    return jnp.r_[x[2:], cart, (GRAVITY * sine - cart * cosine) / HEIGHT]


def _residual(x: Array, u: Array, t: Array) -> Array:
    return jnp.r_[x[0] - 0.8, 2 * x[1], 0.1 * x[2:], 0.3 * u]


def _constraints(x: Array, u: Array, t: Array) -> Array:
    return jnp.array([x[1] - TILT, -x[1] - TILT, x[0] - RAIL])


def _has_crashed(state: np.ndarray) -> bool:
    return bool(abs(state[0]) > RAIL or abs(state[1]) > TILT)


def cart_pole() -> Case:
    env = gymnasium.make("InvertedPendulum-v5").unwrapped

    def step(state: np.ndarray, action: np.ndarray) -> np.ndarray:
        mujoco.mj_resetData(env.model, env.data)  # or the solver's warm start would carry over
        env.set_state(state[:2], state[2:])
        env.do_simulation(action, env.frame_skip)
        return env.state_vector()

    plant = Plant(step, np.zeros(4), noise=np.repeat([2e-4, 2e-3], 2), lost=_has_crashed)
    model = nc.rk4(_model, env.dt)
    problem = nc.Problem(model, squared(_residual), plant.start, 75, [0.0], (-3, 3), constraints=_constraints)
    return Case(problem, plant, _residual, Target(1.03, 6, 12), within_constraints)
