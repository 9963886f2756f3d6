"""Two heaters follow a temperature profile. The plant is `TCLabModel`, from the TCLab project's `tclab` package."""

import contextlib
import io

import jax.numpy as jnp
import numpy as np
import tclab

import nestedoco_control as nc
from benchmarks.field.case import Case, Plant, Target, squared
from benchmarks.field.oracle import gauss_newton
from nestedoco.support.types import Array

PERIOD, AMBIENT, RESOLUTION = 10.0, 21.0, 0.3223  # s, °C, K


def _model(x: Array, u: Array, time: Array) -> Array:
    """Two separate first-order lags: no heat is stored in a heater, and none passes between them."""
    return (AMBIENT + jnp.array([0.7, 0.4]) * u - x) / 180


def _residual(x: Array, u: Array, t: Array) -> Array:
    first = jnp.interp(t, jnp.array([5.0, 30, 55, 70]), jnp.array([AMBIENT, 50, 50, 40]))
    second = jnp.interp(t, jnp.array([15.0, 40]), jnp.array([AMBIENT, 37]))
    return jnp.r_[x[0] - first, x[1] - second, 0.01 * u]


def heaters(centred: bool = True) -> Case:
    """The board's converter rounds down. If `centred`, half a step is added to take out that bias."""
    with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner
        lab = tclab.TCLabModel(synced=False)

    def step(state: np.ndarray, action: np.ndarray) -> np.ndarray:
        # The simulator has no public way to set its state, or to read it without noise.
        lab._T1, lab._T2, lab._H1, lab._H2 = state.tolist()
        lab.U1, lab.U2 = action.tolist()
        lab.tlast = 0
        lab.update(PERIOD)
        return np.array([lab._T1, lab._T2, lab._H1, lab._H2])

    def converter(reading: np.ndarray) -> np.ndarray:
        return np.array(list(map(lab.quantize, reading))) + (RESOLUTION / 2 if centred else 0)

    plant = Plant(step, np.full(4, AMBIENT), sensors=lambda state: state[:2], noise=0.043, converter=converter)
    problem = nc.Problem(nc.rk4(_model, PERIOD), squared(_residual), plant.start[:2], 90, np.zeros(2), (0, 100))
    return Case(problem, plant, _residual, Target(1.02, 3, 20), gauss_newton)
