"""An exothermic stirred tank moves to its unstable operating point, and must not run away. The plant is PC-Gym's."""

import importlib.metadata
import runpy

import jax.numpy as jnp
import numpy as np
import scipy.integrate

import nestedoco_control as nc
from benchmarks.field.case import CONSTRAINED_TARGET, Case, Plant, squared
from benchmarks.field.oracle import within_constraints
from nestedoco.support.types import Array

PERIOD, HOTTEST, RUNAWAY = 0.05, 355.0, 400.0  # min, K, K


def _model(x: Array, u: Array, time: Array) -> Array:
    """The concentration and the temperature, given the coolant's. It reacts 15% too slowly, and cools 15% too well."""
    reaction = 0.85 * 7.2e10 * jnp.exp(-8750 / x[1]) * x[0]
    return jnp.array([1 - x[0] - reaction, 350 - x[1] + 209.2 * reaction + 1.15 * 2.092 * (u[0] - x[1])])


def _residual(x: Array, u: Array, t: Array) -> Array:
    return jnp.r_[10 * (x[0] - 0.5), 0.02 * (u - 300)]


def reactor() -> Case:
    # The package's own import would bring in a modelling toolbox that its equations do not need.
    equations = importlib.metadata.distribution("pcgym").locate_file("pcgym/model_classes.py")
    tank = runpy.run_path(str(equations))["cstr"](int_method="numpy")

    def step(state: np.ndarray, action: np.ndarray) -> np.ndarray:
        inputs = np.r_[action, tank.Ti, tank.Caf]
        return scipy.integrate.odeint(lambda x, time: tank(x, inputs), state, [0, PERIOD], rtol=1e-11, atol=1e-11)[-1]

    plant = Plant(step, np.array([0.877, 324.5]), noise=np.array([0.002, 0.1]), lost=lambda state: state[1] > RUNAWAY)
    problem = nc.Problem(
        nc.rk4(_model, PERIOD, substeps=2),
        squared(_residual),
        plant.start,
        80,
        [300.0],
        (250, 340),
        constraints=lambda x, u, t: x[1:] - HOTTEST,
    )
    return Case(problem, plant, _residual, CONSTRAINED_TARGET, lambda case: within_constraints(case, None, 1e-5))
