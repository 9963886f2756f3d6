"""A ball screw moves 20 mm out and back twice, with only an encoder.

The plant is the identified model of the EMPS benchmark (Electro-Mechanical Positioning System).
"""

import math

import jax.numpy as jnp
import numpy as np

import nestedoco_control as nc
from benchmarks.field.case import Case, Plant, Target, squared
from benchmarks.field.oracle import gauss_newton
from nestedoco.support.types import Array

PERIOD, SUBSTEPS, HORIZON = 0.004, 8, 500
MASS, DRIVE = 95.1089, 35.15065  # kg, N/V
VISCOUS, COULOMB, OFFSET = 203.5034, 20.3935, -3.1648  # N s/m, N, N


def _friction(speed: float) -> float:
    return VISCOUS * speed + COULOMB * math.tanh(speed / 2e-4) + OFFSET


def _step(state: np.ndarray, action: np.ndarray) -> np.ndarray:
    (position, speed), force, h = state.tolist(), DRIVE * action.item(), PERIOD / SUBSTEPS
    for _ in range(SUBSTEPS):
        speed += h * (force - _friction(speed)) / MASS
        position += h * speed
    return np.array([position, speed])


def _model(x: Array, u: Array, time: Array) -> Array:
    """A free mass of 80 kg."""
    return jnp.r_[x[1], 35 * u / 80]


def _residual(x: Array, u: Array, t: Array) -> Array:
    reference = 0.02 * jnp.sin(2 * jnp.pi * t / HORIZON) ** 4
    return jnp.r_[1e4 * (x[0] - reference), 0.1 * u]


def ball_screw() -> Case:
    plant = Plant(_step, np.zeros(2), sensors=lambda state: state[:1], noise=5e-8)
    model, cost = nc.rk4(_model, PERIOD), squared(_residual)
    problem = nc.Problem(model, cost, plant.start, HORIZON, [0.0], (-10, 10), measure=lambda x, t: x[:1])
    # Friction reverses within 0.2 mm/s, so the differences must be fine.
    return Case(problem, plant, _residual, Target(1.10, 8, 16), lambda case: gauss_newton(case, difference=1e-9))
