import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from nestedoco.regret.regret import certify
from nestedoco_control.linear import rates
from nestedoco_control.linear.lower_bound import WorstCase
from nestedoco_control.linear.rates import feedback_instance, plan_instance
from support.command import nestedoco


def test_the_slopes_are_near_a_half_and_the_bounds_hold(tmp_path, monkeypatch):
    for sizes in "_TRIALS", "_HORIZONS":  # the same range, with fewer compilations
        monkeypatch.setattr(rates, sizes, getattr(rates, sizes)[::3])
    values = nestedoco("rates", "--json", "--out", tmp_path).json
    assert -0.62 <= values["slope_n"] <= -0.45 and -0.62 <= values["slope_t"] <= -0.45
    regret, certificate, bound = (np.array(values["table"][name]) for name in ("regret", "certificate", "bound"))
    assert np.all(regret <= certificate) and np.all(certificate <= bound)
    assert (tmp_path / "rates.png").stat().st_size
    worst = values["worst_case"]
    assert [worst["slope_n"], worst["slope_t"]] == pytest.approx([-0.5, -0.5], abs=0.05)
    lower, regret, upper = (np.array(worst["table"][name]) for name in ("lower_bound", "regret", "bound"))
    assert np.all(lower <= regret) and np.all(regret <= upper)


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


def test_over_all_coin_tosses_the_worst_case_has_the_regret_that_the_proof_gives():
    case = WorstCase(2, 4, 1, 1)
    tosses = np.reshape(list(itertools.product([-1.0, 1.0], repeat=8)), (-1, 2, 4))
    games, w, optima = case.draw([SimpleNamespace(choice=lambda *_, signs=signs: signs) for signs in tosses])
    runs = no.run_seeds(games[0], w)
    regrets = [run.losses.mean() - best for run, best in zip(runs, optima, strict=True)]
    # Two signs have E|S| = 1. The plan bets on them at each of 3 steps, and the feedback once in each trial.
    assert case.lower_bound <= np.mean(regrets) == pytest.approx((3 * 1 / 2 + 1) / 4)
    assert [certify(run).total for run in runs[::37]] == pytest.approx(regrets[::37])  # exact where costs are linear
