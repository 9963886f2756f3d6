import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from support.linear import DU, DX, SETS, N, T, random_case


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Q": [1, 2]}, "Q must be a square matrix, not a vector"),
        ({"Q": np.ones((2, 3))}, r"Q has shape \(2, 3\)"),
        ({"Q": [[1, 2], [2, 1]]}, "Q is not positive semidefinite: it has the eigenvalue -1"),
        ({"Q": np.diag([1e9, -1e-9])}, "Q is not positive semidefinite"),
        ({"Q": []}, "Q "),
        ({"R": -1}, "R is not positive semidefinite"),
        ({"R": np.inf}, "R holds inf"),
        ({"x_ref": [1, 2, 3]}, r"x_ref has shape \(3,\)"),
        ({"u_ref": "one"}, "u_ref must be real numbers"),
    ],
)
def test_a_bad_cost_is_named(arguments, message):
    with pytest.raises(no.InputError, match=message):
        nc.QuadraticCost(**{"Q": np.eye(2), "R": 1, **arguments})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"A": [[1, 0], [np.nan, 1]]}, r"A holds NaN at index \[1, 0\]"),
        ({"A": [[1, 0], [1]]}, "A must be real numbers in rows of equal length"),
        ({"B": np.zeros((2, 0))}, "B is empty"),
        ({"A": np.zeros((3, 1, 2, 2)), "x0": np.zeros((4, 2))}, r"different numbers of trials: \[3, 4\]"),
        ({"x0": np.zeros((0, 2))}, "x0"),
        ({"gain": np.zeros((2, 2))}, r"gain has shape \(2, 2\), but needs \(1, 2\)"),
        ({"cost": nc.QuadraticCost(np.eye(3), 1)}, "Q is 3 × 3, but the number of states is 2"),
        ({"cost": nc.QuadraticCost(np.eye(2), np.eye(2))}, "R is 2 × 2, but the number of actions is 1"),
        ({"cost": nc.QuadraticCost(np.eye(2), 1, np.zeros((7, 2)))}, "x_ref is given for 7 steps"),
        ({"cost": lambda x, a, t: x @ np.ones(3)}, "the cost fails on a state of size 2 and an action of size 1"),
        ({"cost": lambda x, a, t: x[0] if x[0] > 0 else 0.0}, "jnp.where in place of if"),
        ({"cost": lambda x, a, t: None}, "the cost"),
        ({"A": np.tile(np.diag([0.5, 1.5]), (10, 1, 1)), "B": [1, 0]}, "cannot be stabilised"),
        ({"A": [[1, 1], [0, 1]], "gain": [[-0.4, -1.2]]}, "does not stabilise"),
        ({"B": [0, 1, 2]}, "B has shape"),
        ({"A": np.zeros((7, 2, 2))}, "A is given for 7 steps"),
        ({"x0": [1, 2, 3]}, "x0 has shape"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"cost": lambda x, a, t: x**2}, "must be a scalar"),
        ({"cost": lambda x, a, t: np.linalg.norm(x)}, "use jax.numpy"),
        ({"cost": lambda x, a: x @ x}, r"c\(x, u, t\)"),
    ],
)
def test_a_bad_problem_is_named(arguments, message):
    valid = {"A": np.eye(2) / 2, "B": [0, 1], "cost": nc.QuadraticCost(np.eye(2), 1), "horizon": 10}
    with pytest.raises(no.InputError, match=message):
        nc.LinearProblem(**{**valid, **arguments})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"problem": np.eye(2)}, "igpc needs a LinearProblem"),
        ({"disturbances": np.zeros((0, T, DX))}, "disturbances has shape"),
        ({"disturbances": np.zeros((T, DX))}, "disturbances has shape"),
        ({"plan_set": (-1, 1)}, "plan_set must be"),
        ({"bound": -1}, "bound must be at least 0"),
        ({"lookback": 0, "bound": 1}, "lookback must be a whole number"),
        ({"first_plan": np.zeros((T + 1, DU))}, "first_plan is given for 10 steps"),
        ({"first_plan": np.zeros((N, T, DU))}, "first_plan has shape"),
        ({"inner": no.GradientDescent}, "inner must be a learner"),
        ({"outer": "newton", "first_plan": np.zeros(DU)}, "outer must be a learner"),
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
def test_a_bad_option_is_named(options, message):
    case = random_case(0)
    with pytest.raises(no.InputError, match=message):
        nc.igpc(**{"problem": case.problem, "disturbances": case.w, **options})
