import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc

T = 5


def model(x, u, t):
    return x + jnp.sum(u)


def cost(x, u, t):
    return x @ x + u @ u


def problem(**changes):
    return nc.Problem(**{"model": model, "cost": cost, "x0": [1, 2], "horizon": T, "u_init": [0, 0, 0], **changes})


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"u_init": 2}, [[2]] * T),
        ({"u_init": [1, 2, 3]}, [[1, 2, 3]] * T),
        ({"u_init": [[1], [2], [3]]}, [[1, 2, 3]] * T),
        ({"u_init": np.arange(T)[:, None]}, np.arange(T)[:, None]),
        ({"u_init": np.eye(T, 2)}, np.eye(T, 2)),
        ({"u_init": None, "limits": (-1, [1, 2])}, np.zeros((T, 2))),
        ({"u_init": None, "cost": nc.QuadraticCost(np.eye(2), np.eye(4))}, np.zeros((T, 4))),
        ({"u_init": np.arange(T), "cost": nc.QuadraticCost(np.eye(2), 1)}, np.arange(T)[:, None]),
    ],
)
def test_the_first_guess_is_read_in_any_plain_form(changes, expected):
    np.testing.assert_array_equal(problem(**changes).u_init, np.array(expected, float), strict=True)


def test_columns_and_whole_numbers_become_float_vectors():
    made = problem(x0=[[1], [2]], horizon=5.0, limits=(0, [[1], [2], [np.inf]]))
    assert (made.dx, made.du, made.horizon) == (2, 3, 5)
    np.testing.assert_array_equal(made.x0, np.array([1.0, 2.0]), strict=True)
    np.testing.assert_array_equal(made.limits, [[0, 0, 0], [1, 2, np.inf]])


RAMP = np.arange(1.0, T + 1)[:, None]


@pytest.mark.parametrize(
    ("changes", "high"),
    [
        ({"u_init": None, "limits": (0, RAMP)}, RAMP),
        ({"u_init": 0, "limits": (0, RAMP.ravel())}, RAMP),
        ({"limits": (0, RAMP)}, RAMP * [1, 1, 1]),
        ({"u_init": None, "limits": ([0, 0], RAMP * [1, 2])}, RAMP * [1, 2]),
    ],
)
def test_limits_may_be_given_for_each_step(changes, high):
    made = problem(**changes)
    np.testing.assert_array_equal(made.clip(99 + made.u_init), high)
    np.testing.assert_array_equal(made.clip(99 + made.u_init[3], 3), high[3])
    with pytest.raises(no.InputError, match="give clip the step"):
        made.clip(made.u_init[3])


def test_a_problem_keeps_its_own_copy_of_the_arrays():
    given = np.ones(3)
    made = problem(x0=given, u_init=given, limits=(0, given))
    given[:] = 9
    assert made.x0.max() == made.u_init.max() == made.limits[1].max() == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"x0": [1, np.nan]}, r"x0 holds NaN at index \[1\]"),
        ({"x0": np.eye(2)}, r"x0 has shape \(2, 2\)"),
        ({"u_init": None}, "the number of actions is not known"),
        ({"u_init": []}, "u_init is empty"),
        ({"u_init": np.zeros((T + 1, 3))}, "u_init is given for 6 steps"),
        ({"u_init": [0, np.inf]}, "u_init holds inf"),
        ({"limits": 1}, "limits must be a pair"),
        ({"limits": np.array(1.0)}, "limits must be a pair"),
        ({"limits": 1, "u_init": None}, "limits must be a pair"),
        ({"limits": ([], []), "u_init": None}, "limits has sizes 0 and 0"),
        ({"limits": ("low", 1)}, "limits must be real numbers"),
        ({"limits": (np.nan, 1)}, "limits holds NaN"),
        ({"limits": (0, [1, 2])}, "limits has sizes 1 and 2, but the number of actions is 3"),
        ({"limits": ([0, 2, 0], 1)}, "entry 1 has low = 2 and high = 1"),
        ({"limits": (0, 3 - RAMP)}, "entry 0 at step 3 has low = 0 and high = -1"),
        ({"limits": (0, RAMP[1:])}, r"\(5, 3\) for limits at each step"),
        ({"limits": (0, RAMP.ravel()), "u_init": None}, "could be steps or actions"),
        ({"limits": (np.inf, np.inf)}, "limits allow no action"),
        ({"model": lambda x, u: x}, r"f\(x, u, t\)"),
        ({"model": lambda x, u, t: u}, r"the model returns shape \(3,\), but the state x0 has shape \(2,\)"),
        ({"model": lambda x, u, t: np.sin(x)}, "cannot trace the model: use jax.numpy"),
        ({"model": lambda x, u, t: x + u}, "the model fails on a state of size 2 and an action of size 3"),
        ({"model": lambda x, u, t: None}, "the model"),
        ({"cost": lambda x, u, t: x**2}, "the cost must be a scalar"),
        ({"cost": nc.QuadraticCost(np.eye(3), np.eye(3))}, "Q is 3 × 3, but the number of states is 2"),
        ({"cost": lambda x, u, t, trial: trial * x @ x}, "the same in every trial"),
        ({"cost": nc.QuadraticCost(np.eye(2), np.eye(3), np.zeros((4, T, 2)))}, "the same in every trial"),
        ({"terminal_cost": lambda x: x}, "terminal_cost must be a scalar"),
        ({"terminal_cost": np.eye(2)}, "terminal_cost must be a function"),
        ({"terminal_cost": cost}, "terminal_cost must be a function"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(no.InputError, match=message):
        problem(**changes)
