"""The default learners keep their bound, whatever their leader does."""

import attrs
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nestedoco as no
import nestedoco_control as nc
from nestedoco.regret.regret import certify
from nestedoco_control.linear.hedging import HedgedLeader
from nestedoco_control.linear.igpc import _dacs

T, D = 2500, 2


@attrs.frozen(eq=False)
class Scripted(no.Learner):
    uses_curvature = True
    plays: np.ndarray

    def init(self, setting):
        return no.State(self.plays[:1], jnp.zeros((), int))

    def update(self, state, feedback, setting):
        return no.State(self.plays[state.memory + 1][None], state.memory + 1)


def play(learner, slopes, curvature=0.0):
    data = np.column_stack([slopes, np.full(T, curvature)])
    return no.online(lambda x, d: d[0] * x + d[1] * x**2 / 2, no.Box(-1, 1), data, learner)


@settings(max_examples=12)
@given(seed=st.integers(0, 2**31), jumps=st.sampled_from([0, 1e-3, 0.5]), power=st.integers(-6, 6))
def test_a_leader_that_is_always_wrong_is_held_to_the_regret_and_the_path(seed, jumps, power):
    rng, G = np.random.default_rng(seed), 10.0**power
    wrong = np.cumprod(np.where(rng.random(T + 1) < jumps, -1.0, 1.0))
    slopes = G * wrong[:T] * rng.uniform(0.5, 1, T)
    run, bound = play(HedgedLeader(Scripted(wrong)), slopes), G * D * (3 * np.sqrt(T) + 1)
    assert run.losses.sum() + abs(slopes.sum()) <= bound < slopes @ wrong[:T]  # the leader alone would break it
    assert np.abs(np.diff(run.plays)).sum() <= 4 * D * np.sqrt(T)


def test_a_leader_that_is_right_but_for_round_off_is_left_alone():
    plays = np.append(0.9, np.full(T, 1e-12))
    run = play(HedgedLeader(Scripted(plays)), np.append(-0.9, np.zeros(T - 1)), curvature=1.0)
    np.testing.assert_array_equal(run.plays, plays[:T])


def test_the_defaults_keep_their_bound_where_the_last_trial_misleads():
    problem, w = nc.LinearProblem(0.25, 1, lambda x, a, t: x, T), np.resize([1.0, -1.0], (12, 1)) * np.ones(T)
    sets = {"plan_set": no.Box(0, 0), "memory": 1, "bound": 1, "first_plan": 0}
    constants = nc.check_assumptions(problem, w, **sets, cost_bounds=(0, 1, 0)).constants
    bound = nc.guarantee(constants, len(w), T).default_bound
    assert bound == pytest.approx((8 + 128 / 9) / np.sqrt(T) + 8 / 3 / T, rel=0.02)  # by hand, for ρ = 1/4
    run = nc.igpc(problem, w, **sets, outer=no.GradientDescent(0)).run  # the plan has no choice
    assert certify(run).total <= bound


def test_the_default_box_is_covered():
    problem = nc.LinearProblem(0.5 * np.eye(2), np.eye(2), nc.QuadraticCost(np.eye(2), np.eye(2)), 10)
    constants = nc.check_assumptions(
        problem, np.ones((3, 10, 2)), plan_set=no.Box(-1, 1), memory=3, bound=None
    ).constants
    corner = _dacs(None, None, None, None, problem).upper[0]
    assert constants.dac_radius == pytest.approx(np.linalg.norm(corner, 2))
