"""Nested online convex optimisation for many seeds at once, beside a NumPy loop that is vectorised over them."""

from functools import partial

import numpy as np

import nestedoco as no
from benchmarks.contest import Contest
from benchmarks.nested import EPISODES, INNER_RADIUS, OUTER_RADIUS, ROUNDS, SIZE, game, targets
from benchmarks.workers import Call, Side

SEEDS = 256


def _draws() -> np.ndarray:
    data = np.empty((SEEDS, EPISODES, ROUNDS, SIZE))
    for seed in range(SEEDS):
        data[seed] = targets(seed)
    return data


def ours() -> Call:
    played, data = game(), _draws()
    return lambda: np.array([run.losses for run in no.run_seeds(played, data, keep_rounds=False)])


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("sd,sd->s", rows, rows)[:, None]


def _descend(points: np.ndarray, gradients: np.ndarray, squares: np.ndarray, radius: float) -> None:
    squares += _squares(gradients)
    points -= 2 * radius / np.sqrt(2 * squares) * gradients
    points *= radius / np.maximum(np.sqrt(_squares(points)), radius)


def _numpy_run(data: np.ndarray) -> np.ndarray:
    x, outer_squares, losses = np.zeros((SEEDS, SIZE)), np.zeros((SEEDS, 1)), []
    for episode in data.transpose(1, 2, 0, 3):
        y, gradients, inner_squares, total = np.zeros_like(x), np.zeros_like(x), *np.zeros((2, SEEDS, 1))
        for target in episode:
            error = x + y - target
            gradient = 2 * error
            total += _squares(error)
            gradients += gradient
            _descend(y, gradient, inner_squares, INNER_RADIUS)
        _descend(x, gradients / ROUNDS, outer_squares, OUTER_RADIUS)
        losses.append(total / ROUNDS)
    return np.hstack(losses)


def numpy_loop() -> Call:
    return partial(_numpy_run, _draws())


CASES = [Contest(f"Nested OCO, {SEEDS} seeds", Side(ours), Side(numpy_loop), tolerance=1e-9)]
