"""How long the actuators hold on to past actions."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal

from nestedoco.support.types import Array

_GRID = 1 - np.linspace(1, 0.2, 17) ** 2
# What a regression leaves unexplained is either noise, or a smooth function of the state that lasts from step to step.
_PERSISTENCES = (0.0, 0.95)


class Lag(NamedTuple):
    """A fading average of past actions. With the current action it spans a first-order lag, or a step of delay."""

    kept: Array
    first: Array

    def after(self, held: Array, u: Array) -> Array:
        return self.kept * held + (1 - self.kept) * u

    def along(self, actions: np.ndarray) -> np.ndarray:
        """What is held before each of these actions, whose steps are the last axis but one."""
        return self.first + scipy.signal.lfilter([0, 1 - self.kept], [1, -self.kept], actions - self.first, axis=-2)


class _Regression:
    """Of the errors on fixed columns and a few that vary, with residuals that keep a share from step to step."""

    def __init__(self, fixed: np.ndarray, errors: np.ndarray, sound: np.ndarray, persistence: float) -> None:
        self._rows, self._persistence = sound[:, 1:], persistence
        columns = self._whiten(fixed)
        self._basis = scipy.linalg.orth(columns / (np.linalg.norm(columns, axis=0) + 1e-300), rcond=1e-9)
        self._targets = self._unexplained(errors)
        self._floor = 1e-12 * np.sum(errors[sound] ** 2, axis=0) + 1e-300

    def _whiten(self, columns: np.ndarray) -> np.ndarray:
        return (columns[:, 1:] - self._persistence * columns[:, :-1])[self._rows]

    def _unexplained(self, columns: np.ndarray) -> np.ndarray:
        columns = self._whiten(columns)
        return columns - self._basis @ (self._basis.T @ columns)

    def misfit(self, columns: np.ndarray) -> np.ndarray:
        """Each error's log residual sum of squares."""
        columns = self._unexplained(columns)
        residuals = self._targets - columns @ np.linalg.lstsq(columns, self._targets)[0]
        return np.log(np.sum(residuals**2, axis=0) + self._floor)


def fit_lag(first: np.ndarray, states: np.ndarray, actions: np.ndarray, errors: np.ndarray, sound: np.ndarray) -> Lag:
    """The lag that best helps a linear regression to explain the errors of some trials, where they are `sound`.

    This only chooses the time constant. Whether the lag has any effect is for the error model to find.
    """
    active = np.abs(errors).max(axis=(0, 1)) > 1e-11 * np.abs(states).max(axis=(0, 1))
    if not active.any() or sound[:, 1:].sum() < 2 * (states.shape[-1] + 2 * actions.shape[-1] + 1):
        return Lag(np.float64(0), first)
    fixed = np.concatenate([sound[..., None], states, actions], axis=-1)
    regressions = [_Regression(fixed, errors[..., active], sound, share) for share in _PERSISTENCES]

    def misfit(kept: float) -> float:
        held = Lag(kept, first).along(actions)
        return float(np.min([regression.misfit(held) for regression in regressions], axis=0).sum())

    # The true lag lies in a narrow well, so the deepest point of the grid need not be beside it.
    values = np.array([np.inf, *map(misfit, _GRID), np.inf])
    wells = np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] < values[2:]))
    found = [0.0]
    for k in wells[np.argsort(values[wells + 1])[:3]]:
        around = _GRID[max(k - 1, 0)], _GRID[min(k + 1, len(_GRID) - 1)]
        found.append(scipy.optimize.minimize_scalar(misfit, bounds=around, options={"xatol": 1e-4}).x)
    return Lag(np.float64(min(found, key=misfit)), first)
