"""Nested online convex optimisation, beside a plain NumPy loop."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np

import nestedoco as no
from benchmarks.contest import Contest
from benchmarks.workers import Call, Side
from nestedoco.support.types import Array

SIZE, EPISODES, ROUNDS = 10, 100, 1000
OUTER_RADIUS, INNER_RADIUS = 3.0, 1.0


def loss(x: Array, y: Array, target: Array) -> Array:
    return jnp.sum((x + y - target) ** 2)


def game() -> no.LossGame:
    return no.LossGame(loss, no.Ball(np.zeros(SIZE), OUTER_RADIUS), no.Ball(np.zeros(SIZE), INNER_RADIUS))


def targets(seed: int, episodes: int = EPISODES, rounds: int = ROUNDS) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return 1 + 0.3 * rng.normal(size=(episodes, 1, SIZE)) + 0.1 * rng.normal(size=(episodes, rounds, SIZE))


def ours() -> Call:
    played, data = game(), targets(0)
    return lambda: no.run(played, data, keep_rounds=False, progress=False).losses


def _descend(point: np.ndarray, gradient: np.ndarray, squares: float, radius: float) -> tuple[np.ndarray, float]:
    """A step of self-tuning gradient descent in a ball."""
    squares += gradient @ gradient
    point = point - 2 * radius / math.sqrt(2 * squares) * gradient
    length = math.sqrt(point @ point)
    return (point if length <= radius else point * (radius / length)), squares


def _numpy_run(data: np.ndarray) -> np.ndarray:
    x, outer_squares, losses = np.zeros(SIZE), 0.0, []
    for episode in data:
        y, inner_squares, total, gradients = np.zeros(SIZE), 0.0, 0.0, np.zeros(SIZE)
        for target in episode:
            error = x + y - target
            gradient = 2 * error
            total += error @ error
            gradients += gradient
            y, inner_squares = _descend(y, gradient, inner_squares, INNER_RADIUS)
        x, outer_squares = _descend(x, gradients / len(episode), outer_squares, OUTER_RADIUS)
        losses.append(total / len(episode))
    return np.array(losses)


def numpy_loop() -> Call:
    return partial(_numpy_run, targets(0))


CASES = [Contest("Nested OCO", Side(ours), Side(numpy_loop), tolerance=1e-9)]
