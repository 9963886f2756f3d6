"""Which of the measured steps a Gaussian process is shown."""

import numpy as np
import scipy.ndimage
from scipy.spatial import KDTree

from nestedoco_control.methods.adaptive.errors.base import Transitions

RUN = 5  # consecutive steps are kept together, since they show how the noise is correlated
_JOLT = 8.0  # in typical departures from the neighbouring steps


def jolts(data: Transitions, horizon: int) -> np.ndarray:
    """For each step, whether its error stands far out from its neighbours' in most trials, as an impulse's does."""
    votes, seen = np.zeros(horizon), np.bincount(data.steps, minlength=horizon)
    for trial in np.unique(data.trials):
        errors = data.errors[data.trials == trial]
        departures = np.abs(errors - scipy.ndimage.median_filter(errors, (7, 1), mode="mirror"))
        # Where the error itself moves fast, its peaks are no jolts.
        moves = np.abs(np.diff(errors, axis=0, prepend=errors[:1]))
        typical = np.maximum(np.median(moves, axis=0), scipy.ndimage.median_filter(moves, (11, 1), mode="reflect"))
        floor = 1e-3 * np.abs(errors).max(axis=0) + 1e-12 * np.abs(data.states).max(axis=0)
        votes[: len(errors)] += (departures > _JOLT * typical + floor).any(axis=1)
    return votes > seen / 2


def nearness(inputs: np.ndarray, best: np.ndarray) -> np.ndarray:
    """How much each point matters, from 1 on the best trial to 0 far from it."""
    distances = KDTree(inputs[best] if best.any() else inputs).query(inputs)[0]
    return 1 / (1 + distances + 0.2 * distances**2)


def most_telling(steps: np.ndarray, inputs: np.ndarray, importance: np.ndarray, size: int) -> np.ndarray:
    """Up to `size` rows, the most telling first: important runs of steps that are far from each other."""
    starts = np.flatnonzero((steps % RUN == 0) | (np.diff(steps, prepend=-2) != 1))
    lengths = np.diff(starts, append=len(inputs))
    middles, importance = inputs[starts + lengths // 2], importance[starts + lengths // 2]
    gaps, rows = np.full(len(starts), 1e6), list[int]()
    while len(rows) < min(size, len(inputs)):
        run = np.argmax((gaps + 1e-9) * importance)
        rows.extend(range(starts[run], starts[run] + lengths[run]))
        gaps = np.minimum(gaps, np.linalg.norm(middles - middles[run], axis=1))
        gaps[run] = -np.inf
    return np.array(rows[:size], int)
