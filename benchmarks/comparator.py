"""The best plan and DAC matrices in hindsight, beside cvxpy with Clarabel."""

import numpy as np

import nestedoco as no
import nestedoco_control as nc
from benchmarks.contest import Contest
from benchmarks.workers import Call, Side
from nestedoco_control.linear.game import LinearGame

TRIALS, HORIZON, DX, DU, MEMORY = 50, 100, 3, 2, 3
LIMIT, BOUND, EFFORT, GAP = 0.5, 0.3, 0.1, 1e-6


def system(dx: int = DX, du: int = DU) -> tuple[np.ndarray, np.ndarray]:
    """A random stable system."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(dx, dx))
    return 0.8 * A / np.linalg.norm(A, 2), rng.normal(size=(dx, du))


def problem(horizon: int = HORIZON, dx: int = DX, du: int = DU) -> nc.LinearProblem:
    return nc.LinearProblem(*system(dx, du), nc.QuadraticCost(np.eye(dx), EFFORT * np.eye(du)), horizon)


def disturbances(trials: int = TRIALS, horizon: int = HORIZON, dx: int = DX, seed: int = 1) -> np.ndarray:
    """A wave that repeats in every trial, an offset for each trial, and noise."""
    rng = np.random.default_rng(seed)
    wave = np.sin(np.arange(horizon)[:, None] / 8 + rng.uniform(0, 2 * np.pi, dx))
    return wave + 0.3 * rng.normal(size=(trials, 1, dx)) + 0.2 * rng.normal(size=(trials, horizon, dx))


def ours() -> Call:
    plans = no.Box(np.full((HORIZON, DU), -LIMIT), LIMIT)
    game, w = LinearGame(problem(), plans, no.SpectralBall((MEMORY, DU, DX), BOUND), None), disturbances()

    def solve() -> float:
        best = no.hindsight(game, w, tolerance=GAP, progress=False)
        return best.loss if best.status.ok else np.nan

    return solve


def cvxpy_clarabel() -> Call:
    import cvxpy as cp

    (A, B), w = system(), disturbances()
    padded = np.pad(w, ((0, 0), (MEMORY, 0), (0, 0)))
    windows = np.concatenate([padded[:, MEMORY - 1 - r :][:, :HORIZON] for r in range(MEMORY)], axis=2)

    def solve() -> float:
        # The states are variables, which keeps the problem sparse, and each trial is stated in whole matrices.
        plan = cp.Variable((HORIZON, DU))
        total, constraints = 0, [plan <= LIMIT, plan >= -LIMIT]
        for pushes, window in zip(w, windows, strict=True):
            M, x = cp.Variable((DU, MEMORY * DX)), cp.Variable((HORIZON, DX))
            actions = plan + window @ M.T
            constraints += [x[0] == 0, x[1:] == x[:-1] @ A.T + actions[:-1] @ B.T + pushes[:-1]]
            constraints += [cp.sigma_max(M[:, r * DX : (r + 1) * DX]) <= BOUND for r in range(MEMORY)]
            total += cp.sum_squares(x) + EFFORT * cp.sum_squares(actions)
        stated = cp.Problem(cp.Minimize(total / (TRIALS * HORIZON)), constraints)
        return stated.solve(cp.CLARABEL, tol_gap_abs=GAP, tol_gap_rel=GAP, tol_feas=GAP)

    return solve


CASES = [Contest("Hindsight comparator", Side(ours), Side(cvxpy_clarabel), tolerance=2 * GAP)]
