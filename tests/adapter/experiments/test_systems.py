"""The built-in systems against reference costs, which are sums over the horizon.

They come from a separate implementation, and from the notebooks of the paper's authors (MinRegret/deluca-igpc).
"""

import functools

import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from nestedoco.numerics.tracing import compiled

# iLQG, ILC's best by trials 10 and 60, and the oracle.
REFERENCE = {
    ("quadrotor", 0.1): (88.35, 60.30, 60.28, 60.27),
    ("quadrotor", 0.2): (902.26, 72.82, 71.23, 71.18),
    ("quadrotor", 0.4): (4483.7, 3902, 107.7, 99.96),
    ("reacher-gravity", 30): (4324.9, 1523.4, 1523.4, 946.45),
    ("reacher-impulse", 25): (125.76, 81.85, 81.85, 81.19),
    ("reacher-impulse", 50): (414.15, 269.3, 269.3, 264.25),
    ("reacher-impulse", 100): (1119.97, 760.8, 760.8, 586.04),
}


def sums(system, trials, method):
    return nc.learn(system.problem, system.plant, trials, method).costs * system.problem.horizon


@functools.cache
def ilc_curve(name, mismatch):
    """Up to 60 trials. Once the search has converged it only repeats its best one."""
    system = nc.system(name, mismatch)
    controller = nc.Controller(system.problem, nc.ILC(system.ilc_step))
    while len(controller.costs) < 60 and not controller.converged:
        controller.run_trial(system.plant)
    return np.array(controller.costs) * system.problem.horizon


@pytest.mark.parametrize(("name", "best"), [("quadrotor", 52.711426), ("reacher-gravity", 11.255223)])
def test_the_models_optimum(name, best):
    problem = nc.system(name).problem
    plan = nc.ilqr(problem)
    assert plan.status.ok and plan.cost * problem.horizon == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(("name", "mismatch"), REFERENCE)
def test_ilqg_ilc_and_the_oracle(name, mismatch):
    system, ilc = nc.system(name, mismatch), ilc_curve(name, mismatch)
    (ilqg,), (oracle,) = sums(system, 1, "ilqg"), sums(system, 1, nc.Oracle(system.plant.dynamics))
    assert [ilqg, ilc[:10].min(), ilc.min(), oracle] == pytest.approx(REFERENCE[name, mismatch], rel=1e-3)
    assert ilc[0] == pytest.approx(ilqg, rel=1e-12)


def test_ilc_follows_the_published_curves():
    assert ilc_curve("quadrotor", 0.4)[[0, 26, 56]] == pytest.approx([4487.19, 385.70, 118.05], rel=1e-3)
    # The authors start from a plan that is not quite converged, which shifts where the search stalls.
    stalled = ilc_curve("reacher-gravity", 30)
    assert len(stalled) < 20 and stalled[[0, -1]] == pytest.approx([4322.26, 1521.53], rel=2e-3)


@pytest.mark.parametrize(
    ("name", "mismatch", "published"),
    [("quadrotor", 0.4, {15: 414.17, 30: 135.62, 49: 101.57}), ("reacher-gravity", 30, {11: 1444.41})],
)
def test_igpc_is_at_least_as_good_as_published(name, mismatch, published):
    costs = sums(nc.system(name, mismatch), max(published), "igpc")
    assert all(REFERENCE[name, mismatch][-1] <= costs[trial - 1] <= cost for trial, cost in published.items())


def test_the_reacher_hangs_at_a_known_cost():
    system, total = nc.system("reacher-gravity", 30), 0
    x = system.problem.x0
    step = compiled(type(system.plant.dynamics).__call__)
    for t in np.arange(200):
        x, total = step(system.plant.dynamics, x, np.zeros(2), t), total + x[4:] @ x[4:]
    assert total == pytest.approx(978.4, rel=1e-3)


def double_integrator(kind, trials, method):
    return sums(nc.system("double-integrator", kind), trials, method) / 200


def test_the_double_integrator_under_repeating_disturbances():
    assert double_integrator("ramp", 30, "ilqg").mean() == pytest.approx(2.528, rel=1e-3)
    assert double_integrator("ramp", 30, "igpc").mean() <= 0.18
    assert double_integrator("constant", 3, nc.ILC(1)) == pytest.approx([7.457, 0.503, 0.503], rel=1e-3)
    assert (double_integrator("constant", 3, "igpc") <= [0.77, 0.53, 0.53]).all()


def test_only_igpc_answers_a_disturbance_that_changes_each_trial():
    assert double_integrator("sinusoid", 30, "ilqg").mean() == pytest.approx(3.59, abs=0.005)
    assert double_integrator("sinusoid", 30, "igpc").mean() <= 0.88
    assert double_integrator("sinusoid", 30, "ilc").mean() > 3


def test_the_seed_draws_the_phases():
    first, same, other = (nc.system("double-integrator", trials=4, seed=s).plant.disturbances for s in (1, 1, 2))
    assert first.shape == (4, 200, 2) and (first == same).all() and not np.allclose(first, other)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cartpole"], "no system 'cartpole': choose from double-integrator, quadrotor"),
        (["quadrotor", "gale"], "the mismatch must be real numbers"),
        (["quadrotor", np.nan], "the mismatch holds NaN"),
        (["reacher-impulse", [1, 2]], "the mismatch has shape"),
        (["double-integrator", 0.5], "one of constant, ramp, sinusoid"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(no.InputError, match=message):
        nc.system(*arguments)
