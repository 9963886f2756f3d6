"""Arrays that may change with the step and with the trial.

They are stored with two leading axes, (trials, steps), of which either may have size 1.
"""

from typing import Any

import numpy as np

from nestedoco.checks import InputError, real_array
from nestedoco.tracing import Array


def as_schedule(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Read an array of `shape`, (T, *shape) or (N, T, *shape). Plain numbers and columns are reshaped."""
    array = real_array(value, name)
    is_vector = len(shape) == 1 or 1 in shape
    if is_vector and array.size == np.prod(shape) and (array.ndim < len(shape) or array.shape == (*shape, 1)):
        array = array.reshape(shape)
    elif shape == (1,) and array.ndim == 1:
        array = array[:, None]
    extra = array.ndim - len(shape)
    if not 0 <= extra <= 2 or array.shape[extra:] != shape:
        raise InputError(f"{name} has shape {array.shape}, but needs {shape}, behind any axes for trials and steps")
    return array.reshape((1,) * (2 - extra) + array.shape)


def check_extent(schedule: np.ndarray, name: str, trials: int | None, horizon: int) -> None:
    if schedule.shape[1] not in (1, horizon):
        raise InputError(f"{name} is given for {schedule.shape[1]} steps, but the horizon is {horizon}")
    if trials is not None and 1 < len(schedule) < trials:
        raise InputError(f"{name} is given for {len(schedule)} trials, but there are {trials}")


def at(schedule: Array, t: Array, trial: Array) -> Array:
    """The value at step t of a trial."""
    return schedule[trial if schedule.shape[0] > 1 else 0, t if schedule.shape[1] > 1 else 0]


def as_plan(value: Any, name: str, horizon: int, du: int) -> np.ndarray:
    """Read one action, or one for each step, as a (T, du) array."""
    schedule = as_schedule(value, name, (du,))
    check_extent(schedule, name, None, horizon)
    if len(schedule) > 1:
        raise InputError(f"{name} has shape {schedule.shape}, but needs ({du},) or ({horizon}, {du})")
    return schedule[0] + np.zeros((horizon, du))
