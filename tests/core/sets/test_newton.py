import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nestedoco as no
from nestedoco.numerics import linalg
from nestedoco.numerics.curvature import Dense
from nestedoco.numerics.tracing import compiled
from nestedoco.sets.newton import metric, newton_step

SETS = {
    "box": (no.Box(-np.ones(6), 0.5), lambda v: [v >= -1, v <= 0.5]),
    "ball": (no.Ball(np.zeros(6), 1), lambda v: [cp.norm(v) <= 1]),
    "spectral": (no.SpectralBall((2, 3), 1), lambda v: [cp.sigma_max(cp.reshape(v, (2, 3), order="C")) <= 1]),
}


@compiled
def minimiser(domain, slope, matrix):
    return newton_step(domain, jnp.zeros(6), slope, metric(Dense(matrix))).point


@pytest.mark.parametrize("name", SETS)
@given(seed=st.integers(0, 10**6), spread=st.floats(0, 2), pull=st.floats(-1, 2))
def test_a_step_in_a_metric_agrees_with_cvxpy(name, seed, spread, pull):
    rng, (domain, constraints) = np.random.default_rng(seed), SETS[name]
    root = np.logspace(-spread, 0, 6)[:, None] * rng.normal(size=(6, 6))
    slope, v = 10**pull * rng.normal(size=6), cp.Variable(6)
    least = cp.Problem(cp.Minimize(slope @ v + cp.sum_squares(root @ v) / 2), constraints(v)).solve(cp.CLARABEL)
    point = minimiser(domain, slope, root.T @ root)
    assert domain.contains(point.reshape(np.shape(domain.center)))
    assert slope @ point + np.sum((root @ point) ** 2) / 2 == pytest.approx(least, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("size", [1, 2, 3, 9])
def test_inverses_agree_with_numpy_and_flag_indefinite_matrices(size):
    root = np.random.default_rng(size).normal(size=(size + 2, size))
    with jax.enable_x64(True):
        np.testing.assert_allclose(linalg.inverse(jnp.array(root.T @ root)), np.linalg.inv(root.T @ root), atol=1e-10)
        assert np.isnan(linalg.inverse(-jnp.array(root.T @ root))).any()


def test_follow_the_leader_plays_the_running_mean_of_squared_losses():
    targets = np.random.default_rng(0).normal(size=(1, 12, 2))
    free = no.Box([-np.inf] * 2, np.inf)
    game = no.LossGame(lambda x, y, target: jnp.sum(jnp.array([1e4, 1e-4]) * (y - target) ** 2), no.Box(0, 0), free)
    plays = no.run(game, targets, inner=no.FollowTheLeader()).inner_plays[0]
    np.testing.assert_allclose(plays[1:], np.cumsum(targets[0], axis=0)[:-1] / np.arange(1, 12)[:, None], atol=1e-8)


def test_follow_the_leader_is_not_trapped_by_flat_losses():
    # Undamped, it would lose 1 in every round of this sequence.
    slopes = np.r_[0.5, (-1.0) ** np.arange(1, 1000)][None]
    game = no.LossGame(lambda x, y, slope: slope * y, no.Box(0, 0), no.Box(-1, 1))
    assert no.run(game, slopes, inner=no.FollowTheLeader()).losses[0] < 0.1
