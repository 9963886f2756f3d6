import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from nestedoco_control.expansion import expand
from nestedoco_control.riccati import PlanCurvature
from nestedoco_control.systems import double_integrator

COST = nc.QuadraticCost(np.eye(2), 1)


def test_an_unstable_system_gets_the_lqr_gain():
    gain = double_integrator.problem().gain[0, 0]
    np.testing.assert_allclose(gain, control.dlqr(double_integrator.A, double_integrator.B, np.eye(2), 1)[0])
    np.testing.assert_allclose(gain, [[0.42208, 1.24393]], atol=1e-5)


def test_a_stable_system_gets_no_gain():
    assert not nc.LinearProblem([[0.9, 50], [0, 0.9]], [0, 1], COST, 20).gain.any()


def test_a_mode_that_the_cost_ignores_is_stabilised_too():
    assert nc.LinearProblem(np.diag([0.5, 1.0]), [1, 1], nc.QuadraticCost(np.diag([1, 0]), 0), 20).decay_rate < 1


def test_switching_between_stable_matrices_is_seen_to_be_unstable():
    A = np.tile([[[0.5, 2], [0, 0.5]], [[0.5, 0], [2, 0.5]]], (15, 1, 1))
    problem, x = nc.LinearProblem(A, [1, 1], COST, 30), np.ones(2)
    for closed in (problem.A - problem.B @ problem.gain)[0]:
        x = closed @ x
    assert np.linalg.norm(x) < 1e-2


def test_plan_curvature_agrees_with_a_dense_hessian():
    rng = np.random.default_rng(0)
    A, B, root = rng.normal(size=(5, 3, 3)), rng.normal(size=(5, 3, 2)), rng.normal(size=(5, 5, 5))
    H = root @ root.swapaxes(1, 2)
    response, dense = np.zeros((3, 10)), np.zeros((10, 10))
    for t in range(5):
        joint = np.vstack([response, np.eye(10)[2 * t : 2 * t + 2]])
        dense += joint.T @ H[t] @ joint
        response = np.hstack([A[t], B[t]]) @ joint
    curvature, v, shift = PlanCurvature(A, B, H[:, :3, :3], H[:, 3:, :3], H[:, 3:, 3:]), *rng.uniform(size=(2, 10))
    np.testing.assert_allclose(curvature.times(v), dense @ v)
    np.testing.assert_allclose(curvature.diagonal(), np.diag(dense))
    np.testing.assert_allclose(curvature.inverse(shift).times(v), np.linalg.solve(dense + np.diag(shift), v))


def test_caution_leaves_a_quadratic_alone_and_reweights_a_kink():
    with jax.enable_x64(True):
        c = expand(
            lambda x, u: jnp.abs(x[0] - 1) + (x[1] + u[0]) ** 2, jnp.array([5.0, 1.0]), jnp.ones(1), cautious=True
        )
        assert float(c.xx[0, 0]) == pytest.approx(1 / 4, rel=0.16)
        assert [float(term) for term in (c.xx[1, 1], c.ux[0, 1], c.uu[0, 0])] == [2, 2, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": np.diag([0.5, 1.5]), "B": [1, 0]}, "cannot be stabilised: A has the eigenvalue 1.5"),
        ({"A": np.tile(np.diag([0.5, 1.5]), (10, 1, 1)), "B": [1, 0]}, "cannot be stabilised"),
        ({"gain": [[-0.4, -1.2]]}, "does not stabilise"),
        ({"B": [0, 1, 2]}, "B has shape"),
        ({"A": np.zeros((7, 2, 2))}, "A is given for 7 steps"),
        ({"x0": [1, 2, 3]}, "x0 has shape"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"cost": lambda x, a, t: x**2}, "must be a scalar"),
        ({"cost": lambda x, a, t: np.linalg.norm(x)}, "use jax.numpy"),
        ({"cost": lambda x, a: x @ x}, r"c\(x, u, t\)"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(no.InputError, match=message):
        nc.LinearProblem(**{"A": double_integrator.A, "B": [0, 1], "cost": COST, "horizon": 10, **arguments})
