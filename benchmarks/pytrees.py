"""A point that is a pytree of scalars, beside the same point as one vector."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np

import nestedoco as no
from benchmarks.contest import Contest
from benchmarks.nested import INNER_RADIUS, OUTER_RADIUS, loss
from benchmarks.workers import Call, Side
from nestedoco.support.types import Array, Tree

SIZE, EPISODES, ROUNDS = 60, 20, 1000
NAMES = [f"entry {k:02}" for k in range(SIZE)]


def _loss_by_name(x: Tree, y: Tree, target: Array) -> Array:
    return sum(jnp.square(x[name] + y[name] - target[k]) for k, name in enumerate(NAMES))


def _runner(function: Callable[..., Array], center: Tree) -> Call:
    game = no.LossGame(function, no.Ball(center, OUTER_RADIUS), no.Ball(center, INNER_RADIUS))
    data = np.random.default_rng(0).normal(1, 0.3, (EPISODES, ROUNDS, SIZE))
    return lambda: no.run(game, data, keep_rounds=False, progress=False).losses


scalars = partial(_runner, _loss_by_name, dict.fromkeys(NAMES, 0.0))
vector = partial(_runner, loss, np.zeros(SIZE))

CASES = [
    Contest(f"{SIZE} scalars, {name}", Side(scalars, tuned), Side(vector, tuned), 1e-9)
    for name, tuned in [("with `tune_xla`", True), ("without", False)]
]
