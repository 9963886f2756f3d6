"""A bounded record of past trials."""

from typing import NamedTuple

import jax
import numpy as np

from nestedoco.numerics.tracing import take, to_numpy
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.errors.base import Transitions
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.trajectory import Policy, model_errors
from nestedoco_control.trials.game import Trial

_KEPT, _RECENT = 10, 4
_WILD = 100.0  # a squared distance from the plan, relative to its cost and to the start of the trial
_GROWTH = 4.0


class History(NamedTuple):
    """Trials by slot, oldest first. Empty slots come before them, and have no steps."""

    states: np.ndarray
    actions: np.ndarray
    errors: np.ndarray  # of the model
    steps: Array  # how many are sound
    numbers: Array

    @classmethod
    def empty(cls, problem: Problem) -> "History":
        states, actions = (np.zeros((_KEPT, problem.horizon, size)) for size in (problem.dx, problem.du))
        return cls(states, actions, states, np.zeros(_KEPT, int), np.full(_KEPT, -1))

    def _most_redundant(self, spared: int) -> int:
        """An older trial that is most like another. Once plans settle, only the varied ones show the Jacobians."""
        points = np.concatenate([self.states, self.actions], axis=-1)
        points = (points / (points[self.steps > 0].std(axis=(0, 1)) + 1e-300)).reshape(_KEPT, -1)
        gaps = np.linalg.norm(points[:-_RECENT, None] - points, axis=-1)
        np.fill_diagonal(gaps, np.inf)
        return int(np.argmin(np.where(self.numbers[:-_RECENT] == spared, np.inf, gaps.min(axis=1))))

    def add(self, trial: "History", spared: int) -> "History":
        """Keep one more trial, in place of another if need be, but never of the one numbered `spared`."""
        if trial.steps == 0:
            return self
        slot = 0 if self.steps[0] == 0 else self._most_redundant(spared)
        return jax.tree.map(lambda rows, row: np.concatenate([np.delete(rows, slot, 0), [row]]), self, trial)

    def transitions(self, held: np.ndarray, best: int) -> Transitions:
        slots, steps = np.nonzero(np.arange(self.states.shape[1]) < self.steps[:, None])
        states, actions, held, errors = take((self.states, self.actions, held, self.errors), (slots, steps))
        return Transitions(states, actions, steps, held, self.numbers[slots], errors, self.numbers[slots] == best)


def _sound_steps(departures: np.ndarray, errors: np.ndarray, weights: np.ndarray, cost: float) -> int:
    """How many steps came before the trial ran away from its plan, if it did. Later ones would swamp all other data.

    A large disturbance also moves a trial far from its plan, but its errors do not go on to grow with the distance.
    """
    usable = int(np.cumprod(np.abs(np.hstack([departures, errors])).max(axis=1) < 1e100).sum())
    if usable < 4:
        return usable
    strayed = np.maximum.accumulate(departures[:usable] ** 2 @ weights)
    # The start of the trial gives a scale where the plan costs nothing, unless that start is itself exploding.
    early = strayed[usable // 20 + 1]
    scale = max(abs(cost), early if strayed[-1] < _WILD**4 * early else 0.0)
    near = max(int(np.sum(strayed <= _WILD * scale)), 1)
    reach = np.abs(departures[:usable, : errors.shape[1]]).max(axis=0) + 1e-300
    sizes = np.abs(errors[:usable] / reach).max(axis=1)
    ran_away = sizes.max() > _GROWTH * sizes[:near].max() or strayed[-1] > _WILD * strayed[int(0.7 * usable)] > 0
    return near if ran_away else usable


def record(problem: Problem, trial: Trial, number: int, plan: Policy, cost: float, weights: np.ndarray) -> History:
    """One slot's worth of a trial that followed `plan` and was meant to `cost` this. It repeats its last sound row."""
    errors = to_numpy(model_errors(problem, trial.states, trial.actions))
    departures = np.hstack([trial.states[:-1] - plan.states, trial.actions - plan.actions])
    steps = _sound_steps(departures[: trial.steps], errors[: trial.steps], weights, cost)
    rows = np.minimum(np.arange(problem.horizon), max(steps - 1, 0))
    return History(trial.states[rows], trial.actions[rows], errors[rows], np.int64(steps), np.int64(number))
