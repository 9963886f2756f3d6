import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from nestedoco_control.linear.rates import feedback_instance, plan_instance
from support.command import nestedoco


def test_both_slopes_are_near_a_half_and_the_bounds_hold(tmp_path):
    values = nestedoco("rates", "--json", "--out", tmp_path).json
    assert -0.62 <= values["slope_n"] <= -0.45 and -0.62 <= values["slope_t"] <= -0.45
    regret, certificate, bound = (np.array(values["table"][name]) for name in ("regret", "certificate", "bound"))
    assert np.all(regret <= certificate) and np.all(certificate <= bound)
    assert (tmp_path / "rates.png").stat().st_size


def test_a_learner_that_does_not_learn_has_no_slope():
    idle = no.GradientDescent(0)
    in_n, in_t = nc.regret_rates(idle, idle, trials=(64, 128), horizons=(256, 512))
    assert in_n.slope > -0.1 and in_t.slope > -0.1
    assert list(in_n.bounds) == ["certificate"]


@pytest.mark.parametrize("case", [plan_instance(5), feedback_instance(10)])
def test_the_least_squares_comparator_agrees_with_the_general_one(case):
    reference = case.mean_reference + np.random.default_rng(0).choice([-1.0, 1.0], (case.trials, case.horizon))
    best = no.hindsight(case.game(reference), np.full((*reference.shape, 1), float(case.disturbance)))
    assert case.hindsight_cost(reference) == pytest.approx(best.loss, rel=1e-6)
