"""The textbook double integrator, with each action applied two steps late. The model has no delay."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

import nestedoco_control as nc
from benchmarks.field.case import Case, Plant, Target, squared
from benchmarks.field.oracle import riccati
from nestedoco.support.types import Array

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0], [0.1]])
Q, R = np.diag([10, 0.1]), np.array([[0.1]])
DELAY, HORIZON = 2, 40


def _residual(x: Array, u: Array, t: Array) -> Array:
    return jnp.r_[np.sqrt(Q) @ x, np.sqrt(R) @ u]


def delay() -> Case:
    # The plant's state ends with the queue of actions, oldest first.
    late_A = np.block([[A, B @ np.eye(1, DELAY)], [np.zeros((DELAY, 2)), np.eye(DELAY, k=1)]])
    late_B, start = np.eye(2 + DELAY)[:, -1:], np.eye(2 + DELAY)[0]

    def oracle(case: Case) -> float:
        """LQR is optimal, as its actions stay well inside the limits."""
        return riccati(late_A, late_B, block_diag(Q, np.zeros((DELAY, DELAY))), R, start, HORIZON)

    plant = Plant(lambda state, action: late_A @ state + late_B @ action, start, sensors=lambda state: state[:2])
    problem = nc.Problem(nc.LinearModel(A, B), squared(_residual), start[:2], HORIZON, limits=(-20, 20))
    return Case(problem, plant, _residual, Target(1.02, 5, 20, spike=1.5), oracle)
