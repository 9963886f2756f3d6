"""Other learners, sets and units."""

import cvxpy as cp
import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from nestedoco_control.experiments.systems import double_integrator
from support.linear import DU, DX, GAMMA, LIMIT, SETS, L, N, T, random_case
from support.replay import mean_cost, replay

DESCENT = {"outer": no.GradientDescent(0.4), "inner": no.GradientDescent(0.02), "first_plan": np.zeros(DU)}


def assert_replays(case, result):
    """The recorded trials are what the recorded plays do to the system."""
    assert result.status.ok
    for i, plays in enumerate(zip(result.run.outer_plays, result.run.inner_plays, strict=True)):
        np.testing.assert_allclose((result.states[i], result.actions[i]), replay(case, i, *plays), atol=1e-10)
        assert result.costs[i] == pytest.approx(mean_cost(case, i, *plays), rel=1e-10)


@pytest.mark.parametrize("level", ["outer", "inner"])
def test_one_learner_is_swapped_and_the_other_still_learns(level):
    case = random_case(1, stabilised=True)
    result = nc.igpc(case.problem, case.w, **SETS, first_plan=np.zeros(DU), **{level: no.GradientDescent(0)})
    assert_replays(case, result)
    assert result.run.outer_plays.any() == (level != "outer")
    assert result.run.inner_plays.any() == (level != "inner")


def test_other_sets_bound_each_step_of_the_plan_and_the_whole_dac():
    case, center = random_case(1, stabilised=True), np.array([0.1, 0])
    sets = {"plan_set": no.Ball(center, 0.2), "dac_set": no.Ball(np.zeros((L, DU, DX)), 0.1)}
    result = nc.igpc(case.problem, case.w, **sets, **DESCENT)
    assert_replays(case, result)
    assert np.linalg.norm(result.run.outer_plays - center, axis=2).max() == pytest.approx(0.2)
    assert np.linalg.norm(result.run.inner_plays.reshape(N * T, -1), axis=1).max() == pytest.approx(0.1)


def test_a_cvxpy_set_limits_the_slew_of_a_whole_plan():
    case = random_case(1, stabilised=True)
    slew = no.CvxpySet((T, DU), lambda u: [cp.abs(u) <= LIMIT, cp.abs(cp.diff(u)) <= 0.05])
    result = nc.igpc(case.problem, case.w, **{**SETS, "plan_set": slew}, **DESCENT)
    assert_replays(case, result)
    assert np.abs(np.diff(result.run.outer_plays, axis=1)).max() == pytest.approx(0.05, abs=1e-7)


def test_the_default_outer_learner_plays_alike_in_a_cvxpy_set_and_a_box():
    case, options = random_case(1, stabilised=True), {**SETS, "inner": DESCENT["inner"], "first_plan": np.zeros(DU)}
    box = no.CvxpySet((T, DU), lambda u: [cp.abs(u) <= LIMIT])
    on_host, compiled = (nc.igpc(case.problem, case.w, **{**options, "plan_set": s}) for s in (box, SETS["plan_set"]))
    assert_replays(case, on_host)
    np.testing.assert_allclose(on_host.costs, compiled.costs, rtol=1e-6)


def test_no_action_under_a_short_lookback_depends_on_a_coming_disturbance():
    case = random_case(1, stabilised=True)
    actions = nc.igpc(case.problem, case.w, **SETS, **DESCENT, lookback=3).actions.reshape(N * T, DU)
    for step in range(N * T):
        other = case.w.copy()
        other.reshape(N * T, DX)[step:] += 1
        changed = nc.igpc(case.problem, other, **SETS, **DESCENT, lookback=3).actions.reshape(N * T, DU)
        np.testing.assert_array_equal(changed[: step + 1], actions[: step + 1])
        if 0 < step % T < T - 1:  # M is still zero in a trial's second step
            assert not np.array_equal(changed[step + 1], actions[step + 1])


@pytest.mark.parametrize(("x", "u", "J"), [(1e3, 1, 1), (1, 1e3, 1), (1, 1, 1e3), (1e-3, 1e3, 1e-3)])
def test_units_do_not_matter_when_limits_bind(x, u, J):
    case = random_case(1, stabilised=True)
    cost = nc.QuadraticCost(J * case.Q / x**2, J * case.R / u**2, x * case.x_ref)
    problem = nc.LinearProblem(case.A, case.B * x / u, cost, T, x0=x * case.x0, gain=case.K * u / x)
    sets = {"plan_set": no.Box(-u * LIMIT, u * LIMIT), "memory": L, "bound": GAMMA * u / x}
    converted = nc.igpc(problem, x * case.w, **sets)
    original = nc.igpc(case.problem, case.w, **SETS)
    np.testing.assert_allclose(converted.costs / J, original.costs, rtol=1e-4)


def test_ilc_removes_its_share_of_a_repeated_error_each_trial():
    problem, w = double_integrator.problem(), double_integrator.disturbances("constant")
    best = nc.igpc(problem, w, outer=no.DampedNewton(1), bound=0).costs[1]
    excess = nc.igpc(problem, w, outer=no.DampedNewton(0.25), bound=0).costs - best
    np.testing.assert_allclose(excess[:8], excess[0] * 0.75 ** (2 * np.arange(8)), rtol=1e-4)


def test_cvxpy_sets_give_the_same_trials():
    case = random_case(1, stabilised=True)
    plan_set = no.CvxpySet(DU, lambda u: [cp.abs(u) <= LIMIT])
    dac_set = no.Power(no.CvxpySet((DU, DX), lambda m: [cp.sigma_max(m) <= GAMMA]), L)
    on_host = nc.igpc(case.problem, case.w, plan_set=plan_set, dac_set=dac_set, **DESCENT)
    np.testing.assert_allclose(on_host.actions, nc.igpc(case.problem, case.w, **SETS, **DESCENT).actions, atol=1e-7)
