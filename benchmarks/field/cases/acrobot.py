"""A two-link arm, driven only at the elbow, swings its forearm ever wider, until it folds past ±π.

The plant is Gymnasium's Acrobot-v1, with a continuous torque and a quarter of its step.
"""

import jax.numpy as jnp
import numpy as np
from gymnasium.envs.classic_control.acrobot import AcrobotEnv, rk4

import nestedoco_control as nc
from benchmarks.field.case import HELD_OUT_TARGET, Case, Plant, squared, wrapped
from benchmarks.field.oracle import gauss_newton
from nestedoco.support.types import Array

PERIOD, HORIZON, GRAVITY = 0.05, 120, 9.8


def _model(x: Array, u: Array, time: Array) -> Array:
    """A point mass of 1 kg ends each link of 1 m. The plant's links have theirs at the middle, and 1 kg m² each."""
    shoulder, elbow, first, second = x
    cos, sin, forearm = jnp.cos(elbow), jnp.sin(elbow), jnp.sin(shoulder + elbow)
    inertia = jnp.array([[3 + 2 * cos, 1 + cos], [1 + cos, 1]])
    coriolis = sin * jnp.array([-second * (2 * first + second), first**2])
    weight = GRAVITY * jnp.array([2 * jnp.sin(shoulder) + forearm, forearm])
    return jnp.r_[x[2:], jnp.linalg.solve(inertia, jnp.r_[0, u] - coriolis - weight)]


def _residual(x: Array, u: Array, t: Array) -> Array:
    reference = 4.5 * t / HORIZON * jnp.sin(3 * jnp.pi * t / HORIZON)
    return jnp.r_[3 * (x[1] - reference), 0.3 * x[0], 0.05 * u]


def acrobot() -> Case:
    env = AcrobotEnv()
    plant = Plant(
        lambda state, action: rk4(env._dsdt, np.r_[state, action], [0, PERIOD]),
        np.zeros(4),
        noise=np.repeat([1e-3, 1e-2], 2),
        converter=lambda reading: np.r_[wrapped(reading[:2]), reading[2:]],
    )
    model, cost = nc.rk4(_model, PERIOD), squared(_residual)
    problem = nc.Problem(model, cost, plant.start, HORIZON, [0.0], (-15, 15), angles=[0, 1])
    return Case(problem, plant, _residual, HELD_OUT_TARGET, gauss_newton)
