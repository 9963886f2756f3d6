"""Random linear problems, and independent references for them."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import nestedoco as no
import nestedoco_control as nc

N, T, DX, DU, L = 4, 9, 2, 2, 2
LIMIT, GAMMA = 0.4, 0.15
SETS = {"plan_set": no.Box(-LIMIT, LIMIT), "memory": L, "bound": GAMMA}


def random_case(seed, stabilised=False):
    """A system and a quadratic cost that change with the step and the trial, as plain arrays and as a problem."""
    rng = np.random.default_rng(seed)
    closed = rng.normal(size=(N, T, DX, DX))
    closed *= 0.7 / np.linalg.norm(closed, 2, axis=(2, 3), keepdims=True)
    B, K = rng.normal(size=(N, T, DX, DU)), stabilised * rng.normal(size=(N, T, DU, DX))
    Q, R = (rng.uniform(0.5, 2, size=(N, T, 1, 1)) * np.eye(size) for size in (DX, DU))
    x_ref, x0, w = rng.normal(size=(N, T, DX)) + 1, rng.normal(size=DX), rng.normal(size=(N, T, DX))
    case = SimpleNamespace(A=closed + B @ K, B=B, K=K, Q=Q, R=R, x_ref=x_ref, x0=x0, w=w)
    case.problem = nc.LinearProblem(case.A, B, nc.QuadraticCost(Q, R, x_ref), T, x0=x0, gain=K)
    return case


def window(w, t):
    return np.array([w[t - 1 - r] if t - 1 - r >= 0 else 0 * w[0] for r in range(L)])


def cvxpy_hindsight(case, cost=None, limit=LIMIT):
    """The least mean J over one plan and each trial's DAC. `cost(x, a)` replaces the quadratic cost."""
    plan, total = cp.Variable((T, DU)), 0
    constraints = [] if limit is None else [cp.abs(plan) <= limit]
    for i in range(N):
        M, x = [cp.Variable((DU, DX)) for _ in range(L)], cp.Variable((T + 1, DX))
        constraints += [x[0] == case.x0, *(cp.sigma_max(m) <= GAMMA for m in M)]
        for t in range(T):
            a = plan[t] + sum(m @ z for m, z in zip(M, window(case.w[i], t), strict=True)) - case.K[i, t] @ x[t]
            constraints.append(x[t + 1] == case.A[i, t] @ x[t] + case.B[i, t] @ a + case.w[i, t])
            if cost is None:
                total += cp.quad_form(x[t] - case.x_ref[i, t], case.Q[i, t]) + cp.quad_form(a, case.R[i, t])
            else:
                total += cost(x[t], a)
    return cp.Problem(cp.Minimize(total / (N * T)), constraints).solve(cp.CLARABEL)
