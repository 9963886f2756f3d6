import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from support.linear import DU, DX, GAMMA, LIMIT, SETS, L, N, T, cvxpy_hindsight, random_case, window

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


@pytest.mark.parametrize(("seed", "limit"), [(0, LIMIT), (1, LIMIT), (2, None)])
def test_the_comparator_agrees_with_cvxpy(seed, limit):
    case = random_case(seed, stabilised=seed > 0)
    sets = {**SETS, "plan_set": SETS["plan_set"] if limit else None}
    regret = no.planning_regret(nc.igpc(case.problem, case.w, **sets, **PLAIN).run)
    assert regret.status.ok
    assert regret.hindsight.loss == pytest.approx(cvxpy_hindsight(case, limit=limit), rel=3e-7)
    assert regret.upper <= regret.certificate.total


def test_the_comparator_agrees_with_cvxpy_on_a_cost_that_flattens():
    case = random_case(3)
    problem = nc.LinearProblem(
        case.A, case.B, lambda x, a, t: jnp.sum(jnp.logaddexp(0, 3 * x)) + 0.1 * a @ a, T, x0=case.x0, gain=case.K
    )
    best = no.planning_regret(nc.igpc(problem, case.w, **SETS, **PLAIN).run).hindsight
    reference = cvxpy_hindsight(case, lambda x, a: cp.sum(cp.logistic(3 * x)) + 0.1 * cp.sum_squares(a))
    assert best.status.ok and best.loss == pytest.approx(reference, rel=1e-6)


def test_cvxpy_sets_give_the_same_trials():
    case = random_case(0)
    plan_set = no.CvxpySet(DU, lambda u: [cp.abs(u) <= LIMIT])
    dac_set = no.Power(no.CvxpySet((DU, DX), lambda m: [cp.sigma_max(m) <= GAMMA]), L)
    on_host = nc.igpc(case.problem, case.w, plan_set=plan_set, dac_set=dac_set, **PLAIN)
    np.testing.assert_allclose(on_host.actions, nc.igpc(case.problem, case.w, **SETS, **PLAIN).actions, atol=1e-7)


def test_no_action_depends_on_a_coming_disturbance():
    case = random_case(0)
    other = case.w.copy()
    other[2, 5:] += 1
    first, second = (nc.igpc(case.problem, w, **SETS).actions.reshape(N * T, DU) for w in (case.w, other))
    np.testing.assert_array_equal(first[: 2 * T + 6], second[: 2 * T + 6])
    assert not np.allclose(first[2 * T + 6], second[2 * T + 6])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"disturbances": np.zeros((N, T, 3))}, r"needs \(trials, 9, 2\)"),
        ({"disturbances": np.zeros((N + 1, T, DX))}, "A is given for 4 trials, but there are 5"),
        ({"disturbances": np.full((N, T, DX), np.nan)}, "disturbances holds NaN"),
        ({"plan_set": no.Ball([0, 0, 0], 1)}, "plan_set holds points of shape"),
        ({"dac_set": no.Ball([0], 1)}, "dac_set holds points of shape"),
        ({"dac_set": no.Ball([0], 1), "memory": 2}, "one or the other"),
        ({"memory": 0}, "memory must be"),
        ({"first_plan": [9, 9], **SETS}, "outside plan_set"),
        ({"plain": True, "first_plan": [0, 0]}, "outer learner.*unbounded"),
    ],
)
def test_bad_input_is_named(options, message):
    case = random_case(0)
    with pytest.raises(no.InputError, match=message):
        nc.igpc(case.problem, **{"disturbances": case.w, **options})
