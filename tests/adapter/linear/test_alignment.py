"""Systems whose actuators are reversed, swapped or turned between trials."""

import jax
import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from nestedoco.numerics.tracing import compiled
from nestedoco_control.linear.alignment import alignments
from nestedoco_control.linear.game import LinearGame

A, B = np.array([[0.8, 0.2], [0, 0.7]]), np.array([[0.3, 1], [1, 0.2]])


def problem(Bs, horizon):
    Bs = np.array(Bs)[:, None]
    return nc.LinearProblem(A, Bs, nc.QuadraticCost(np.eye(2), 0.1 * np.eye(Bs.shape[-1])), horizon)


def test_reversing_an_actuator_costs_little():
    rng = np.random.default_rng(0)
    w = 0.3 * rng.normal(size=(12, 1, 2)) + 0.1 * rng.normal(size=(12, 60, 2))
    steady, reversed_ = (nc.igpc(problem([B, B * signs] * 6, 60), w).costs[2:] for signs in ([1, 1], [1, -1]))
    assert reversed_.mean() < 1.25 * steady.mean()


@pytest.mark.parametrize("change", [-np.eye(2), np.diag([1, -1]), np.array([[0, 1], [1, 0]])])
def test_aligned_actions_keep_their_effect(change):
    Bs = np.array([B, B @ change]) * [1e3, 1e-2]  # in any units
    first, last = alignments(Bs[:, None])
    np.testing.assert_allclose(Bs[1] @ first, Bs[0], rtol=1e-6)
    np.testing.assert_allclose(last, np.eye(2), atol=1e-6)


@pytest.mark.parametrize("Bs", [[B[:, :1], -B[:, :1]], [B, B * [1, -1]]])
def test_opposite_systems_do_not_cancel_in_a_long_plan(Bs):
    T, du = 401, Bs[0].shape[1]
    plan, M = np.zeros((T, du)), np.zeros((1, du, 2))
    game = LinearGame(problem(Bs, T), no.Ball(plan, 1), no.Ball(M, 1), None)
    with jax.enable_x64(True):
        episodes = (no.Episode(np.int64(k), np.zeros((T, 2)), np.int64(T)) for k in range(2))
        both = [compiled(LinearGame.outer_curvature)(game, plan, M, episode) for episode in episodes]
        mean, ones = jax.tree.map(lambda a, b: (a + b) / 2, *both), np.ones(T * du)
        np.testing.assert_allclose(mean.times(ones), (both[0].times(ones) + both[1].times(ones)) / 2)
