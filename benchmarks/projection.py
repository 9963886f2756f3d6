"""Projection onto a `CvxpySet`, beside cvxpy with the problem rebuilt at each call."""

from typing import Any

import cvxpy as cp
import numpy as np

import nestedoco as no
from benchmarks.contest import Contest
from benchmarks.workers import Call, Side

SIZE = 10
POINTS = np.random.default_rng(0).normal(size=(20, SIZE))  # all outside the set


def constraints(v: Any) -> list[Any]:
    return [cp.norm(v) <= 1, cp.sum(v) <= 1, v >= -0.5]


def ours() -> Call:
    domain = no.CvxpySet(SIZE, constraints)
    return lambda: np.array([domain.project(point) for point in POINTS])


def _rebuilt(point: np.ndarray) -> np.ndarray:
    v = cp.Variable(SIZE)
    cp.Problem(cp.Minimize(cp.sum_squares(v - point)), constraints(v)).solve(cp.CLARABEL)
    return v.value


def cvxpy_rebuilt() -> Call:
    return lambda: np.array([_rebuilt(point) for point in POINTS])


# The tolerance is the peer's: an interior-point method places a point to the square root of its gap.
CASES = [Contest("`CvxpySet`, 20 projections", Side(ours), Side(cvxpy_rebuilt), tolerance=3e-4)]
