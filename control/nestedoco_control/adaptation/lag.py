"""How long the actuators hold on to past actions."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.signal

from nestedoco.tracing import Array

_GRID = np.array([0.0, 0.2, 0.4, 0.6, 0.75, 0.85, 0.92, 0.96])


class Lag(NamedTuple):
    """A fading average of past actions. With the current action it spans a first-order lag, or a step of delay."""

    kept: Array
    first: Array

    def after(self, held: Array, u: Array) -> Array:
        return self.kept * held + (1 - self.kept) * u

    def along(self, actions: np.ndarray) -> np.ndarray:
        """What is held before each of these actions, whose steps are the last axis but one."""
        return self.first + scipy.signal.lfilter([0, 1 - self.kept], [1, -self.kept], actions - self.first, axis=-2)


def fit_lag(first: np.ndarray, states: np.ndarray, actions: np.ndarray, errors: np.ndarray, sound: np.ndarray) -> Lag:
    """The lag that best helps a linear regression to explain the errors of some trials, where they are `sound`.

    This only chooses the time constant. Whether the lag has any effect is for the error model to find.
    """
    rows = sound[:, 1:]
    active = np.flatnonzero(np.abs(errors).max(axis=(0, 1)) > 1e-11 * np.abs(states).max(axis=(0, 1)))
    if not active.size or rows.sum() < 2 * (states.shape[-1] + 2 * actions.shape[-1] + 2):
        return Lag(np.float64(0), first)

    def misfit(kept: float, memory: float) -> np.ndarray:
        """Each state's log residual variance, if its residuals keep a share `memory` from step to step."""
        start = np.broadcast_to(kept ** np.arange(states.shape[1]), states.shape[:2])[..., None]
        columns = np.concatenate([start**0, start, states, actions, Lag(kept, first).along(actions), errors[..., active]], -1)
        columns = (columns[:, 1:] - memory * columns[:, :-1])[rows]
        inputs, targets = np.split(columns / (np.linalg.norm(columns, axis=0) + 1e-300), [-active.size], axis=1)
        residuals = targets - inputs @ np.linalg.lstsq(inputs, targets, rcond=1e-9)[0]
        return np.log(np.sum(residuals**2, axis=0) + 1e-12) + 2 * np.log(np.linalg.norm(columns[:, -active.size :], axis=0) + 1e-300)

    def score(kept: float) -> float:
        # What the regression cannot explain is either noise or a smooth function of the state.
        return float(np.minimum(misfit(kept, 0.0), misfit(kept, 0.95)).sum())

    k = int(np.argmin([score(kept) for kept in _GRID]))
    around = _GRID[max(k - 1, 0)], _GRID[min(k + 1, len(_GRID) - 1)]
    found = scipy.optimize.minimize_scalar(score, bounds=around, options={"xatol": 1e-3})
    return Lag(np.float64(min(found.x, _GRID[k], key=score)), first)
