"""The optimum in hindsight of losses with kinks, beside cvxpy with Clarabel."""

from functools import partial

import jax.numpy as jnp
import numpy as np

import nestedoco as no
from benchmarks.contest import Contest
from benchmarks.workers import Call, Side
from nestedoco.support.types import Array

EPISODES, ROUNDS, SIZE = 10, 30, 10
RADII = {"small balls": 0.5, "large balls": 1000.0, "unbounded": np.inf}


def examples() -> tuple[np.ndarray, np.ndarray]:
    """Features, and noisy targets of a linear rule that differs a little by episode."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(EPISODES, ROUNDS, SIZE))
    rules = (rng.normal(size=SIZE) + 0.3 * rng.normal(size=(EPISODES, SIZE))) / SIZE
    return features, np.matvec(features, rules) + rng.normal(size=(EPISODES, ROUNDS))


def ours(kind: str, radius: float) -> Call:
    def loss(x: Array, y: Array, example: tuple[Array, Array]) -> Array:
        (a, b), v = example, x + y
        if kind == "Norm":
            return jnp.linalg.norm(v - b * a) + jnp.linalg.norm(y) / 4
        return jnp.abs(a @ v - b) if kind == "Absolute" else jnp.maximum(0, 1 - jnp.sign(b) * (a @ v))

    domain = no.Ball(np.zeros(SIZE), radius) if radius < np.inf else no.WholeSpace(SIZE)
    game, data = no.LossGame(loss, domain, domain), examples()

    def solve() -> float:
        best = no.hindsight(game, data, progress=False)
        return best.loss if best.status.ok else np.nan

    return solve


def cvxpy_clarabel(kind: str, radius: float) -> Call:
    import cvxpy as cp

    def solve() -> float:
        x, ys, total = cp.Variable(SIZE), [cp.Variable(SIZE) for _ in range(EPISODES)], 0
        for y, a, b in zip(ys, *examples(), strict=True):
            if kind == "Norm":
                total += cp.mean(cp.norm(cp.outer(np.ones(ROUNDS), x + y) - b[:, None] * a, axis=1)) + cp.norm(y) / 4
            else:
                fit = a @ (x + y)
                total += cp.mean(cp.abs(fit - b) if kind == "Absolute" else cp.pos(1 - cp.multiply(np.sign(b), fit)))
        bounds = [cp.norm(v) <= radius for v in (x, *ys) if radius < np.inf]
        return cp.Problem(cp.Minimize(total / EPISODES), bounds).solve(cp.CLARABEL)

    return solve


CASES = [
    Contest(f"{kind} loss, {sets}", *(Side(partial(side, kind, radius)) for side in (ours, cvxpy_clarabel)), 1e-6)
    for kind in ("Absolute", "Hinge", "Norm")
    for sets, radius in RADII.items()
]
