"""From what a machine gave to a `Trial`."""

from typing import Any

import numpy as np

from nestedoco.support.checks import InputError, real_array
from nestedoco.support.types import Tree
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.trajectory import mean_cost
from nestedoco_control.trials.game import Trial, TrialGame


def is_measurement(value: Any) -> bool:
    try:
        return value is not None and bool(np.isfinite(np.asarray(value, float)).all())
    except (TypeError, ValueError):
        raise InputError(f"the plant returned {value!r:.80}, which is not a state") from None


def _as_rows(value: Any, name: str, size: int) -> np.ndarray:
    rows = real_array(value, name)
    rows = rows[:, None] if rows.ndim == 1 and size == 1 else rows
    if rows.shape[1:] != (size,) or not len(rows):
        raise InputError(f"{name} has shape {rows.shape}, but needs a row of {size} for each step")
    return rows


def as_log(problem: Problem, measurements: Any, actions: Any) -> tuple[np.ndarray, np.ndarray]:
    """Both as rows, checked."""
    measured = _as_rows(measurements, "measurements", problem.dy)
    applied = _as_rows(actions, "actions", problem.du)
    if len(applied) > problem.horizon:
        raise InputError(f"there are {len(applied)} actions, but the horizon is {problem.horizon}")
    if len(measured) - len(applied) not in (0, 1):
        raise InputError(
            f"{len(applied)} actions need {len(applied)} or {len(applied) + 1} measurements, not {len(measured)}"
        )
    return measured, applied


def as_trial(game: TrialGame, play: Tree, measured: np.ndarray, actions: np.ndarray, failed: bool) -> Trial:
    problem = game.problem
    T, real = problem.horizon, len(measured) - 1
    whole, rows = len(actions) == T and not failed, np.minimum(np.arange(T + 1), real)
    states, actions = measured[rows], actions[np.minimum(np.arange(T), len(actions) - 1)]
    if problem.measure is not None or problem.angles or problem.quaternions:
        states = np.array(game.states(play, states, actions))[rows]
    if whole and real < T:
        if problem.terminal_cost is not None:
            raise InputError("the problem has a terminal cost, so the measurement after the last action is needed")
        states[-1] = 2 * states[-2] - states[max(T - 2, 0)]  # it costs nothing, so any guess will do
    cost = np.float64(mean_cost(problem, states, actions) if whole else np.inf)
    return Trial(states, actions, np.int64(real), cost)
