"""A bounded record of past trials."""

from typing import NamedTuple

import jax
import numpy as np

from nestedoco.support.types import Array
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.trajectory import Policy
from nestedoco_control.trials.game import Trial

KEPT = 5  # the time of a fit grows with their cube
_RUNAWAY = 1e3  # times the plan's range and the early deviation: data from further away would swamp all other


class History(NamedTuple):
    """Trials by slot, oldest first. Empty slots come last, and have no steps."""

    measurements: np.ndarray  # (K, T + 1, dy)
    states: np.ndarray  # as the trial's cost was reported on
    actions: np.ndarray
    steps: Array
    numbers: Array
    costs: Array
    starts: Array  # the x0 of each trial's task

    @classmethod
    def empty(cls, problem: Problem) -> "History":
        T = problem.horizon
        arrays = (
            np.zeros((KEPT, T + 1, problem.dy)),
            np.zeros((KEPT, T + 1, problem.dx)),
            np.zeros((KEPT, T, problem.du)),
        )
        return cls(
            *arrays, np.zeros(KEPT, int), np.full(KEPT, -1), np.full(KEPT, np.inf), np.tile(problem.x0, (KEPT, 1))
        )

    @classmethod
    def of(
        cls, trial: Trial, measurements: Array, number: int, plan: Policy, weights: Array, start: Array
    ) -> "History":
        """One slot's worth of a trial, up to where it ran away from its plan. Its last row then repeats."""
        strayed = np.abs(trial.states[:-1] - plan.states) @ np.sqrt(weights)
        usual = strayed[: trial.steps // 10 + 2].max() + np.ptp(plan.states, axis=0) @ np.sqrt(weights)
        sane = (strayed <= (_RUNAWAY * usual or np.inf)) & (np.abs(trial.states[1:]).max(axis=1) < 1e50)
        steps = min(trial.steps, np.cumprod(sane).sum())
        rows, cost = np.minimum(np.arange(len(measurements)), steps), trial.cost if steps == trial.steps else np.inf
        actions = trial.actions[rows[:-1].clip(0, max(steps - 1, 0))]
        return cls(
            measurements[rows], trial.states[rows], actions, np.int64(steps), np.int64(number), np.float64(cost), start
        )

    def slot(self, number: int) -> int:
        """That of a trial; or if it is not kept, of the newest."""
        return int(np.argmax(np.where((self.numbers == number) & (self.steps > 0), np.inf, self.numbers)))

    def _most_redundant(self, spared: int) -> int:
        """An older trial that is most like another. Once plans settle, only the varied ones show the Jacobians."""
        points = np.concatenate([self.measurements[:, :-1], self.actions], axis=-1)
        points = (points / (np.median(points.std(axis=1), axis=0) + 1e-100)).reshape(KEPT, -1)
        gaps = np.linalg.norm(points[:-1, None] - points, axis=-1)
        np.fill_diagonal(gaps, np.inf)
        return int(np.argmin(np.where(self.numbers[:-1] == spared, np.inf, gaps.min(axis=1))))

    def add(self, trial: "History", spared: int) -> "History":
        """Keep one more trial, in place of another if need be, but never of the one numbered `spared`."""
        if trial.steps == 0:
            return self
        kept = int(np.count_nonzero(self.steps))
        dropped = self._most_redundant(spared) if kept == KEPT else KEPT - 1
        return jax.tree.map(
            lambda rows, row: np.insert(np.delete(rows, dropped, 0), min(kept, KEPT - 1), row, 0), self, trial
        )

    def over(self, horizon: int) -> "History":
        """For another horizon: cut short, or as if the trials had ended early."""
        rows = np.minimum(np.arange(horizon + 1), self.actions.shape[-2])
        actions = self.actions[..., np.minimum(rows[:-1], self.actions.shape[-2] - 1), :]
        paths = self.measurements[..., rows, :], self.states[..., rows, :], actions
        return History(*paths, np.minimum(self.steps, horizon), *self[4:])

    def since(self, number: int) -> "History":
        """Without the trials before this one."""
        dropped = int(np.sum((self.numbers < number) & (self.steps > 0)))
        rolled, blank = History(*(np.roll(part, -dropped, axis=0) for part in self)), np.arange(KEPT) >= KEPT - dropped
        rolled.steps[blank], rolled.numbers[blank], rolled.costs[blank] = 0, -1, np.inf
        return rolled
