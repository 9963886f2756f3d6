"""A pendulum swings up with too little torque to lift itself. The plant is Gymnasium's Pendulum-v1."""

import jax.numpy as jnp
import numpy as np
from gymnasium.envs.classic_control import PendulumEnv

import nestedoco_control as nc
from benchmarks.field.case import Case, Plant, Target, squared, wrapped
from benchmarks.field.oracle import gauss_newton
from nestedoco.support.types import Array

MODEL_MASS = 0.7  # kg, where the plant has 1


def _model(x: Array, u: Array, time: Array) -> Array:
    angle, speed = x
    return jnp.array([speed, 15 * jnp.sin(angle) + 3 * u[0] / MODEL_MASS])


def _residual(x: Array, u: Array, t: Array) -> Array:
    angle, speed = x
    return jnp.r_[1 - jnp.cos(angle), jnp.sin(angle), 0.2 * speed, 0.1 * u]


def _oracle(case: Case) -> float:
    """J has many local minima. Dynamic programming on a grid puts the least near this: out, back, and a catch."""
    state, guess = case.plant.start, np.zeros((case.problem.horizon, 1))
    for t, action in enumerate(guess):
        action[0] = 2 if t < 17 else -2 if t < 41 else np.clip(-10 * wrapped(state[0]) - 2 * state[1], -2, 2)
        state = case.plant.step(state, action)
    return gauss_newton(case, guess)


def pendulum() -> Case:
    env = PendulumEnv()

    def step(state: np.ndarray, action: np.ndarray) -> np.ndarray:
        env.state = state
        env.step(action)
        return env.state

    plant = Plant(step, np.array([3.0, 0.0]), converter=lambda reading: np.r_[wrapped(reading[0]), reading[1]])
    problem = nc.Problem(nc.rk4(_model, env.dt), squared(_residual), plant.start, 100, [0.5], (-2, 2), angles=[0])
    return Case(problem, plant, _residual, Target(1.25, 4, 20), _oracle)
