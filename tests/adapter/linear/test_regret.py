import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from support.linear import DU, DX, GAMMA, LIMIT, SETS, N, T, cvxpy_hindsight, random_case, window
from support.replay import mean_cost, replay

SOLVER_ERROR = 1e-7  # Clarabel's, relative
SLOPES = np.random.default_rng(7).normal(size=(N, T, DX + DU))


def descend(problem, w, outer=0.4, inner=0.02, **options):
    learners = {"outer": no.GradientDescent(outer), "inner": no.GradientDescent(inner)}
    return nc.igpc(problem, w, **{**SETS, **options}, **learners, first_plan=np.zeros(DU)).run


def linear_cost(x, a, t, trial):
    return jnp.asarray(SLOPES)[trial, t] @ jnp.concatenate([x, a])


@pytest.fixture(scope="module")
def case():
    return random_case(4, stabilised=True)


@pytest.fixture(scope="module")
def optimum(case):
    return cvxpy_hindsight(case)


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3, 1e-7])
def test_the_optimum_lies_in_the_certified_interval(case, optimum, tolerance):
    best = no.hindsight(descend(case.problem, case.w).game, case.w, tolerance=tolerance)
    assert best.status.ok and best.gap <= 2 * tolerance * optimum
    assert best.loss - best.gap <= optimum * (1 + SOLVER_ERROR)
    assert optimum * (1 - SOLVER_ERROR) <= best.loss


def test_the_interval_holds_for_a_huber_cost_and_unbounded_plans(case):
    def cost(x, a, t):
        return jnp.sum(jnp.where(jnp.abs(x - 3) <= 1, (x - 3) ** 2, 2 * jnp.abs(x - 3) - 1)) + 0.01 * a @ a

    problem = nc.LinearProblem(case.A, case.B, cost, T, x0=case.x0, gain=case.K)
    best = no.hindsight(descend(problem, case.w, plan_set=None).game, case.w)
    optimum = cvxpy_hindsight(case, lambda x, a: cp.sum(cp.huber(x - 3)) + 0.01 * cp.sum_squares(a), limit=None)
    assert best.status.ok
    assert (best.loss - best.gap) * (1 - SOLVER_ERROR) <= optimum <= best.loss * (1 + SOLVER_ERROR)


def test_the_comparator_is_a_feasible_policy_with_the_stated_costs(case):
    best = no.planning_regret(descend(case.problem, case.w)).hindsight
    assert np.abs(best.outer_play).max() == pytest.approx(LIMIT, abs=1e-12)
    assert np.linalg.norm(best.inner_plays, 2, axis=(2, 3)).max() == pytest.approx(GAMMA, abs=1e-12)
    replayed = [mean_cost(case, i, best.outer_play, best.inner_plays[i]) for i in range(N)]
    np.testing.assert_allclose(best.losses, replayed, rtol=1e-11)


@pytest.mark.parametrize(("outer", "inner"), [(0.4, 0.02), (0, 0.02), (0.4, 0), (0, 0), (100, 100)])
def test_the_certificate_bounds_the_regret_of_good_and_bad_learners(case, optimum, outer, inner):
    run = descend(case.problem, case.w, outer, inner)
    regret = no.planning_regret(run)
    assert regret.average == pytest.approx(run.losses.mean() - optimum, abs=3e-7 * optimum)
    assert regret.status.ok and regret.upper <= regret.certificate.total


def test_the_certificate_is_the_regret_for_linear_costs(case):
    problem = nc.LinearProblem(case.A, case.B, linear_cost, T, x0=case.x0, gain=case.K)
    run = descend(problem, case.w, lookback=2)

    def cost(i, plan, M):
        return np.sum(SLOPES[i] * np.hstack(replay(case, i, plan, M))) / T

    # J is affine in the plan, so unit pulses give its gradient, and the optimum is in closed form.
    rest, least, in_plan = (np.zeros((T, DU)), 0 * run.next_inner_play), 0.0, np.zeros((T, DU))
    for i in range(N):
        idle = cost(i, *rest)
        g = np.reshape([cost(i, pulse, rest[1]) - idle for pulse in np.eye(T * DU).reshape(-1, T, DU)], (T, DU))
        in_M = sum(np.einsum("u,rx->rux", g[t], window(case.w[i], t)) for t in range(T))
        least += idle - GAMMA * np.linalg.svd(in_M, compute_uv=False).sum()
        in_plan += g
    least -= LIMIT * np.abs(in_plan).sum()
    expected = (sum(cost(i, run.outer_plays[i], run.inner_plays[i]) for i in range(N)) - least) / N

    regret = no.planning_regret(run)
    assert abs(regret.certificate.memory) > 1e-3
    assert regret.certificate.total == pytest.approx(expected, rel=1e-10)
    assert regret.status.ok and regret.average - 1e-10 <= expected <= regret.upper + 1e-10


def test_the_comparator_agrees_with_cvxpy_on_unbounded_plans(case):
    regret = no.planning_regret(descend(case.problem, case.w, plan_set=None))
    assert regret.status.ok and regret.upper <= regret.certificate.total
    assert regret.hindsight.loss == pytest.approx(cvxpy_hindsight(case, limit=None), rel=3e-7)


def test_the_comparator_agrees_with_cvxpy_on_a_cost_that_flattens():
    case = random_case(3)
    problem = nc.LinearProblem(
        case.A, case.B, lambda x, a, t: jnp.sum(jnp.logaddexp(0, 3 * x)) + 0.1 * a @ a, T, x0=case.x0, gain=case.K
    )
    best = no.hindsight(descend(problem, case.w).game, case.w)
    reference = cvxpy_hindsight(case, lambda x, a: cp.sum(cp.logistic(3 * x)) + 0.1 * cp.sum_squares(a))
    assert best.status.ok and best.loss == pytest.approx(reference, rel=1e-6)
