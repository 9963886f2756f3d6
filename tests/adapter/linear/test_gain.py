import control
import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from nestedoco_control.experiments.systems import double_integrator

T, DX, DU = 40, 3, 2
COST = nc.QuadraticCost(np.eye(2), 1)


def unstable(seed, *leading):
    """A with spectral radius 1.5, B, and full weights Q and R."""
    rng = np.random.default_rng(seed)
    A, q, r = rng.normal(size=(*leading, DX, DX)), rng.normal(size=(DX, DX)), rng.normal(size=(DU, DU))
    A *= 1.5 / np.abs(np.linalg.eigvals(A)).max(axis=-1)[..., None, None]
    return A, rng.normal(size=(*leading, DX, DU)), q @ q.T, r @ r.T


def gain(A, B, Q, R):
    return nc.LinearProblem(A, B, nc.QuadraticCost(Q, R), T).gain


def growth(matrices):
    return np.linalg.norm(np.linalg.multi_dot(matrices[::-1]), 2)


@pytest.mark.parametrize("seed", range(4))
def test_the_gain_is_dlqr_for_several_inputs_and_full_weights(seed):
    system = unstable(seed)
    np.testing.assert_allclose(gain(*system)[0, 0], control.dlqr(*system)[0], rtol=1e-7)


def test_each_trial_gets_the_gain_of_its_own_system():
    A, B, Q, R = unstable(0, 3, 1)
    A[1] /= 2
    expected = [control.dlqr(A[0, 0], B[0, 0], Q, R)[0], np.zeros((DU, DX)), control.dlqr(A[2, 0], B[2, 0], Q, R)[0]]
    np.testing.assert_allclose(gain(A, B, Q, R)[:, 0], expected, rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_time_varying_unstable_system_is_stabilised(seed):
    A, B, Q, R = unstable(seed, T)
    assert growth(A) > 100
    assert growth(A - B @ gain(A, B, Q, R)[0]) < 1e-3


def test_an_input_that_acts_on_every_fourth_step_is_enough():
    A, B, Q, R = unstable(1)
    B = B * (np.arange(T) % 4 == 0)[:, None, None]
    assert growth(A - B @ gain(A, B, Q, R)[0]) < 1e-2


@pytest.mark.parametrize("leading", [(), (T,)])
def test_the_gain_follows_a_change_of_units(leading):
    A, B, Q, R = unstable(2, *leading)
    x, u = np.array([1e3, 1, 1e-3]), np.array([1e3, 1e-2])
    converted = gain(x[:, None] * A / x, x[:, None] * B / u, Q / np.outer(x, x), R / np.outer(u, u))
    np.testing.assert_allclose(converted * x / u[:, None], gain(A, B, Q, R), atol=1e-6)


@pytest.mark.parametrize("stuck", [1.2, -1.2, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_mode_that_cannot_be_moved_is_named_in_any_basis(stuck, seed):
    basis = np.random.default_rng(seed).normal(size=(DX, DX))
    A, B = basis @ np.diag([2.0, stuck, 0.5]) @ np.linalg.inv(basis), basis[:, [0, 2]]
    with pytest.raises(no.InputError, match=f"cannot be stabilised: A has the eigenvalue {stuck:g},"):
        gain(A, B, np.eye(DX), np.eye(DU))


def test_a_marginally_stable_system_gets_the_lqr_gain():
    np.testing.assert_allclose(double_integrator.problem().gain[0, 0], [[0.42208, 1.24393]], atol=1e-5)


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
