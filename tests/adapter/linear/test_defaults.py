import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import nestedoco_control as nc
from nestedoco_control.experiments.systems import double_integrator
from support.command import nestedoco


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    cases = nestedoco("demo", "--json", "--out", tmp_path_factory.mktemp("demo")).json["cases"]
    return {kind: {m: np.array(v["costs"]) for m, v in case["methods"].items()} for kind, case in cases.items()}


def test_the_baselines_match_reference_figures(demo):
    assert demo["constant"]["lqr"][0] == pytest.approx(7.457, abs=1e-3)
    assert demo["constant"]["ilc"][-10:].mean() == pytest.approx(0.503, abs=1e-3)
    assert demo["ramp"]["ilc"].mean() == pytest.approx(0.178, abs=1e-3)


def test_igpc_holds_its_own_against_tuned_ilc(demo):
    assert demo["sinusoid"]["igpc"].mean() <= demo["sinusoid"]["ilc"].mean() / 3
    assert demo["constant"]["igpc"][0] <= demo["constant"]["ilc"][0] / 5
    assert demo["constant"]["igpc"][-10:].mean() <= 1.1 * demo["constant"]["ilc"][-10:].mean()
    assert demo["ramp"]["igpc"].mean() <= 1.1 * demo["ramp"]["ilc"].mean()


def test_the_units_of_each_state_and_action_do_not_matter():
    w, x_unit, u_unit = double_integrator.disturbances("sinusoid"), np.array([1e3, 1e-2]), 1e4
    A, B = x_unit[:, None] * double_integrator.A / x_unit, x_unit[:, None] * double_integrator.B / u_unit
    converted = nc.LinearProblem(A, B, nc.QuadraticCost(np.diag(x_unit**-2), u_unit**-2), double_integrator.HORIZON)
    np.testing.assert_allclose(
        nc.igpc(converted, w * x_unit).costs, nc.igpc(double_integrator.problem(), w).costs, 1e-3
    )


def test_a_cost_without_curvature_is_learned():
    problem = nc.LinearProblem(0.9, 1, lambda x, a, t: jnp.abs(x - 3) + 0.1 * jnp.abs(a), 40)
    w = np.sin(np.arange(40) / 3) + np.random.default_rng(0).normal(0, 0.05, size=(12, 40))
    result = nc.igpc(problem, w)
    plan = result.run.outer_plays[0, :, 0]
    states = scipy.signal.lfilter([0, 1], [1, -0.9], plan + w[0])  # under the first plan alone
    assert result.costs[-4:].mean() < np.mean(np.abs(states - 3) + 0.1 * np.abs(plan)) / 5
