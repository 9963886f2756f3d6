import inspect
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import attrs
import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from nestedoco import Box, InputError, Power, Product, SpectralBall
from nestedoco.sets.cvx import cones, conic
from nestedoco.sets.cvx.cvxpy_set import CvxpySet

NORMAL = np.array([1.0, 2.0, -1.0])


def simplex(v, r=1.0):
    return [v >= 0, cp.sum(v) == r]


def hull(v, r=1.0):
    weights = cp.Variable(3, nonneg=True)
    return [v == r * weights, cp.sum(weights) == 1]


def onto_simplex(y):
    y = y - y.max()
    return np.maximum(y - np.max((np.cumsum(np.sort(y)[::-1]) - 1) / np.arange(1, len(y) + 1)), 0)


def onto_ball(y):
    return y / max(1, np.linalg.norm(y))


def onto_psd(y):
    values, vectors = np.linalg.eigh((y + y.T) / 2)
    return vectors * np.maximum(values, 0) @ vectors.T


# The shape, the constraints at size r, and the projection at size 1.
CASES = {
    "simplex": (3, simplex, onto_simplex),
    "hull": (3, hull, onto_simplex),
    "ball": (3, lambda v, r: [cp.norm(v) <= r], onto_ball),
    "scaled ball": (3, lambda v, r: [cp.norm(v / r) <= 1], onto_ball),
    "squares": (3, lambda v, r: [cp.sum_squares(v) <= r**2], onto_ball),
    "box": ((2, 3), lambda v, r: [cp.abs(v) <= r], lambda y: y.clip(-1, 1)),
    "half-space": (3, lambda v, r: [NORMAL @ v <= r], lambda y: y - NORMAL * max(0, NORMAL @ y - 1) / 6),
    "spectral": ((2, 3), lambda v, r: [cp.sigma_max(v) <= r], SpectralBall((2, 3), 1).project),
    "psd": ((3, 3), lambda v, r: [v >> 0, v == v.T], onto_psd),
    "exponential": (3, lambda v, r: [cp.exp(v / r) <= np.e], lambda y: np.minimum(y, 1)),
}
SIMPLEX = CvxpySet(3, simplex)
LENS = CvxpySet(3, lambda v: [cp.norm(v) <= 1, cp.norm1(v - 0.5) <= 1.5, v[0] <= 0.6])


@pytest.mark.parametrize(("size", "offset"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e6)])
@pytest.mark.parametrize("name", CASES)
def test_matches_closed_forms_at_every_scale(name, size, offset):
    shape, constraints, exact = CASES[name]
    domain = CvxpySet(shape, lambda v: constraints(v - offset, size))
    rng = np.random.default_rng(0)
    for distance in (0.3, 2, 1e4, 1e20):
        point = distance * rng.normal(size=shape)
        nearest = domain.project_flat((offset + size * point).ravel()).reshape(shape)
        expected = exact(point)
        assert_allclose((nearest - offset) / size, expected, rtol=0, atol=1e-8 * max(1, abs(expected).max()))


@pytest.mark.parametrize("name", CASES)
def test_stays_accurate_beside_the_boundary(name):
    shape, constraints, exact = CASES[name]
    domain, rng = CvxpySet(shape, lambda v: constraints(v, 1.0)), np.random.default_rng(1)
    for step in (0, 1e-11, 1e-8, 1e-5):
        point = exact(3 * rng.normal(size=shape)) + step * rng.normal(size=shape)
        assert_allclose(domain.project(point), exact(point), rtol=0, atol=1e-8)


@given(arrays(float, (2, 3), elements=st.floats(-1e3, 1e3)))
def test_projection_is_feasible_idempotent_and_non_expansive(points):
    first, second = map(LENS.project, points)
    assert max(np.linalg.norm(first) - 1, abs(first - 0.5).sum() - 1.5, first[0] - 0.6) <= 1e-9
    assert_array_equal(LENS.project(first), first)
    assert np.linalg.norm(first - second) <= np.linalg.norm(points[0] - points[1]) + 1e-8


def test_far_point_keeps_its_place_along_a_face():
    assert_allclose(CvxpySet(2, lambda v: cp.abs(v) <= 1).project([1e20, 0.3]), [1, 0.3], atol=1e-9)


@pytest.mark.parametrize("distance", [1e10, 1e20, 1e50])
def test_far_point_lands_on_an_unbounded_set(distance):
    orthant, cylinder = CvxpySet(2, lambda v: v >= 1), CvxpySet(5, lambda v: cp.norm(v[1:]) <= 1)
    for point in distance * np.random.default_rng(0).normal(size=(4, 5)):
        assert_allclose(orthant.project(point[:2]), np.maximum(point[:2], 1), rtol=1e-8)
        assert_allclose(cylinder.project(point), [point[0], *onto_ball(point[1:])], rtol=1e-8, atol=1e-8)


def test_point_beside_the_tip_of_a_parabola():
    assert_allclose(CvxpySet(2, lambda v: cp.square(v[1]) <= v[0]).project([-6e-15, 0]), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("shape", "constraints", "diameter"),
    [
        (25, lambda v: cp.norm(v) <= 1, 2),
        (25, lambda v: cp.sum_squares(v - 3) <= 9, 6),
        (9, lambda v: cp.quad_form(v, np.eye(9) + 1) <= 1, 2),
        (9, lambda v: cp.norm1(v) <= 1, 2),
        (9, simplex, np.sqrt(2)),
        (9, lambda v: cp.abs(v) <= 1, 6),
        ((3, 3), lambda v: [v >> 0, v == v.T, cp.trace(v) == 1], np.sqrt(2)),
        (3, lambda v: [cp.norm(v[1:]) <= 1e-4, cp.abs(v[0]) <= 1e4], 2e4),
    ],
)
def test_diameter_is_tight_and_never_too_small(shape, constraints, diameter):
    assert 1 - 1e-12 <= CvxpySet(shape, constraints).diameter / diameter <= 1 + 1e-5


def test_short_sides_of_long_sets_hold():
    long = CvxpySet(2, lambda v: [v >= 0, v <= np.array([1e9, 1])])
    assert_allclose(long.project([5e8, 1.0001]), [5e8, 1], rtol=1e-9)
    assert_allclose(long.widths_flat(), [1e9, 1], rtol=1e-9)
    assert_allclose(CvxpySet(2, lambda v: v >= 0).project([-1, 1e20]), [0, 1e20], atol=1e-9)


def test_points_inside_need_no_solver(monkeypatch):
    nuclear = CvxpySet((2, 2), lambda v: [cp.normNuc(v) <= 1, cp.sum(v) == 0.3])
    monkeypatch.setattr(conic, "solve", None)
    for domain, point in [
        (SIMPLEX, [0.1, 0.2, 0.7]),
        (LENS, [0.6, 0.1, 0.7]),
        (nuclear, [[0.1, 0], [0, 0.2]]),
    ]:
        assert_array_equal(domain.project(point), point)


def test_points_inside_are_unchanged_with_auxiliary_variables():
    assert_array_equal(CvxpySet(3, hull).project([0.1, 0.2, 0.7]), [0.1, 0.2, 0.7])


def test_domains_of_atoms_count():
    assert_allclose(CvxpySet((), lambda v: cp.inv_pos(v) <= 2).project(-1), 0.5)


@pytest.mark.skipif("approx" not in inspect.signature(cp.pnorm).parameters, reason="this cvxpy only approximates it")
def test_power_cone():
    domain = CvxpySet(3, lambda v: cp.pnorm(v, 3, approx=False) <= 1)
    assert_allclose(domain.project([2, 2, 2]), 3 ** (-1 / 3), rtol=1e-8)


def test_matrices_flatten_in_c_order():
    upper = np.arange(6.0).reshape(2, 3)
    domain = CvxpySet((2, 3), lambda v: [v >= 0, v <= upper])
    assert_allclose(domain.project(np.full((2, 3), 9)), upper, atol=1e-9)
    assert_allclose(domain.widths_flat(), upper.ravel(), atol=1e-9)


def test_support_diameter_center_and_contains():
    assert SIMPLEX.support([1e-30, 3e-30, -1e-30]) == pytest.approx(3e-30, rel=1e-9, abs=0)
    assert SIMPLEX.support([0, 0, 0]) == 0
    assert SIMPLEX.diameter == pytest.approx(np.sqrt(2))
    assert_allclose(SIMPLEX.center, 1 / 3)
    assert SIMPLEX.contains(SIMPLEX.center)
    assert not SIMPLEX.contains([0.5, 0.5, 1e-6])


def test_unbounded_sets():
    half = CvxpySet(2, lambda v: v <= np.array([1, np.inf]))
    assert half.support([2, 0]) == pytest.approx(2)
    assert half.support([1, 1]) == half.diameter == np.inf
    parabola = CvxpySet(2, lambda v: v[0] ** 2 <= v[1])
    assert parabola.support([2, -1]) == pytest.approx(1)
    assert parabola.support([1, 0]) == np.inf


def test_no_constraints_is_the_whole_space():
    space = CvxpySet(2, lambda v: [])
    assert_array_equal(space.project([1e30, -2]), [1e30, -2])
    assert space.diameter == np.inf


@pytest.mark.parametrize("place", [0, 1e-9, 1e9])
@pytest.mark.parametrize("zero", [lambda v: v == 0, lambda v: cp.norm(v) <= 0, lambda v: cp.sum_squares(v) <= 0])
def test_single_point(zero, place):
    domain = CvxpySet(2, lambda v: zero(v - place))
    assert_allclose(domain.project([3, 4]), place, rtol=1e-12)
    assert domain.diameter == 0


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_empty_sets_are_refused(size):
    for constraints in (
        lambda v: [v >= size, v <= 0.999999 * size],
        lambda v: [cp.norm(v) <= -size],
        lambda v: [cp.sum_squares(v) <= size**2, v >= size],
        lambda v: [v <= -np.inf],
    ):
        with pytest.raises(InputError, match="the set is empty"):
            CvxpySet(2, constraints)


@pytest.mark.parametrize(
    ("constraints", "cause"),
    [
        (lambda v: [cp.norm(v) >= 1], "DCP"),
        (lambda v: [v == cp.Variable(2, integer=True)], "integer"),
        (lambda v: [cp.FiniteSet(v, [0, 1])], "integer"),
        (lambda v: None, "list of cvxpy constraints"),
        (lambda v: [cp.norm(v)], "list of cvxpy constraints"),
        (lambda v: [v <= np.ones(3)], "shape"),
        (lambda v: [v < 1], "Strict"),
        (lambda v: [v <= np.nan], "NaN"),
        (lambda v: [v <= cp.Parameter()], "no value"),
        (lambda v: [cp.Variable(2) <= 1], "none of the constraints"),
        ([], "must be a function"),
    ],
)
def test_bad_constraints_are_refused(constraints, cause):
    with pytest.raises(InputError, match=cause):
        CvxpySet(2, constraints)


def test_parameters_keep_their_first_values():
    radius = cp.Parameter(value=1.0)
    domain = CvxpySet(2, lambda v: cp.norm1(v) <= radius)
    radius.value = 9.0
    assert_allclose(domain.project([3, 0]), [1, 0], atol=1e-9)


def test_nan_passes_through_the_flat_methods():
    assert np.isnan(SIMPLEX.project_flat(np.array([np.nan, 0, 0]))).all()
    assert np.isnan(SIMPLEX.support_flat(np.array([np.inf, 0, 0])))


def test_inside_power_and_product():
    points = np.random.default_rng(0).normal(size=(200, 3))
    power = Power(SIMPLEX, 200)
    assert_allclose(power.project(points), [onto_simplex(point) for point in points], atol=1e-9)
    assert power.diameter == pytest.approx(np.sqrt(400))
    product = Product((SIMPLEX, Box(0, 1)))
    assert_allclose(product.project(([2, 0, 0], 3))[0], [1, 0, 0], atol=1e-9)
    assert product.support(([2, 0, 0], 3)) == pytest.approx(5)


def test_pickles_after_use():
    points = [[3, -1, 2], [0.6, 0.1, 0.7]]
    before = [LENS.project(point) for point in points]
    restored = pickle.loads(pickle.dumps(LENS))
    assert_array_equal([restored.project(point) for point in points], before)


def test_two_threads():
    points = np.random.default_rng(0).normal(0.3, 0.4, size=(60, 3))
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(list(pool.map(LENS.project, points)), [LENS.project(point) for point in points])


def spoil(monkeypatch, solver, change):
    real = getattr(cones, solver)
    monkeypatch.setattr(cones, solver, lambda *args: change(real(*args)))


@pytest.mark.parametrize("solver", ["_clarabel", "_scs"])
@pytest.mark.parametrize("outcome", [cones.Outcome.FAILED, cones.Outcome.INFEASIBLE])
def test_either_solver_may_fail(monkeypatch, solver, outcome):
    spoil(monkeypatch, solver, lambda result: attrs.evolve(result, outcome=outcome))
    assert_allclose(SIMPLEX.project([1, 0.5, -1]), [0.75, 0.25, 0], atol=1e-8)


def test_answers_outside_the_set_are_never_returned(monkeypatch):
    for solver in ("_clarabel", "_scs"):
        spoil(monkeypatch, solver, lambda result: attrs.evolve(result, x=result.x + 1e-3))
    with pytest.raises(RuntimeError, match="neither Clarabel nor SCS"):
        SIMPLEX.project([1, 0.5, -1])


def test_importing_leaves_cvxpy_unloaded():
    code = "import sys, nestedoco.sets.cvx.cvxpy_set; sys.exit('cvxpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
