"""Learners that see loss values keep their bounds, broken ones do not, and both play either level."""

import attrs
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nestedoco as no
from nestedoco.learners.bandit.interior import interior
from nestedoco.testing import check_learner


def wired(kind):
    @attrs.frozen(eq=False)
    class Wired(kind):
        """Gets no gradient, and its values with a sign."""

        sign: float = attrs.field(default=1.0, converter=np.float64)

        def update(self, state, feedback, setting):
            return super().update(state, no.Feedback(None, values=self.sign * feedback.values), setting)

    return Wired


OnePoint, TwoPoint = wired(no.OnePointBandit), wired(no.TwoPointBandit)


def one_point_excess(learner, radius=1.0, G=1.0, seed=0, T=40_000):
    """The regret over the lesser of the stated bound and Flaxman, Kalai and McMahan's, for |f| ≤ C = G·radius."""
    rng, domain = np.random.default_rng(seed), no.Box(-radius, radius)
    slopes = G * rng.choice([-1, 1]) * rng.uniform(0.8, 1, T)
    regret = no.online(jnp.multiply, domain, slopes, learner).losses.sum() + radius * abs(slopes.sum())
    published = 2 * T**0.75 * np.sqrt(3 * radius * G * radius * 2 * G)
    return regret / min(published, learner.regret_bound(no.Setting(domain, rounds=T), G, loss_bound=G * radius))


scales = st.integers(-4, 4).map(lambda power: 10.0**power)


@settings(max_examples=3)
@given(seed=st.integers(0, 2**31), radius=scales, G=scales)
def test_the_bounds_hold_at_every_scale(seed, radius, G):
    assert one_point_excess(OnePoint(seed=seed), radius, G, seed) <= 1
    check_learner(TwoPoint(seed=seed), no.Ball([radius, 0], radius), rounds=2000, gradient_bound=G, seed=seed)


@pytest.mark.parametrize("sign", [0, -1])
def test_a_blind_or_reversed_learner_breaks_them(sign):
    assert one_point_excess(OnePoint(sign)) > 1
    with pytest.raises(AssertionError, match="exceeds the claimed bound"):
        check_learner(TwoPoint(sign), no.Ball([1, 0], 1), rounds=2000)


def test_a_flat_set_has_a_ball_within_its_hull():
    ball = interior(no.Simplex(3))
    np.testing.assert_allclose(ball.hull, np.eye(3) - 1 / 3, atol=1e-9)
    assert 0.5 <= ball.radius * np.sqrt(6) <= 1  # the triangle's inradius is 1/√6


GAME = no.LossGame(lambda x, y, d: (x - d[0]) ** 2 + (x + y - d[1]) ** 2 + 100, no.Box(-1, 1), no.Box(-1, 1))


@pytest.mark.parametrize(("kind", "excess"), [(no.OnePointBandit, 0.3), (no.TwoPointBandit, 0.05)])
def test_both_levels_learn_from_values(kind, excess):
    run = no.run(GAME, np.tile([-0.6, 0.0], (300, 300, 1)), kind(seed=1), kind(seed=2), outer_start=0.8)
    assert run.losses[0] > 101 and run.losses[-100:].mean() < 100 + excess
    assert not np.array_equal(*np.sign(np.diff(run.inner_plays[-2:])))  # each episode has its own directions


def test_stepping_by_hand_replays_an_episode_alike():
    data, learners = np.random.default_rng(0).normal(size=(3, 4, 2)), (no.TwoPointBandit(), no.GradientDescent())
    loop = no.NestedLoop(GAME, *learners, episodes=3)
    for episode in data:
        for row in episode:
            loop.step(row)
        loop.end_episode()
    np.testing.assert_allclose(loop.x, no.run(GAME, data, *learners).next_outer_play)


def test_an_unbounded_set_is_refused():
    with pytest.raises(no.InputError, match="bound the set"):
        no.online(jnp.dot, no.WholeSpace(2), np.ones((3, 2)), no.OnePointBandit())
