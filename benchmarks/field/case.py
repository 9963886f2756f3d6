"""What a case is made of: a true plant, a task on a rough model of it, and a target."""

from collections.abc import Callable
from typing import Any

import attrs
import jax
import jax.numpy as jnp
import numpy as np

import nestedoco_control as nc
from nestedoco.support.types import Array

Residual = Callable[[Array, Array, Array], Array]
"""r(x, u, t) in `jax.numpy`, whose squared norm is the stage cost."""


def squared(residual: Residual) -> Callable[[Array, Array, Array], Array]:
    return lambda x, u, t: jnp.sum(residual(x, u, t) ** 2)


def wrapped(angle: Any) -> Any:
    return np.arctan2(np.sin(angle), np.cos(angle))


@attrs.frozen(eq=False)
class Plant:
    """The truth, which the learner meets only through a `Machine`.

    Attributes:
        step: The next state, from a state and an action.
        start: The first state. It begins with the model's states; any that the model lacks follow.
        sensors: What is read in a state, before noise.
        noise: The standard deviation of each reading's Gaussian noise.
        converter: What becomes of a noisy reading on its way to the controller: rounding, or wrapping.
        lost: Whether a state ends the trial as a failure.
    """

    step: Callable[[np.ndarray, np.ndarray], np.ndarray]
    start: np.ndarray
    sensors: Callable[[np.ndarray], np.ndarray] = np.copy
    noise: float | np.ndarray = 0.0
    converter: Callable[[np.ndarray], np.ndarray] = np.copy
    lost: Callable[[np.ndarray], bool] = lambda state: False


@attrs.frozen
class Target:
    """On every seed, J is at most `ratio` times the oracle's from trial `first` to trial `last`, counted from 1.

    If `spike` is given, no trial may cost more than that many times the first.
    """

    ratio: float
    first: int
    last: int
    spike: float | None = None

    def window(self, ratios: np.ndarray) -> np.ndarray:
        """The target's trials, out of (seeds, trials) ratios to the oracle's J."""
        return ratios[:, self.first - 1 : self.last]

    def is_missed(self, ratios: np.ndarray) -> bool:
        spiked = self.spike is not None and (ratios > self.spike * ratios[:, :1]).any()
        return bool(spiked or not (self.window(ratios) <= self.ratio).all())

    def __str__(self) -> str:
        spike = f"; none above {self.spike:g}× the first" if self.spike else ""
        return f"≤ {self.ratio:.2f} in trials {self.first}–{self.last}{spike}"


HELD_OUT_TARGET = Target(1.10, 8, 16)
"""The ball screw's, fixed before the learner met any held-out plant."""

CONSTRAINED_TARGET = Target(1.10, 12, 12)


@attrs.frozen(eq=False)
class Case:
    """A task on a plant.

    Attributes:
        problem: All that the learner is told.
        plant: The true plant and its sensors.
        residual: That of the problem's stage cost.
        target: What the learner should reach.
        oracle: Computes the least J of the case on the true plant, with no sensor noise.
        baseline: The controller that the machine already has, if any.
    """

    problem: nc.Problem
    plant: Plant
    residual: Residual
    target: Target
    oracle: Callable[["Case"], float]
    baseline: Callable[[np.ndarray, int], np.ndarray] | None = None

    def cost(self, states: np.ndarray, actions: np.ndarray) -> float:
        """J, from the plant's true state before each action. It is infinite for a trial that ended early."""
        steps = np.arange(self.problem.horizon)
        if len(actions) < len(steps):
            return np.inf
        with jax.enable_x64(True):
            residuals = jax.vmap(self.residual)(states[:, : self.problem.dx], actions, steps)
        return float(np.sum(np.square(residuals)) / len(steps))

    def violation(self, states: np.ndarray, actions: np.ndarray) -> float:
        """The largest constraint value, from the plant's true state before each action."""
        with jax.enable_x64(True):
            at = states[:, : self.problem.dx], actions, np.arange(len(actions))
            return float(np.max(jax.vmap(self.problem.constraint_values)(*at), initial=-np.inf))
