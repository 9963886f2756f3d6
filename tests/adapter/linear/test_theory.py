"""The theory's inequalities on runs of iGPC, and proof that broken learners fail them."""

import functools
from types import SimpleNamespace

import attrs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nestedoco as no
import nestedoco_control as nc
from nestedoco.numerics.tracing import Node
from nestedoco.support.types import Array
from support.linear import DU, DX, L, N, T, window

LOOKBACK = 3  # one for all random systems, since each needs its own compilation
SLACK = 1 + 1e-9


@attrs.frozen(eq=False)
class LinearCost(Node):
    in_x: Array
    in_a: Array

    def __call__(self, x, a, t, trial):
        return jnp.asarray(self.in_x)[trial, t] @ x + jnp.asarray(self.in_a)[trial, t] @ a


@attrs.frozen(eq=False)
class Constant(Node):
    """A step schedule. Unlike a plain step, it may be negative."""

    step: Array = attrs.field(converter=np.float64)

    def __call__(self, t):
        return self.step


def make_case(seed, shear, stabilised, noise, limit, gamma, linear=False):
    """Closed loops of norm 0.6 in sheared coordinates: they decay, but the state may first grow."""
    rng = np.random.default_rng(seed)
    basis, closed = np.array([[1, shear], [0, 1]]), rng.normal(size=(N, T, DX, DX))
    closed = basis @ (0.6 * closed / np.linalg.norm(closed, 2, axis=(2, 3), keepdims=True)) @ np.linalg.inv(basis)
    B, K = rng.normal(size=(N, T, DX, DU)), stabilised * rng.normal(size=(N, T, DU, DX))
    in_x, in_a = (rng.normal(size=(N, T, size)) + 1 for size in (DX, DU))
    Q, R = (root @ root.swapaxes(2, 3) for root in (rng.normal(size=(N, T, size, size)) for size in (DX, DU)))
    cost = LinearCost(in_x, in_a) if linear else nc.QuadraticCost(Q, R, in_x, in_a)
    problem = nc.LinearProblem(closed + B @ K, B, cost, T, x0=rng.normal(size=DX), gain=K)
    w, first_plan = noise * (rng.normal(size=(N, T, DX)) + 1), rng.uniform(-limit, limit, (T, DU)) / 2
    sets = {"plan_set": no.Box(-limit, limit), "memory": L, "bound": gamma, "first_plan": first_plan}
    cost_bounds = (0, longest(in_x), longest(in_a)) if linear else None
    constants = nc.check_assumptions(problem, w, **sets, cost_bounds=cost_bounds).constants
    theory = nc.guarantee(constants, N, T, lookback=LOOKBACK)
    return SimpleNamespace(problem=problem, w=w, sets=sets, constants=constants, theory=theory)


def cases(linear=False, shear=(0, 1, 4)):
    scales = st.sampled_from([0.1, 1.0, 5.0])
    seeds = st.integers(0, 2**32)
    return st.builds(make_case, seeds, st.sampled_from(shear), st.booleans(), scales, scales, scales, st.just(linear))


def play(case, outer=1.0, inner=1.0):
    """A run with these multiples of the theory's steps."""
    steps = {"outer": outer * case.theory.outer_step, "inner": inner * case.theory.inner_step}
    learners = {level: no.GradientDescent(Constant(step)) for level, step in steps.items()}
    return nc.igpc(case.problem, case.w, **case.sets, **learners, lookback=case.theory.lookback).run


def longest(vectors):
    return np.linalg.norm(vectors, axis=-1).max()


def choices(case, run):
    windows = np.array([[window(w, t) for t in range(T)] for w in case.w])
    return run.outer_plays + np.einsum("itrux,itrx->itu", run.inner_plays, windows)


def sharp_sides(domain, plays, gradients, step):
    """The linearised regret of the updates between `plays`, and what gradient descent at `step` keeps it under."""
    gradients, moves = gradients[: len(plays) - 1], plays[:-1] - plays[1:]
    regret = np.sum(gradients * plays[:-1]) + domain.support(-gradients.sum(axis=0))
    squares = np.sum(plays[0] ** 2) - np.sum(plays[-1] ** 2) - np.sum(moves**2)
    return regret, (squares / 2 + domain.support(plays[-1] - plays[0])) / step + np.sum(gradients * moves)


def sharp(run, level, step):
    """Both sides of the sharp inequality: once for the plan, or once for each trial's DAC matrices."""
    if level == "outer":
        rows = [(run.game.outer_set, np.concatenate([run.outer_plays, [run.next_outer_play]]), run.outer_gradients)]
    else:
        rows = [(run.game.inner_set, *trial) for trial in zip(run.inner_plays, run.inner_gradients, strict=True)]
    return np.transpose([sharp_sides(*row, step) for row in rows])


def keeps_sharp(run, level, step):
    regret, limit = sharp(run, level, step)
    return np.all(regret <= limit + 1e-7 * np.abs(limit))


eagerness = st.sampled_from([1.0, 1e2, 1e5])  # the larger steps reach the edges of the sets


@given(cases(), eagerness)
def test_states_choices_and_gradients_keep_their_bounds(case, factor):
    run, constants = play(case, factor, factor), case.constants
    assert longest(choices(case, run)) <= constants.action_radius * SLACK
    assert longest(run.records.states) <= constants.state_radius * SLACK
    assert T * longest(run.outer_gradients) <= constants.plan_slope * SLACK
    assert longest(run.inner_gradients.reshape(N, T, -1)) <= constants.dac_slope * SLACK


@jax.jit
@jax.grad
def summed_gradient(v, problem, w):
    def trial(A, B, K, Q, R, x_ref, u_ref, v, w):
        def step(x, t):
            a = v[t] - K[t] @ x
            cost = (x - x_ref[t]) @ Q[t] @ (x - x_ref[t]) + (a - u_ref[t]) @ R[t] @ (a - u_ref[t])
            return A[t] @ x + B[t] @ a + w[t], cost

        return jax.lax.scan(step, problem.x0[0, 0], jnp.arange(T))[1].mean()

    return jax.vmap(trial)(problem.A, problem.B, problem.gain, *jax.tree.leaves(problem.cost), v, w).sum()


@given(cases(), eagerness)
def test_the_adjoint_is_the_gradient_of_the_mean_cost_with_the_offsets_fixed(case, factor):
    run = play(case, factor, factor)
    with jax.enable_x64(True):
        expected = np.asarray(summed_gradient(choices(case, run), case.problem, case.w))
    np.testing.assert_allclose(run.outer_gradients, expected, atol=1e-10 * np.abs(expected).max())


any_learner = st.sampled_from([-1e3, 0.0, 1.0, 1e3])


@settings(max_examples=12)
@given(cases(), any_learner, any_learner)
def test_the_certificate_bounds_the_regret_of_any_learner(case, outer, inner):
    regret = no.planning_regret(play(case, outer, inner))
    assert regret.upper <= regret.certificate.total


@settings(max_examples=12)
@given(cases(linear=True), any_learner, any_learner)
def test_the_certificate_is_the_regret_for_linear_costs(case, outer, inner):
    regret = no.planning_regret(play(case, outer, inner))
    assert regret.certificate.total == pytest.approx(regret.upper, rel=1e-6)
    assert regret.certificate.total == pytest.approx(regret.average, rel=1e-4)


@pytest.mark.parametrize("level", ["outer", "inner"])
@given(cases(), eagerness)
def test_the_sharp_inequality_holds(level, case, factor):
    assert keeps_sharp(play(case, factor, factor), level, factor * getattr(case.theory, f"{level}_step"))


@pytest.mark.parametrize("level", ["outer", "inner"])
@given(cases())
def test_the_sharp_inequality_is_an_equality_while_no_projection_is_active(level, case):
    # At a tenth of the theory's steps, so few updates cannot reach the edge of either set.
    regret, limit = sharp(play(case, 0.1, 0.1), level, 0.1 * getattr(case.theory, f"{level}_step"))
    np.testing.assert_allclose(regret, limit, rtol=1e-6)


def assert_keeps_guarantee(run, theory):
    regret = no.planning_regret(run)
    assert regret.upper <= theory.bound
    # The proof bounds the certificate, part by part, which is the stronger claim.
    assert regret.certificate.outer <= theory.outer
    assert regret.certificate.inner + regret.certificate.memory <= theory.inner + theory.truncation


@settings(max_examples=12)
@given(cases(shear=[0]) | cases(linear=True, shear=[0]))
def test_the_bound_holds_for_contracting_systems(case):
    assert_keeps_guarantee(play(case), case.theory)


@settings(max_examples=12)
@given(cases(shear=[4]) | cases(linear=True, shear=[4]))
def test_the_bound_holds_for_systems_that_overshoot(case):
    assert case.constants.overshoot > 1
    assert_keeps_guarantee(play(case), case.theory)


@functools.cache
def tight_case():
    trials, horizon = 100, 200
    cost = LinearCost(np.ones((trials, horizon, 1)), np.zeros((trials, horizon, 1)))
    problem = nc.LinearProblem(0.25, 1, cost, horizon, gain=0)
    w = (-1.0) ** np.arange(trials)[:, None] * np.ones(horizon)
    sets = {"plan_set": no.Box(-1, 1), "memory": 1, "bound": 1, "first_plan": 0}
    constants = nc.check_assumptions(problem, w, **sets, cost_bounds=(0, 1, 0)).constants
    return SimpleNamespace(problem=problem, w=w, sets=sets, theory=nc.guarantee(constants, trials, horizon, lookback=6))


def test_the_tight_instance_comes_within_a_factor_of_two_of_its_bound():
    case = tight_case()
    run = nc.igpc(case.problem, case.w, **case.sets, **case.theory.options).run
    assert case.theory.bound == pytest.approx(0.315, abs=1e-3)
    assert no.planning_regret(run).upper == pytest.approx(0.175, abs=2e-3)
    assert_keeps_guarantee(run, case.theory)


# Each fault as the level that it strikes, and the factor on that level's step for a horizon.
faults = pytest.mark.parametrize(
    ("level", "factor"),
    [
        pytest.param("outer", lambda horizon: -1, id="outer sign flipped"),
        pytest.param("inner", lambda horizon: -1, id="inner sign flipped"),
        pytest.param("outer", lambda horizon: 0, id="outer update disabled"),
        pytest.param("inner", lambda horizon: 0, id="inner update disabled"),
        pytest.param("outer", lambda horizon: 1 / horizon, id="the paper's literal outer step"),
    ],
)


@faults
def test_the_tight_instance_catches_a_fault(level, factor):
    case = tight_case()
    run = play(case, **{level: factor(case.problem.horizon)})
    assert no.planning_regret(run).average > 4 * case.theory.bound


@faults
@settings(max_examples=8)
@given(cases())
def test_the_sharp_inequality_catches_a_fault_at_its_own_level(level, factor, case):
    # From a start off the set's centre, a flipped sign can keep the inequality and break only the equality.
    case.sets["first_plan"] = np.zeros(DU)
    run = play(case, **{level: factor(T)})
    for checked in "outer", "inner":
        assert keeps_sharp(run, checked, getattr(case.theory, f"{checked}_step")) == (checked != level)
