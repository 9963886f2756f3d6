"""What a controller can be run against."""

from typing import Any, Protocol

import attrs
import numpy as np

from nestedoco.checks import InputError, count, real_array
from nestedoco_control.costs import takes
from nestedoco_control.problem import Dynamics, Problem


class Machine(Protocol):
    """A plant that keeps its own state."""

    def reset(self) -> Any:
        """Go back to the start, and return the measured state; or None for the problem's x0."""

    def step(self, action: np.ndarray) -> Any:
        """Apply an action, and return the measured state; or None to end the trial early."""


def _as_deviation(value: Any, field: Any) -> np.ndarray:
    if ((deviation := real_array(value, field.name)) < 0).any():
        raise InputError(f"{field.name} is a standard deviation, so it cannot be negative")
    return deviation


_DEVIATION: Any = attrs.Converter(_as_deviation, takes_field=True)


@attrs.frozen(eq=False)
class Simulator:
    """A plant in `jax.numpy`, whose whole trials are compiled. The learners still see only its measured states.

    Args:
        dynamics: A pure function g(x, u, t) → the next state.
        disturbances: Added to the next state, (trials, T, dx).
        process_noise: The deviation of Gaussian noise added to the next state; a number or (dx,).
        sensor_noise: Likewise for each measurement. Costs are those of the measured states.
        seed: The noise of a trial depends on this and on the trial's number alone.
    """

    dynamics: Dynamics
    disturbances: Any = attrs.field(default=None, kw_only=True)
    process_noise: Any = attrs.field(default=0.0, converter=_DEVIATION, kw_only=True)
    sensor_noise: Any = attrs.field(default=0.0, converter=_DEVIATION, kw_only=True)
    seed: int = attrs.field(default=0, kw_only=True)

    def check(self, problem: Problem, trials: int) -> None:
        attrs.evolve(problem, model=self.dynamics)
        for name in "process_noise", "sensor_noise":
            if (shape := getattr(self, name).shape) not in ((), (problem.dx,)):
                raise InputError(f"{name} has shape {shape}, but needs one number or ({problem.dx},)")
        if self.disturbances is not None:
            shape = real_array(self.disturbances, "disturbances").shape
            if shape[1:] != (problem.horizon, problem.dx) or shape[0] < trials:
                raise InputError(f"disturbances has shape {shape}, but needs {(trials, problem.horizon, problem.dx)}")

    def draw(self, problem: Problem, trial: int) -> tuple[np.ndarray, np.ndarray]:
        """What is added to each next state, and to each of the T + 1 measurements."""
        rng = np.random.default_rng([count(self.seed, "seed", least=0), trial])
        pushes = self.process_noise * rng.normal(size=(problem.horizon, problem.dx))
        if self.disturbances is not None:
            pushes += np.asarray(self.disturbances[trial], float)
        return pushes, self.sensor_noise * rng.normal(size=(problem.horizon + 1, problem.dx))


class _Stepped:
    """A function g(x, u, t) as a machine. It is never traced: it may draw noise, count calls or move a motor."""

    def __init__(self, dynamics: Any, start: np.ndarray) -> None:
        self._dynamics, self._start = dynamics, start

    def reset(self) -> np.ndarray:
        self._state, self._t = np.array(self._start), 0
        return self._state

    def step(self, action: np.ndarray) -> Any:
        after = self._dynamics(self._state.copy(), action, self._t)
        if after is None:
            raise InputError("the plant returned None, not its next state")
        self._state, self._t = np.ravel(np.array(after, float)), self._t + 1
        return self._state


def as_machine(plant: Any, problem: Problem) -> Machine:
    if hasattr(plant, "reset") and hasattr(plant, "step"):
        return plant
    if callable(plant) and takes(plant, 3):
        return _Stepped(plant, problem.x0)
    raise InputError(f"the plant must be a function g(x, u, t), or have reset() and step(u), not {plant!r:.80}")
