import attrs
import cvxpy as cp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import nestedoco as no
from nestedoco.numerics.points import flatten, unflatten
from nestedoco.testing import check_set


def ellipsoid(rng, c, r):
    root = rng.normal(size=(4, 4)) * [1, 1, 10, 0.1]
    return no.Ellipsoid(c, root.T @ root, r), lambda v: [cp.norm(root @ (v - c)) <= r]


# Each makes a set of size r near c, with the same set as cvxpy constraints on a flat vector.
KINDS = {
    "box": lambda rng, c, r: (no.Box(c - r, c + r), lambda v: [cp.abs(v - c) <= r]),
    "ball": lambda rng, c, r: (no.Ball(c, r), lambda v: [cp.norm(v - c) <= r]),
    "l1": lambda rng, c, r: (no.L1Ball(c, r), lambda v: [cp.norm1(v - c) <= r]),
    "simplex": lambda rng, c, r: (no.Simplex(4), lambda v: [v >= 0, cp.sum(v) == 1]),
    "ellipsoid": ellipsoid,
    "half-space": lambda rng, c, r: (no.HalfSpace(c, r - 1), lambda v: [c @ v <= r - 1]),
    "whole": lambda rng, c, r: (no.WholeSpace((2, 2)), lambda v: []),
    "spectral": lambda rng, c, r: (
        no.SpectralBall((2, 2), r),
        lambda v: [cp.sigma_max(v.reshape((2, 2), order="C")) <= r],
    ),
    "product": lambda rng, c, r: (
        no.Product((no.Simplex(2), no.Ball(c[2:], r))),
        lambda v: [v[:2] >= 0, cp.sum(v[:2]) == 1, cp.norm(v[2:] - c[2:]) <= r],
    ),
    "power": lambda rng, c, r: (
        no.Power(no.L1Ball([0, 0], r), 2),
        lambda v: [cp.norm1(v[:2]) <= r, cp.norm1(v[2:]) <= r],
    ),
}
SEEDS = st.integers(0, 10**6)


@pytest.mark.parametrize("kind", KINDS)
@given(seed=SEEDS, radius=st.sampled_from([0, 1e-9, 1, 1e9]))
@example(seed=0, radius=0)
def test_projections_are_feasible_idempotent_and_non_expansive(kind, seed, radius):
    rng = np.random.default_rng(seed)
    check_set(KINDS[kind](rng, (radius or 1) * rng.normal(size=4), radius)[0], samples=12, seed=seed)


@pytest.mark.parametrize("kind", KINDS)
@given(seed=SEEDS, radius=st.floats(0.1, 3))
def test_projections_agree_with_cvxpy(kind, seed, radius):
    rng, v = np.random.default_rng(seed), cp.Variable(4)
    domain, constraints = KINDS[kind](rng, rng.normal(size=4), radius)
    point = 2 * rng.normal(size=4)
    distance = cp.Problem(cp.Minimize(cp.norm(v - point)), constraints(v)).solve(cp.CLARABEL)
    v.value = flatten(domain.project(unflatten(point, domain.center)))
    assert np.linalg.norm(v.value - point) == pytest.approx(distance, abs=1e-6)
    assert all(np.max(constraint.violation()) < 1e-12 for constraint in constraints(v))


def test_a_cvxpy_set_passes_the_check():
    check_set(no.CvxpySet(3, lambda v: [v >= 0, cp.norm(v) <= 2]), tolerance=1e-7)


def test_a_half_space_is_bounded_along_its_normal_only():
    half = no.HalfSpace([3, 4], 10)
    assert [half.support(d) for d in ([6, 8], [0, 0], [-3, -4], [1, 0])] == pytest.approx([20, 0, np.inf, np.inf])
    assert half.contains(half.project([3e20, 4e20]))


@attrs.frozen(eq=False)
class Radial(no.L1Ball):
    def project_flat(self, vector):
        return vector / max(1, np.abs(np.asarray(vector)).sum())


@attrs.frozen(eq=False)
class Halving(no.Ball):
    def project_flat(self, vector):
        return vector / 2


@pytest.mark.parametrize(("broken", "fault"), [(Radial, "not the nearest"), (Halving, "twice")])
def test_the_check_catches_a_wrong_projection(broken, fault):
    with pytest.raises(AssertionError, match=fault):
        check_set(broken([0, 0, 0], 1))
