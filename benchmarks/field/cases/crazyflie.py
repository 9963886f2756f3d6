"""A quadrotor flies a figure of eight in wind, given the controller that it came with. The plant is RotorPy's."""

import jax
import jax.numpy as jnp
import numpy as np
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

import nestedoco_control as nc
from benchmarks.field.case import Case, Plant, Target, squared
from benchmarks.field.oracle import gauss_newton
from nestedoco.support.types import Array

PERIOD, STEPS, WIND, UP = 0.02, 200, np.array([1.0, -0.5, 0.0]), np.array([0.0, 0.0, 1.0])  # s, m/s
MASS, GRAVITY, MOST_THRUST = quad_params["mass"], 9.81, 0.143  # kg, m/s², N
HOVER = MASS * GRAVITY / 4
_DAMPING, _LEAD = 4, 9  # of the baseline's position loop, in 1/s; and the steps by which its attitude lags
_CRAFT = Multirotor(quad_params)
_MIXER, _INERTIA = _CRAFT.f_to_TM, np.diag(_CRAFT.inertia)


def _model(x: Array, u: Array, time: Array) -> Array:
    """A rigid body under four prompt thrusts, in still air. The quaternion's scalar comes last."""
    axis, scalar, spin, wrench = x[6:9], x[9], x[10:], _MIXER @ u
    body_up = UP + 2 * jnp.cross(axis, jnp.cross(axis, UP) + scalar * UP)
    turning = jnp.r_[scalar * spin + jnp.cross(axis, spin), -axis @ spin] / 2
    torque = wrench[1:] - jnp.cross(spin, _INERTIA * spin)
    return jnp.r_[x[3:6], wrench[0] / MASS * body_up - GRAVITY * UP, turning, torque / _INERTIA]


def _reference(t: Array) -> Array:
    phase = 2 * np.pi * t / STEPS - jnp.sin(2 * np.pi * t / STEPS)  # it starts and ends at rest
    return jnp.array([0.8 * jnp.sin(phase), 0.3 * jnp.sin(2 * phase), 0.0])


def _residual(x: Array, u: Array, t: Array) -> Array:
    return jnp.r_[10 * (x[:3] - _reference(t)), 2 * x[8], 0.03 * x[10:], 0.5 * (u / HOVER - 1)]


def _baseline(y: np.ndarray, t: int) -> np.ndarray:
    """A PD loop on the position, around one on the attitude."""
    wanted = 6 * (np.asarray(_reference(t)) - y[:3]) - _DAMPING * y[3:6] + GRAVITY * UP
    in_body = Rotation.from_quat(y[6:10]).inv().apply(wanted)
    error = np.cross(UP, in_body / np.linalg.norm(in_body)) - 2 * y[8] * y[9] * UP
    wrench = np.r_[MASS * in_body[2], _INERTIA * (90 * error - 16 * y[10:])]
    return np.linalg.solve(_MIXER, wrench).clip(0, MOST_THRUST)


def _speeds(thrusts: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(thrusts, 0) / quad_params["k_eta"])


def _step(state: np.ndarray, action: np.ndarray) -> np.ndarray:
    """One Runge-Kutta step of RotorPy's equations, whose state also holds the wind. Its own solver is far slower."""
    before, slopes = np.insert(state, 13, WIND), [np.zeros(20)]
    for share in 0, 0.5, 0.5, 1:
        slopes.append(_CRAFT._s_dot_fn(0, before + share * PERIOD * slopes[-1], _speeds(action)))
    after = np.delete(before + PERIOD * np.array([0, 1, 2, 2, 1]) @ slopes / 6, np.s_[13:16])
    after[6:10] /= np.linalg.norm(after[6:10])
    return after


def _oracle(case: Case) -> float:
    """From the baseline's own flight, Gauss-Newton crawls. So it starts from one with feedforward."""
    with jax.enable_x64(True):
        speeds = np.gradient(jax.vmap(_reference)(np.arange(STEPS + _LEAD)), PERIOD, axis=0)
    feedforward = speeds[:STEPS] + np.gradient(speeds, PERIOD, axis=0)[_LEAD:] / _DAMPING
    state, guess = case.plant.start, np.zeros((STEPS, 4))
    for t in range(STEPS):
        guess[t] = _baseline(np.r_[state[:3], state[3:6] - feedforward[t], state[6:13]], t)
        state = _step(state, guess[t])
    return gauss_newton(case, guess)


def crazyflie() -> Case:
    start = np.r_[np.zeros(9), 1, np.zeros(3), _speeds(np.full(4, HOVER))]
    plant = Plant(_step, start, sensors=lambda state: state[:13], lost=lambda state: np.abs(state[:3]).max() > 3)
    model, hover = nc.rk4(_model, PERIOD), np.full(4, HOVER)
    problem = nc.Problem(model, squared(_residual), start[:13], STEPS, hover, (0, MOST_THRUST), quaternions=[6])
    return Case(problem, plant, _residual, Target(1.05, 10, 12, spike=1), _oracle, _baseline)
