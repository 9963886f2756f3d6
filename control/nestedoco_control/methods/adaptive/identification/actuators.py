"""A search for each actuator's lag and delay, whose likelihood has too many local optima for Gauss-Newton alone."""

import numpy as np
import scipy

from nestedoco_control.methods.adaptive.identification.filter import JITTER
from nestedoco_control.methods.adaptive.identification.latent import LatentModel, longest_delay
from nestedoco_control.methods.adaptive.identification.regression import SIGNIFICANCE

_LAGS = np.append(0, 2.0 ** np.arange(-1, 5))  # none, and from ½ to 16 steps


def first_order(poles: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """y[t] = pole·y[t − 1] + inputs[t] from rest, for each pole: (poles, *inputs.shape).

    `scipy.signal` would take longer to import than a whole fit runs.
    """
    rows = np.multiply.outer(inputs, np.ones_like(poles))
    for t in range(1, len(rows)):
        rows[t] += poles * rows[t - 1]
    return np.moveaxis(rows, -1, 0)


def candidates(model: LatentModel, actions: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """The drive as it is, and then under each lag and whole delay at a gain of 1: (T + 1, K, du, candidates)."""
    depth, rest = longest_delay(model.problem), np.asarray(model.rest)
    moves = np.pad(actions[:, : drive.shape[1]] - rest, ((depth, 0), (0, 0), (0, 0)))
    lagged = rest + first_order(_LAGS / (1 + _LAGS), moves) / (1 + _LAGS[:, None, None, None])
    return np.stack([drive, *(each[depth - d :][: len(drive)] for each in lagged for d in range(depth + 1))], axis=-1)


def better(model: LatentModel, gram: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """The gains, lags and delays of greatest evidence, if that is clearly more than the model's own have.

    `gram` is that of the residuals and then the candidates' regressors, after all other terms have had their share.
    """
    du, depth = model.problem.du, longest_delay(model.problem)
    # Half steps of delay are means of two neighbours.
    whole = np.eye(depth + 1)
    halves = (whole[:, np.arange(2 * depth + 1) // 2] + whole[:, np.arange(1, 2 * depth + 2) // 2]) / 2
    options = scipy.linalg.block_diag(1, np.kron(np.eye(len(_LAGS)), halves))
    lags, delays = (np.append(0, grid) for grid in np.meshgrid(_LAGS, np.arange(2 * depth + 1) / 2, indexing="ij"))
    mixing, count = scipy.linalg.block_diag(1, *[options] * du), options.shape[1]
    gram, first = mixing.T @ gram @ mixing, 1 + count * np.arange(du)

    def solved(choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of choices, twice the negative log evidence, and the changes of gain."""
        error = np.zeros((len(choices), len(gram)))
        error[:, [0, *first]] = 1
        np.subtract.at(error, (np.arange(len(choices))[:, None], first + choices), 1)
        pulls, chosen = error @ gram, first + choices
        own, block = np.take_along_axis(pulls, chosen, 1), gram[chosen[..., None], chosen[:, None]]
        gains = np.linalg.solve(block * (1 + JITTER * np.eye(du)) + np.eye(du), own[..., None])[..., 0]
        used = sum(np.any(values[choices] > 0, axis=1) for values in (lags, delays))
        return np.sum(pulls * error, axis=1) - np.sum(own * gains, axis=1) + SIGNIFICANCE**2 * used, gains

    # All actuators alike first, then each by itself.
    best, everything = np.zeros(du, int), np.arange(count)[:, None]
    for varied in np.ones(du, bool), *np.eye(du, dtype=bool):
        choices = np.vstack([best, np.where(varied, everything, best)])
        misfits = solved(choices)[0]
        best = choices[np.argmin(misfits)] if misfits.min() < misfits[0] - SIGNIFICANCE**2 else best
    p, lag, delay = model.parameters, lags[best], delays[best]
    # Within half a step, Gauss-Newton does better than the grid.
    if not np.any((best > 0) & (np.abs(lag - p.lag) / (1 + lag) + np.abs(delay - p.delay) >= 0.5)):
        return None
    gains = (1 + solved(best[None])[1][0]) * np.where(best == 0, 1 + model.parameters.gain, 1) - 1
    return gains, np.where(best > 0, lag, p.lag), np.where(best > 0, delay, p.delay)
