"""The double integrator under three disturbances."""

import jax.numpy as jnp
import numpy as np

from nestedoco.support.checks import InputError
from nestedoco.support.types import Array
from nestedoco_control.linear.problem import LinearProblem
from nestedoco_control.modelling.costs import QuadraticCost
from nestedoco_control.modelling.problem import Problem

A = np.array([[1.0, 1.0], [0.0, 1.0]])
B = np.array([[0.0], [1.0]])
HORIZON = 200
DISTURBANCES = ("constant", "ramp", "sinusoid")


def problem() -> LinearProblem:
    """x' = A x + B u + w from rest, with the cost ‖x‖² + u²."""
    return LinearProblem(A, B, QuadraticCost(np.eye(2), 1), HORIZON)


def disturbances(kind: str, trials: int = 30, seed: int = 0) -> np.ndarray:
    """w, (trials, T, 2), the same in both components and at most 0.5.

    It is "constant", a "ramp" from trial to trial, or a "sinusoid" of period 25 with a new phase each trial.
    """
    if not isinstance(kind, str) or kind not in DISTURBANCES:
        raise InputError(f"the disturbance must be one of {', '.join(DISTURBANCES)}, not {kind!r}")
    if kind == "constant":
        levels = np.ones((trials, 1))
    elif kind == "ramp":
        levels = np.linspace(0, 1, trials)[:, None]
    else:
        phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (trials, 1))
        levels = np.sin(2 * np.pi * np.arange(HORIZON) / 25 + phases)
    return 0.5 * levels[..., None] * np.ones((HORIZON, 2))


def dynamics(x: Array, u: Array, t: Array) -> Array:
    return jnp.stack([x[0] + x[1], x[1] + u[0]])


def general_problem() -> Problem:
    """The same task, for the methods that do not know it to be linear."""
    return Problem(dynamics, QuadraticCost(np.eye(2), 1), [0, 0], HORIZON)
