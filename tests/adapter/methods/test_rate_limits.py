"""Rate limits hold for what is applied, whatever feedback and GPC ask for."""

import numpy as np

import nestedoco_control as nc

T, RATE = 30, 0.1
STEP = np.where(np.arange(T) < 10, 0, 1.0)[:, None]
PROBLEM = nc.Problem(nc.LinearModel(0.8, 0.2), nc.QuadraticCost(1, 1e-3, STEP), 0, T, rate_limits=(-RATE, RATE))
PLANT = nc.LinearModel(0.85, 0.12)


def test_igpc_learns_up_to_the_oracle_within_rate_limits():
    oracle, learned = (nc.learn(PROBLEM, PLANT, n, m) for n, m in ((1, nc.Oracle(PLANT)), (14, "igpc")))
    assert learned.costs[0] > 1.3 * oracle.costs[0] and learned.costs[6:].max() < 1.02 * oracle.costs[0]
    assert RATE - 1e-9 < np.abs(np.diff(learned.actions, axis=1)).max() <= RATE


def test_the_adaptive_methods_feedback_is_free_only_in_its_first_action():
    controller = nc.Controller(PROBLEM)
    controller.begin_trial()
    actions = np.ravel([controller.act([reading]) for reading in (-5.0, 9.0, 9.0, -9.0)])
    assert actions[0] > 10
    np.testing.assert_allclose(np.diff(actions), [-RATE, -RATE, RATE])
