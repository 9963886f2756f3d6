"""Arrays that may change with the step and with the trial.

They are stored with two leading axes, (trials, steps), of which either may have size 1.
"""

from typing import Any

import numpy as np

from nestedoco.support.checks import InputError, real_array, same_vector
from nestedoco.support.types import Array


def as_schedule(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Read an array of `shape`, (T, *shape) or (N, T, *shape).

    A vector may be a column, or one number for all its entries. For a matrix, only 0 is short for all entries.
    """
    array = real_array(value, name)
    is_vector = len(shape) == 1 or 1 in shape
    if not array.ndim and (len(shape) == 1 or array == 0):
        array = np.full(shape, array)
    elif is_vector and array.ndim <= 2 and same_vector(array.shape, shape):
        array = array.reshape(shape)
    elif len(shape) == 1 and shape != (1,) and array.shape[-2:] == (*shape, 1):
        array = array[..., 0]
    elif shape == (1,) and array.ndim == 1:
        array = array[:, None]
    extra = array.ndim - len(shape)
    if not 0 <= extra <= 2 or array.shape[extra:] != shape:
        raise InputError(f"{name} has shape {array.shape}, but needs {shape}, behind any axes for trials and steps")
    return array.reshape((1,) * (2 - extra) + array.shape)


def as_trial_rows(array: np.ndarray, name: str, horizon: int, size: int) -> np.ndarray:
    """Read a vector for each step of each trial, (trials, T, size). A vector may be a column, or a lone number."""
    if array.shape[1:2] != (horizon,) or not len(array) or not same_vector(array.shape[2:], (size,)):
        raise InputError(
            f"{name} has shape {array.shape}, but needs (trials, {horizon}, {size}): "
            "one vector for each step of each trial"
        )
    return array.reshape(len(array), horizon, size)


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
