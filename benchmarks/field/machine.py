"""A case's plant as the learner meets it."""

import numpy as np

from benchmarks.field.case import Case


class Machine:
    """It returns only what the sensors read, and keeps the true states for scoring."""

    def __init__(self, case: Case, seed: int = 0) -> None:
        self._case, self._plant, self._rng = case, case.plant, np.random.default_rng(seed)
        self._trials: list[tuple[list[np.ndarray], list[np.ndarray]]] = []

    def reset(self) -> np.ndarray:
        self._state = self._plant.start
        self._trials.append(([], []))
        return self._read()

    def step(self, action: np.ndarray) -> np.ndarray | None:
        """The next measurement, or None if the trial is lost."""
        action = np.array(action, float)
        before, self._state = self._state, self._plant.step(self._state, action)
        if not np.isfinite(self._state).all() or self._plant.lost(self._state):
            return None
        states, actions = self._trials[-1]
        states.append(before)
        actions.append(action)
        return self._read()

    def costs(self) -> np.ndarray:
        """Each trial's J on the true states, which the learner sees only through noise."""
        return np.array([self._case.cost(np.array(states), np.array(actions)) for states, actions in self._trials])

    def breaches(self) -> np.ndarray:
        """Whether each trial was lost, or broke a constraint on the true states."""
        trials = zip(self.costs(), self._trials, strict=True)
        return np.array([np.isinf(cost) or self._case.violation(*map(np.array, path)) > 0 for cost, path in trials])

    def _read(self) -> np.ndarray:
        exact = self._plant.sensors(self._state)
        return self._plant.converter(exact + self._plant.noise * self._rng.normal(size=exact.shape))
