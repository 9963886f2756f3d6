"""A bounded record of past trials."""

from typing import NamedTuple

import jax
import numpy as np

from nestedoco.tracing import take
from nestedoco_control.errors.base import Transitions
from nestedoco_control.problem import Problem

_KEPT, _RECENT = 10, 4


class History(NamedTuple):
    """Trials by slot, oldest first. Empty slots come before them, and have no steps."""

    states: np.ndarray
    actions: np.ndarray
    errors: np.ndarray  # of the model
    steps: np.ndarray  # how many are sound
    numbers: np.ndarray

    @classmethod
    def empty(cls, problem: Problem) -> "History":
        states, actions = (np.zeros((_KEPT, problem.horizon, size)) for size in (problem.dx, problem.du))
        return cls(states, actions, states, np.zeros(_KEPT, int), np.full(_KEPT, -1))

    def _most_redundant(self, spared: int) -> int:
        """An older trial that is most like another. Once plans settle, it is the varied ones that hold the Jacobians."""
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

    def transitions(self, best: int) -> Transitions:
        slots, steps = np.nonzero(np.arange(self.states.shape[1]) < self.steps[:, None])
        states, actions, errors = take(self[:3], (slots, steps))
        return Transitions(states, actions, steps, self.numbers[slots], errors, self.numbers[slots] == best)
