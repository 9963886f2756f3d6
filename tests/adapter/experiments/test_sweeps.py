"""A control sweep's cells are those of `learn` and `igpc`."""

import attrs
import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from nestedoco_control.experiments.scenarios import scenario
from nestedoco_control.methods.registry import METHODS

LINEAR = nc.LinearProblem(0.8, 1, nc.QuadraticCost(1, 0.1, [1]), 4)
PUSHES = np.random.default_rng(0).normal(0.3, 0.1, (3, 4, 1))
OWN = {"name": "own", "problem": LINEAR, "disturbances": PUSHES}


def test_vectorised_seeds_match_igpc_one_by_one():
    entry = {**OWN, "process_noise": 0.1, "options": {"memory": 1, "bound": 0.5}}
    table = nc.sweep(entry, {"name": "linear-igpc", "memory": 2}, seeds=3).table
    for seed, costs in enumerate(table["cost"].reshape(3, 3)):
        noise = [np.random.default_rng([seed, trial]).normal(size=(4, 1)) for trial in range(3)]
        alone = nc.igpc(LINEAR, PUSHES + 0.1 * np.array(noise), memory=2, bound=0.5, keep_rounds=False)
        np.testing.assert_allclose(costs, alone.costs, rtol=1e-9)


def test_a_built_in_system_is_drawn_again_for_each_seed():
    made = scenario({"system": "double-integrator", "mismatch": "sinusoid", "sensor_noise": 0.01}, 3)
    for seed in 0, 6:
        plant = nc.system("double-integrator", "sinusoid", trials=3, seed=seed).plant
        np.testing.assert_array_equal(made.disturbances(seed), plant.disturbances)
        assert (made.plant(seed).seed, made.plant(seed).sensor_noise) == (seed, 0.01)


def test_a_new_method_needs_only_its_name(monkeypatch, caplog):
    @attrs.frozen(eq=False)
    class Halved(nc.ILQG):
        double: float = 1.0

        def set_up(self, problem):
            return nc.ILC(self.double / 2).set_up(problem)

    monkeypatch.setitem(METHODS, "halved", Halved)
    methods = [{"name": "halved", "double": [0.4, 2]}, "linear-igpc"]
    table = nc.sweep({**OWN, "sensor_noise": 0.01}, methods, seeds=[5, 6]).table
    assert "linear-igpc cannot run on problem=own, sensor_noise=0.01" in caplog.text
    assert list(table["double"]) == [0.4] * 6 + [2] * 6
    problem = scenario({"problem": LINEAR, "disturbances": PUSHES}, None).problem
    assert problem.model(np.array([2.0]), np.array([3.0]), 0) == pytest.approx(4.6)
    plant = nc.Simulator(problem.model, disturbances=PUSHES, sensor_noise=0.01, seed=6)
    np.testing.assert_array_equal(table["cost"][-3:], nc.learn(problem, plant, 3, nc.ILC(1)).costs)


CHANGING = nc.LinearProblem(0.8, 1, nc.QuadraticCost(1, 0.1, PUSHES), 4)


@pytest.mark.parametrize(
    ("problems", "methods", "options", "cause"),
    [
        ("quadrotor", "linear-igpc", {}, "needs a linear problem"),
        ({**OWN, "problem": CHANGING}, "ilc", {}, "same problem in every trial"),
        ({**OWN, "noise": 1}, "ilc", {}, "problem own: 'noise' is not among its keys"),
        ({**OWN, "process_noise": [[1, 2]]}, "ilc", {}, "process_noise has shape"),
        ({"problem": 3}, "ilc", {}, "give a system"),
        (OWN, "ilc", {"trials": 5}, "disturbances for 3 trials"),
        (OWN, "lqr", {}, "must be one of"),
        (OWN, {"name": "ilc", "step": [0.5, 2]}, {}, "method ilc: step"),
        (OWN, {"name": "ilc", "size": 1}, {}, "options are: step"),
        (OWN, {"name": "linear-igpc", "plain": "false"}, {}, "must be true or false"),
        ({**OWN, "process_noise": range(10**9)}, "ilc", {}, "limit is 100,000"),
        ("double-integrator", "ilc", {"trials": 100, "seeds": 90_000}, "limit is 5,000,000"),
    ],
)
def test_bad_input_is_refused(problems, methods, options, cause):
    with pytest.raises(no.InputError, match=cause):
        nc.sweep(problems, methods, **options)
