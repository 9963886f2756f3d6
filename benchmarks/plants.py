"""More plants for the adaptive method, each with a mismatch of its own."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import nestedoco_control as nc
from nestedoco.support.types import Array
from nestedoco_control.experiments.systems import quadrotor, reacher
from nestedoco_control.modelling.problem import Dynamics


class Case(NamedTuple):
    """A problem and its real plant, whose state may go on past the measured one."""

    problem: nc.Problem
    dynamics: Dynamics
    hidden: tuple[float, ...] = ()  # where the unmeasured states start


def _lagging(problem: nc.Problem, dynamics: Dynamics, kept: float, delayed: bool = False) -> Case:
    def lagged(x: Array, u: Array, t: Array) -> Array:
        state, held = x[: problem.dx], x[problem.dx :]
        moved = kept * held + (1 - kept) * u
        return jnp.concatenate([dynamics(state, held if delayed else moved, t), moved])

    return Case(problem, lagged, tuple(problem.u_init[0]))


def _pendulum(mass: float = 1.0, viscous: float = 0.0, dry: float = 0.0) -> Dynamics:
    def rate(x: Array, u: Array, time: Array) -> Array:
        torque = u[0] - viscous * x[1] - dry * jnp.tanh(x[1] / 0.3)
        return jnp.array([x[1], torque / mass - 9.81 * jnp.sin(x[0])])

    return nc.rk4(rate, 0.05)


def _swing_up() -> nc.Problem:
    return nc.Problem(_pendulum(), nc.QuadraticCost(np.diag([1, 0.1]), 0.02, [np.pi, 0]), [0, 0], 80, limits=(-14, 14))


def _cart_pole(cart: float = 1.0, bob: float = 0.2, length: float = 0.5, drag: float = 0.0) -> Dynamics:
    def rate(x: Array, u: Array, time: Array) -> Array:
        sine, cosine = jnp.sin(x[1]), jnp.cos(x[1])
        push = (u[0] - drag * x[2] + bob * sine * (length * x[3] ** 2 - 9.81 * cosine)) / (cart + bob * sine**2)
        return jnp.array([x[2], x[3], push, (9.81 * sine - push * cosine) / length])

    return nc.rk4(rate, 0.04)


def _balance() -> nc.Problem:
    return nc.Problem(_cart_pole(), nc.QuadraticCost(np.diag([2, 5, 0.1, 0.1]), 0.02), [-1.5, 0.3, 0, 0], 100)


def _car(steering: float = 1.0, slip: float = 0.0, drag: float = 0.0) -> Dynamics:
    def rate(x: Array, u: Array, time: Array) -> Array:
        course = x[2] - slip * x[3] * u[1]
        turn = x[3] * jnp.tan(steering * u[1])
        return jnp.array([x[3] * jnp.cos(course), x[3] * jnp.sin(course), turn, u[0] - drag * x[3] * jnp.abs(x[3])])

    return nc.euler(rate, 0.1)


def _slalom() -> nc.Problem:
    along = 0.2 * np.arange(80)
    track = np.stack([along, np.sin(0.7 * along), 0 * along, 0 * along], axis=1)
    cost = nc.QuadraticCost(np.diag([5, 5, 0, 0]), np.diag([0.2, 1]), track)
    return nc.Problem(_car(), cost, [0, 0, 0.5, 2], 80, limits=([-3, -0.7], [3, 0.7]))


def _stage(gain: float = 1.0, cogging: float = 0.0, stiffening: float = 0.0) -> Dynamics:
    def rate(x: Array, u: Array, time: Array) -> Array:
        force = gain * u[0] - 4 * x[0] - stiffening * x[0] ** 3 + cogging * jnp.sin(9 * x[0])
        return jnp.array([x[1], force - 0.4 * x[1]])

    return nc.rk4(rate, 0.04)


def _scan() -> nc.Problem:
    path = np.stack([1 - np.cos(np.linspace(0, 3 * np.pi, 150)), np.zeros(150)], axis=1)
    return nc.Problem(_stage(), nc.QuadraticCost(np.diag([100, 0]), 0.005, path), [0, 0], 150)


def _tanks(outlet: float = 0.3, leak: float = 0.0) -> Dynamics:
    def rate(x: Array, u: Array, time: Array) -> Array:
        flow = jnp.sqrt(jnp.maximum(x, 1e-3))
        return jnp.array([u[0] - (0.3 + leak) * flow[0], 0.3 * flow[0] - outlet * flow[1]])

    return nc.rk4(rate, 0.5)


def _fill() -> nc.Problem:
    cost = nc.QuadraticCost(np.diag([0, 10]), 1, [0, 1.5])
    return nc.Problem(_tanks(), cost, [0.3, 0.3], 60, u_init=[0.3], limits=(0, 0.9))


def _chain(masses: Array = 1.0, stiffness: float = 5.0) -> Dynamics:
    def rate(x: Array, u: Array, time: Array) -> Array:
        forces = stiffness * jnp.diff(jnp.concatenate([jnp.zeros(1), x[:5], x[4:5]]), 2) - 0.1 * x[5:]
        return jnp.concatenate([x[5:], forces.at[0].add(u[0]).at[4].add(u[1]) / masses])

    return nc.rk4(rate, 0.1)


def _calm() -> nc.Problem:
    return nc.Problem(_chain(), nc.QuadraticCost(np.eye(10), 0.1 * np.eye(2)), [1, -1, 0.5, 0, 1, *[0] * 5], 80)


_QUADROTOR, _ARM = quadrotor.Quadrotor(), reacher.Reacher()


def _draggy(x: Array, u: Array, t: Array) -> Array:
    speed = jnp.sqrt(x[3] ** 2 + x[4] ** 2 + 1e-4)
    return _QUADROTOR(x, u * jnp.array([0.8, 0.9]), t).at[3:5].add(-0.1 * speed * x[3:5])


def _payload(x: Array, u: Array, t: Array) -> Array:
    return _QUADROTOR(x, u * jnp.where(t < 40, 1.0, 0.7), t)


def _rubbing(x: Array, u: Array, t: Array) -> Array:
    return _ARM(x, 0.6 * u - 0.8 * x[2:4] - 0.1 * jnp.tanh(x[2:4] / 0.05), t)


CASES: dict[str, Callable[[], Case]] = {
    "quadrotor: drag, uneven weak rotors": lambda: Case(quadrotor.problem(), _draggy),
    "quadrotor: lagging rotors, wind": lambda: _lagging(quadrotor.problem(), quadrotor.Quadrotor(0.1), 0.5),
    "quadrotor: payload from step 40": lambda: Case(quadrotor.problem(), _payload),
    "pendulum: heavy, dry friction": lambda: Case(_swing_up(), _pendulum(1.4, 0.3, 0.8)),
    "cart-pole: wrong masses": lambda: Case(_balance(), _cart_pole(1.5, 0.4, 0.7, 0.5)),
    "reacher: weak motors, friction": lambda: Case(reacher.problem(), _rubbing),
    "stage: saturating drive": lambda: Case(_scan(), lambda x, u, t: _stage()(x, 7 * jnp.tanh(u / 7), t)),
    "stage: lagging drive": lambda: _lagging(_scan(), _stage(0.8), 0.8),
    "stage: reversed drive": lambda: Case(_scan(), _stage(-1.0)),
    "car: understeer, slip, drag": lambda: Case(_slalom(), _car(0.7, 0.15, 0.2)),
    "car: one step of delay": lambda: _lagging(_slalom(), _car(0.85), 0.0, delayed=True),
    "stage: cogging, stiffening spring": lambda: Case(_scan(), _stage(1.2, 2.0, 1.0)),
    "tanks: leak, wide outlet": lambda: Case(_fill(), _tanks(0.4, 0.1)),
    "five masses: wrong masses and springs": lambda: Case(_calm(), _chain(np.array([0.6, 1.5, 1, 2, 0.7]), 8.0)),
    "cart-pole: lagging motor": lambda: _lagging(_balance(), _cart_pole(1.2), 0.6),
    "pendulum: dead zone": lambda: Case(_swing_up(), lambda x, u, t: _pendulum()(x, u - jnp.clip(u, -2, 2), t)),
}
