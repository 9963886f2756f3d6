"""A weak car rocks out of a valley and holds near the hilltop. The plant is Gymnasium's MountainCarContinuous-v0."""

import jax.numpy as jnp
import numpy as np
from gymnasium.envs.classic_control import Continuous_MountainCarEnv

import nestedoco_control as nc
from benchmarks.field.case import HELD_OUT_TARGET, Case, Plant, squared
from benchmarks.field.oracle import gauss_newton
from nestedoco.support.types import Array

POWER, SLOPE = 1.3 * 0.0015, 0.8 * 0.0025  # the model's, as multiples of the plant's
GOAL, HORIZON = 0.45, 150  # Gymnasium's flag; the summit is at π/6
STOPS = -1.2, 0.6


def _model(x: Array, u: Array, t: Array) -> Array:
    """It also lacks the end stops and the speed limit."""
    speed = x[1] + POWER * u[0] - SLOPE * jnp.cos(3 * x[0])
    return jnp.array([x[0] + speed, speed])


def _residual(x: Array, u: Array, t: Array) -> Array:
    """Position counts only in the last third, so the car is free to back away first."""
    return jnp.r_[10 * (t >= 2 * HORIZON // 3) * (x[0] - GOAL), u]


def _stops(x: Array, u: Array, t: Array) -> Array:
    return jnp.array([STOPS[0] - x[0], x[0] - STOPS[1]])


def mountain_car(stops_stated: bool) -> Case:
    """The optimum is clear of the end stops, so stating them as constraints does not move it."""
    env = Continuous_MountainCarEnv()

    def step(state: np.ndarray, action: np.ndarray) -> np.ndarray:
        env.state = state
        return env.step(action)[0].astype(float)

    plant = Plant(step, np.array([-0.5, 0.0]), sensors=lambda state: state[:1], noise=1e-3)
    # The first guess rocks the car at about its natural period: forwards, back, and forwards again.
    rocking = np.cos(2 * np.pi * np.arange(HORIZON)[:, None] / 80) * (np.arange(HORIZON)[:, None] < 100)
    problem = nc.Problem(_model, squared(_residual), plant.start, HORIZON, rocking, (-1, 1), measure=lambda x, t: x[:1])
    problem = problem.replace(constraints=_stops) if stops_stated else problem
    # The plant rounds its state to single precision, which would swamp smaller differences.
    return Case(problem, plant, _residual, HELD_OUT_TARGET, lambda case: gauss_newton(case, difference=1e-3))
