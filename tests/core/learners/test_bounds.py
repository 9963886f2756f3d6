"""Each learner keeps the bound that it claims, and `check_learner` catches those that do not."""

import itertools
import math

import attrs
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import nestedoco as no
from nestedoco.testing import check_learner

seeds = st.integers(0, 2**32)
scales = st.integers(-6, 6).map(lambda power: 10.0**power)
BALL = no.Ball([1, 2, 3], 1)


def name(value):
    return type(value).__name__


@pytest.mark.parametrize(
    "learner",
    [
        no.GradientDescent(),
        no.AdaGrad(),
        no.FollowTheRegularisedLeader(),
        no.FollowTheRegularisedLeader(scale=0.5),
        no.OptimisticGradientDescent(),
        no.CoinBetting(),
        no.Ader(),
    ],
    ids=name,
)
@settings(max_examples=15)
@given(seed=seeds, radius=scales, G=scales)
@example(seed=0, radius=0.0, G=1.0)
@example(seed=0, radius=1.0, G=0.0)
def test_self_tuning_bounds_hold_at_every_scale(learner, seed, radius, G):
    ball = no.Ball(radius * BALL.center, radius)
    start = ball.project(radius * np.random.default_rng(seed).normal(BALL.center))
    report = check_learner(learner, ball, rounds=2000, gradient_bound=G, seed=seed, start=start)
    if getattr(learner, "scale", None) is None:  # a scale given by hand keeps the bound true, but not small
        assert report.bound <= G * radius * 2000 / 2  # standing still at the center would break it


@pytest.mark.parametrize(
    "kind", [no.GradientDescent, no.AdaGrad, no.FollowTheRegularisedLeader, no.OptimisticGradientDescent]
)
@given(seed=seeds, step=st.floats(1e-3, 3), distance=st.floats(0.1, 4))
def test_fixed_step_bounds_hold(kind, seed, step, distance):
    assert check_learner(kind(step), no.Box([0, 0], [1, 3]), seed=seed, distance=distance).bound < math.inf


def test_the_fixed_step_bound_is_nearly_attained():
    report = check_learner(no.GradientDescent(0.05), no.Box([-1, -1], [1, 1]), distance=0.0)
    assert max(report.regrets.values()) == pytest.approx(report.bound, rel=0.02)


def test_the_bound_of_a_schedule():
    learner, setting = no.GradientDescent(lambda t: 1 / t), no.Setting(BALL, rounds=3)
    assert learner.regret_bound(setting, 3, distance=1) == pytest.approx(1 / 2 + 4 * 2 / 2 + 9 * (11 / 6) / 2)
    check_learner(learner, BALL)


@given(seed=seeds, G=st.just(0.0) | scales, step=st.none() | scales, corner=st.booleans())
def test_exponentiated_gradient_keeps_its_bound(seed, G, step, corner):
    start = np.random.default_rng(seed).dirichlet(np.ones(4), size=2)
    start[0] = np.eye(4)[0] if corner else start[0]
    domain = no.Power(no.Simplex(4), 2)
    report = check_learner(no.ExponentiatedGradient(step), domain, gradient_bound=G, seed=seed, start=start)
    assert report.bound < math.inf


@given(seed=seeds, G=scales, distance=st.floats(0, 100), scale=st.floats(0.1, 10), known=st.booleans())
def test_coin_betting_keeps_its_bound_on_unbounded_sets(seed, G, distance, scale, known):
    learner = no.CoinBetting(scale, gradient_bound=G if known else None)
    domain = no.Box([0, -np.inf, -1], [np.inf, np.inf, 1])
    assert check_learner(learner, domain, gradient_bound=G, seed=seed, distance=distance).bound < math.inf


@pytest.mark.parametrize(
    "make",
    [lambda mu: no.GradientDescent(strong_convexity=mu), lambda mu: no.OnlineNewtonStep(mu)],
    ids=["GradientDescent", "OnlineNewtonStep"],
)
@settings(max_examples=10)
@given(seed=seeds, mu=st.floats(0.1, 0.4))
def test_curved_losses_give_logarithmic_bounds(make, seed, mu):
    assert check_learner(make(mu), BALL, rounds=2000, seed=seed, strong_convexity=mu).bound < 200


@pytest.mark.parametrize(("radius", "G"), [(0, 1), (1, 0)])
def test_the_newton_step_survives_degenerate_games(radius, G):
    report = check_learner(no.OnlineNewtonStep(1), no.Ball([1, 2, 3], radius), rounds=2000, gradient_bound=G)
    assert list(report.regrets.values()) == pytest.approx([0] * 5, abs=1e-9)


@pytest.mark.parametrize("learner", [no.AdaGrad(), no.Ader()], ids=name)
def test_learners_play_in_a_cvxpy_set(learner):
    square = no.CvxpySet(2, lambda v: [v >= -1, v <= 1])
    assert check_learner(learner, square, rounds=2).regrets["constant"] < 2


@attrs.frozen(eq=False)
class Broken(no.GradientDescent):
    sign: float = attrs.field(default=1.0, converter=np.float64)
    shift: float = attrs.field(default=0.0, converter=np.float64)

    def update(self, state, feedback, setting):
        state = super().update(state, no.Feedback(self.sign * feedback.gradient), setting)
        return state._replace(point=state.point + self.shift)


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (Broken(sign=-1), "constant adversary .* exceeds the claimed bound"),
        (Broken(sign=0), "constant adversary .* exceeds the claimed bound"),
        (Broken(shift=0.5), "is outside the set"),
        (Broken(shift=np.nan), "play 1 is not finite"),
    ],
)
def test_broken_learners_are_caught(learner, message):
    with pytest.raises(AssertionError, match=message):
        check_learner(learner, BALL)


def test_an_unregularised_leader_is_caught():
    class Greedy(no.FollowTheRegularisedLeader):
        def update(self, state, feedback, setting):
            return no.FollowTheRegularisedLeader(1e9).update(state, feedback, setting)

    with pytest.raises(AssertionError, match="sign-flipping"):
        check_learner(attrs.frozen(Greedy)(), BALL)


def test_hidden_state_is_caught():
    calls = itertools.count(1)

    @attrs.frozen
    class Counting(no.Learner):
        def update(self, state, feedback, setting):
            return no.State(setting.project(state.point - feedback.gradient / jnp.sqrt(next(calls))))

    with pytest.raises(AssertionError, match="impure"):
        check_learner(Counting(), BALL)


def test_a_learner_without_a_bound_claims_nothing():
    report = check_learner(no.FollowTheLeader(), BALL, rounds=20)
    assert report.bound == math.inf
    assert report.regrets["constant"] < 5


def test_a_bound_needs_a_horizon():
    with pytest.raises(no.InputError, match="rounds"):
        no.AdaGrad().regret_bound(no.Setting(BALL), 1.0)
