"""Any two learners nest, and their bounds add."""

import itertools

import attrs
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nestedoco as no
import nestedoco_control as nc
from nestedoco.game import steps
from nestedoco.numerics.tracing import compiled, scan

N = T = 64
MU, SIMPLEX = 0.2, no.Simplex(2)
G = 1 + 2 * MU * np.sqrt(2)
LEARNERS = (
    no.GradientDescent(),
    no.GradientDescent(strong_convexity=MU),
    no.AdaGrad(),
    no.FollowTheRegularisedLeader(),
    no.ExponentiatedGradient(),
    no.OptimisticGradientDescent(),
    no.OnlineNewtonStep(MU / G**2),
    no.CoinBetting(),
    no.Ader(),
)


@attrs.frozen(eq=False)
class OneOf(no.Learner):
    """Chooses its learner at run time, so that all pairs share one compilation."""

    index: int = attrs.field(converter=np.int64)
    sign: float = attrs.field(default=1.0, converter=np.float64)

    def init(self, setting):
        return no.State(setting.start, [learner.init(setting).memory for learner in LEARNERS])

    def update(self, state, feedback, setting):
        def branch(k):
            own = no.State(state.point, state.memory[k])
            point, memory = LEARNERS[k].update(own, no.Feedback(self.sign * feedback.gradient), setting)
            return no.State(point, [*state.memory[:k], memory, *state.memory[k + 1 :]])

        return jax.lax.switch(self.index, [lambda k=k: branch(k) for k in range(len(LEARNERS))])


def loss(x, y, slopes):
    """Coupled, and MU-strongly convex in x and y jointly."""
    return slopes[0] @ x + slopes[1] @ y + MU / 2 * (x @ x + y @ y + jnp.sum((x - y) ** 2))


GAME = no.LossGame(loss, SIMPLEX, SIMPLEX)
SETTING = no.Setting(SIMPLEX, rounds=T)


@compiled
def mean_loss(outer, inner, data):
    outer, inner = steps.Level(outer, SETTING), steps.Level(inner, SETTING)

    def episode(states, rounds):
        played = no.Episode(jnp.array(0), rounds, jnp.array(T))
        position, _ = steps.play_rounds(GAME, inner, states[0].point, states[1], played, False, False)
        *states, summary = steps.end_episode(GAME, outer, inner, states[0], position, played)
        return states, summary.loss

    return jnp.mean(scan(episode, [steps.init(outer), steps.init(inner)], data)[1])


@pytest.fixture(scope="module")
def slack():
    """By how much a pair stays under the sum of its bounds. The best y changes with the episode."""
    random = np.random.default_rng(0)
    strengths = random.uniform(0.9, 1, (N, T, 2))
    strengths[..., 1] *= random.choice([-1, 1], (N, 1))
    data = strengths[..., None] * np.array([1, -1]) / np.sqrt(2)

    # The simplex is a segment, so a grid gives the comparator.
    points = np.linspace([0, 1], [1, 0], 101)
    x, y, means = points[:, None, None], points[None, :, None], data.mean(axis=1)
    table = np.sum(means[:, 0] * x + means[:, 1] * y + MU / 2 * (x**2 + y**2 + (x - y) ** 2), axis=-1)
    best = table.min(axis=1).mean(axis=1).min()
    bounds = [learner.regret_bound(SETTING, G) / T for learner in LEARNERS]
    return lambda outer, inner: bounds[outer.index] + bounds[inner.index] - (mean_loss(outer, inner, data) - best)


def test_the_nested_theorem_holds_for_every_pair(slack):
    pairs = itertools.product(range(len(LEARNERS)), repeat=2)
    assert [pair for pair in pairs if not 0 <= slack(*map(OneOf, pair)) < np.inf] == []


def test_a_flipped_sign_at_either_level_breaks_it(slack):
    assert slack(OneOf(0, -1), OneOf(0)) < 0
    assert slack(OneOf(0), OneOf(0, -1)) < 0


@pytest.mark.parametrize("learner", [*LEARNERS[2:], "adam"], ids=lambda value: repr(value).split("(")[0])
def test_every_learner_plays_both_levels_of_igpc(learner):
    if learner == "adam":
        learner = no.Optax(pytest.importorskip("optax").adam(0.1))
    problem = nc.LinearProblem(A=0.5 * np.eye(2), B=np.eye(2), cost=nc.QuadraticCost(np.eye(2), np.eye(2)), horizon=10)
    sets = {"plan_set": no.Box(-2, 2), "dac_set": no.Box(-np.ones((1, 2, 2)), 1), "first_plan": [0.5, 0.5]}
    if isinstance(learner, no.ExponentiatedGradient):
        sets |= {"plan_set": SIMPLEX, "dac_set": no.Power(no.Power(SIMPLEX, 2), 1)}
    result = nc.igpc(problem, np.tile([1.0, 0.0], (20, 10, 1)), outer=learner, inner=learner, **sets)
    assert result.costs[-1] < result.costs[0]
    assert not np.allclose(result.run.inner_plays[0, 0], result.run.inner_plays[0, -1])
