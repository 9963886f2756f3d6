"""The constants of the a-priori bound, and the check of its assumptions."""

import attrs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nestedoco as no
import nestedoco_control as nc
from support.linear import DU, DX, SETS, N, T, random_case

COST = nc.QuadraticCost(np.eye(2), 1)
CONSTANTS = nc.SystemConstants(
    overshoot=2,
    decay_rate=0.5,
    input_gain=0.1875,
    disturbance_radius=2,
    plan_radius=8,
    plan_distance=3,
    start_radius=1,
    memory=4,
    dac_radius=1,
    dx=3,
    du=9,
    smoothness=0.5,
    state_slope=4,
    action_slope=2,
)


def test_the_guarantee_matches_a_worked_example():
    # Da = 16, Dx = 22, k = 3/4, Γ = 5, Gm = 20, Rm = √12, Δ = 16, v = 10, b = 1680, e = 268.
    theory = nc.guarantee(CONSTANTS, 25, 100)
    assert theory.lookback == 5
    assert (theory.outer_step, theory.outer) == pytest.approx((100 * 3 / 25, 3))
    assert (theory.inner_step, theory.inner) == pytest.approx(np.sqrt([12 / 376000, 12 * 37.6]))
    assert theory.truncation == pytest.approx(268 / 32)
    assert nc.guarantee(CONSTANTS, 25, 100, lookback=98).truncation > 0
    assert nc.guarantee(CONSTANTS, 25, 100, lookback=99).truncation == 0


def test_a_flat_cost_needs_no_learning():
    theory = nc.guarantee(attrs.evolve(CONSTANTS, smoothness=0, state_slope=0, action_slope=0), 25, 100)
    assert theory.bound == theory.outer_step == theory.inner_step == 0


@pytest.mark.parametrize(
    ("name", "value"), [("overshoot", 0.5), ("decay_rate", 1), ("memory", 1.5), ("smoothness", -1), ("dx", 0)]
)
def test_a_bad_constant_is_named(name, value):
    with pytest.raises(no.InputError, match=name):
        attrs.evolve(CONSTANTS, **{name: value})


@given(st.integers(0, 2**32), st.floats(0, 4), st.booleans())
def test_every_product_keeps_the_stability_pair(seed, shear, varying):
    rng = np.random.default_rng(seed)
    A = rng.uniform(-0.5, 0.5, (N, T if varying else 1, 1, 2)) * np.eye(2) + [[0, shear], [0, 0]]
    problem = nc.LinearProblem(A, [0, 1], COST, T, gain=[0, 0])
    constants = nc.check_assumptions(problem, np.ones((N, T, 2)), **SETS).constants
    A, ratios = np.broadcast_to(A, (N, T, 2, 2)), [1.0]
    for start in range(T):
        product = np.eye(2)
        for n in range(1, T - start + 1):
            product = A[:, start + n - 1] @ product
            ratios.append(np.linalg.norm(product, 2, axis=(1, 2)).max() / constants.decay_rate**n)
    assert max(ratios) == pytest.approx(constants.overshoot)


def test_the_stabilised_double_integrator_overshoots_its_state_bound_for_c_of_one():
    problem = nc.LinearProblem([[1, 1], [0, 1]], [0, 1], COST, 40, x0=[0.6, 0.8])
    closed = (problem.A - problem.B @ problem.gain)[0, 0]
    constants = nc.check_assumptions(problem, np.zeros((1, 40, 2)), plan_set=no.Box(0, 0), memory=1, bound=1).constants
    peak = max(np.linalg.norm(np.linalg.matrix_power(closed, n) @ [0.6, 0.8]) for n in range(40))
    assert attrs.evolve(constants, overshoot=1).state_radius < peak <= constants.state_radius


@jax.jit
def derivatives(problem, points):
    def at(point, t, trial):
        def cost(point):
            return problem.stage_cost(point[:DX], point[DX:], t, trial)

        return jax.grad(cost)(point), jax.hessian(cost)(point)

    trial, t = jnp.divmod(jnp.arange(len(points)) % (N * T), T)
    return jax.vmap(at)(points, t, trial)


@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_the_cost_constants_bound_the_stabilised_cost_closely(seed, stabilised, by_user):
    case = random_case(seed, stabilised)

    def by_hand(Dx, Da):  # no weight is above 2
        return 4, 4 * (Dx + np.linalg.norm(case.x_ref, axis=-1).max()), 4 * Da

    c = nc.check_assumptions(case.problem, case.w, **SETS, cost_bounds=by_hand if by_user else None).constants
    x, v = (np.random.default_rng([seed, k]).normal(size=(100 * N * T, size)) for k, size in enumerate((DX, DU)))
    x, v = (r * p / np.linalg.norm(p, axis=1, keepdims=True) for r, p in ((c.state_radius, x), (c.action_radius, v)))
    with jax.enable_x64(True):
        slopes, hessians = map(np.asarray, derivatives(case.problem, np.hstack([x, v])))
    in_x, in_v = (np.linalg.norm(part, axis=1).max() for part in np.split(slopes, [DX], axis=1))
    shares = np.array([np.linalg.eigvalsh(hessians).max() / c.smoothness, in_x / c.state_slope, in_v / c.action_slope])
    assert (0.25 if by_user else 0.9) < shares.min()
    assert shares.max() <= 1 + 1e-9


@pytest.mark.parametrize(
    ("plan_set", "first_plan", "radius", "distance"),
    [
        (no.Box([-3, 0], [1, 4]), [0, 0], 5, 5),
        (no.Box([-3, 0], [0, 4]), None, 5, 5),
        (no.Ball([3, 4], 2), [3, 5], 7, 3),
        (no.Ball([3, 4], 2), None, 7, 4),
        (no.Ball(np.ones((T, DU)), 2), [1, 1], 3 * 2**0.5, 2 * 2**0.5),
    ],
)
def test_the_plan_radii(plan_set, first_plan, radius, distance):
    case = random_case(0)
    c = nc.check_assumptions(case.problem, case.w, **SETS | {"plan_set": plan_set}, first_plan=first_plan).constants
    assert (c.plan_radius, c.plan_distance) == pytest.approx((radius, distance))


def test_each_failed_assumption_is_named():
    problem = nc.LinearProblem([[0.9, 50], [0, 0.9]], [0, 1], lambda x, a, t: x @ x, T, gain=[0, 0])
    report = nc.check_assumptions(problem, np.ones((N, T, 2)), plan_set=None, memory=1, bound=None)
    assert (report.status.ok, report.status.code, report.constants) == (False, "unmet", None)
    for cause in "unbounded", "stability", "cost_bounds":
        assert cause in report.status.message
    with pytest.raises(no.InputError, match="check_assumptions"):
        nc.guarantee(report.constants, N, T)


def test_a_cost_function_is_taken_on_trust_and_the_status_says_so():
    problem, w = nc.LinearProblem(0, 1, lambda x, a, t: x, T, gain=0), np.ones((N, T))
    status = nc.check_assumptions(problem, w, **SETS, cost_bounds=(0, 1, 0)).status
    assert status.ok
    assert "convex" in status.message
    with pytest.raises(no.InputError, match="three numbers"):
        nc.check_assumptions(problem, w, **SETS, cost_bounds=(1, 1))
    with pytest.raises(no.InputError, match="outside plan_set"):
        nc.check_assumptions(problem, w, **SETS, first_plan=9)
