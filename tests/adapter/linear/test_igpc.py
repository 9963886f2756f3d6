import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from support.linear import DU, DX, GAMMA, LIMIT, SETS, L, N, T, random_case, window

ETA_OUT, ETA_IN = 0.05, 0.02
# The outer learner gets ∇J, which is the adjoint gradient over T.
PLAIN = {"outer": no.GradientDescent(T * ETA_OUT), "inner": no.GradientDescent(ETA_IN), "first_plan": np.zeros(DU)}


def transcription(case, lookback):
    """iGPC with gradient descent, in NumPy."""
    u, plans, matrices, costs = np.zeros((T, DU)), [], [], np.zeros((N, T))
    for i, w in enumerate(case.w):
        A, B, K, Q, R, x_ref = (
            case.A[i] - case.B[i] @ case.K[i],
            case.B[i],
            case.K[i],
            case.Q[i],
            case.R[i],
            case.x_ref[i],
        )

        def slopes(x, v, t, K=K, Q=Q, R=R, x_ref=x_ref):
            in_a = 2 * R[t] @ (v - K[t] @ x)
            return 2 * Q[t] @ (x - x_ref[t]) - K[t].T @ in_a, in_a

        x, M, real = case.x0, np.zeros((L, DU, DX)), []
        plans.append(u)
        for t in range(T):
            matrices.append(M)
            choices = [u[j] + np.einsum("rux,rx->u", M, window(w, j)) for j in range(t + 1)]
            a = choices[t] - K[t] @ x
            costs[i, t] = (x - x_ref[t]) @ Q[t] @ (x - x_ref[t]) + a @ R[t] @ a
            real.append(slopes(x, choices[t], t))
            x = A[t] @ x + B[t] @ choices[t] + w[t]

            first = max(0, t - lookback)
            y = case.x0 * (first == 0)
            for j in range(first, t):
                y = A[j] @ y + B[j] @ choices[j] + w[j]
            costate, in_v = slopes(y, choices[t], t)
            gradient = np.einsum("u,rx->rux", in_v, window(w, t))
            for j in reversed(range(first, t)):
                gradient += np.einsum("u,rx->rux", B[j].T @ costate, window(w, j))
                costate = A[j].T @ costate
            left, values, right = np.linalg.svd(M - ETA_IN * gradient)
            M = (left * np.minimum(values, GAMMA)[:, None]) @ right

        costate, g = np.zeros(DX), np.zeros((T, DU))
        for t in reversed(range(T)):
            g[t] = real[t][1] + B[t].T @ costate
            costate = real[t][0] + A[t].T @ costate
        u = np.clip(u - ETA_OUT * g, -LIMIT, LIMIT)
    return np.array(plans), np.reshape(matrices, (N, T, L, DU, DX)), costs


@pytest.mark.parametrize("lookback", [3, T])
@pytest.mark.parametrize("stabilised", [False, True])
def test_plain_igpc_matches_a_transcription(lookback, stabilised):
    case = random_case(0, stabilised)
    plans, matrices, costs = transcription(case, lookback)
    assert np.abs(plans).max() == LIMIT and np.linalg.norm(matrices, 2, axis=(3, 4)).max() == pytest.approx(GAMMA)
    run = nc.igpc(case.problem, case.w, **SETS, **PLAIN, lookback=lookback).run
    np.testing.assert_allclose(run.outer_plays, plans, atol=1e-11)
    np.testing.assert_allclose(run.inner_plays, matrices, atol=1e-11)
    np.testing.assert_allclose(run.round_losses, costs, rtol=1e-11)


def test_no_action_depends_on_a_coming_disturbance():
    case = random_case(0)
    other = case.w.copy()
    other[2, 5:] += 1
    first, second = (nc.igpc(case.problem, w, **SETS).actions.reshape(N * T, DU) for w in (case.w, other))
    np.testing.assert_array_equal(first[: 2 * T + 6], second[: 2 * T + 6])
    assert not np.allclose(first[2 * T + 6], second[2 * T + 6])
