"""Prediction intervals, calibrated on the latest errors as in conformal prediction."""

import numpy as np
import scipy

from nestedoco.meta.ridge.belief import NOISE_DEGREES

LEVEL = 0.9
_KEPT = 1000  # errors: enough to place a 90% quantile within a point of coverage
_REFRESH = 10  # rows between one quantile and the next
# Ten errors, enough to place a 90% quantile, stand in at first: those of Student's t, which a forecast follows.
_FIRST_CHANCES = 0.5 + np.arange(1, 11) / 22


def latest(errors: np.ndarray) -> np.ndarray:
    """The errors that calibrate the next prediction. Each is absolute, and divided by its forecast's deviation."""
    return np.concatenate([scipy.special.stdtrit(NOISE_DEGREES, _FIRST_CHANCES), errors[-_KEPT:]])[-_KEPT:]


def reach(errors: np.ndarray, level: float) -> float:
    """The smallest of the errors that a next one like them stays within, with at least this chance."""
    rank = int(np.ceil(level * (len(errors) + 1)))
    return float(np.partition(errors, rank - 1)[rank - 1]) if rank <= len(errors) else np.inf


def running_reach(errors: np.ndarray) -> np.ndarray:
    """For each row, `reach` by the errors before it. A NaN is no error."""
    known = ~np.isnan(errors)
    real, before = errors[known], np.cumsum(known) - known
    reaches = [reach(latest(real[:stop]), LEVEL) for stop in range(0, len(real) + 1, _REFRESH)]
    return np.array(reaches)[before // _REFRESH]
