"""The small-matrix paths, against LAPACK."""

import jax
import numpy as np
import pytest

from nestedoco.numerics import linalg
from nestedoco.numerics.curvature import Dense
from nestedoco.numerics.tracing import compiled

clip, singular_values, solve = map(compiled, (linalg.clip_singular_values, linalg.singular_values, linalg.solve))


@pytest.mark.parametrize("shape", [(2, 3), (3, 2)])
def test_two_singular_values_are_clipped_as_by_an_svd(shape):
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.normal(size=(7, *shape)), full_matrices=False)
    values = np.array([[0, 0], [0.5, 0.2], [3, 0.5], [3, 3], [3, 0], [1e6, 0.5], [1e200, 1e190]])
    matrices = left * values[:, None] @ right
    clipped = clip(matrices, np.float64(1))
    np.testing.assert_allclose(clipped[:6], (left * np.minimum(values, 1)[:, None] @ right)[:6], atol=1e-9)
    np.testing.assert_allclose(np.linalg.svd(clipped[6], compute_uv=False), 1, atol=1e-14)
    np.testing.assert_array_equal(clipped[:2], matrices[:2])
    found = np.sort(singular_values(matrices))[:, ::-1]
    assert (np.abs(found - values) <= 1e-14 * values[:, :1]).all()


def test_huge_matrices_of_rank_one_are_clipped_to_the_bound():
    rng = np.random.default_rng(0)
    matrices = 1e40 * rng.integers(1, 5, size=(7, 2, 1)) * rng.integers(1, 5, size=(7, 1, 3))
    np.testing.assert_allclose(np.linalg.norm(clip(matrices, np.float64(1)), 2, axis=(1, 2)), 1, atol=1e-14)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_solutions_agree_with_numpy_and_flag_indefinite_matrices(size):
    root, right = np.random.default_rng(size).normal(size=(2, size, 5))
    np.testing.assert_allclose(solve(root @ root.T, right), np.linalg.solve(root @ root.T, right), atol=1e-12)
    assert np.isnan(solve(-root @ root.T, right)).all()


def test_a_large_curvature_is_inverted():
    root = np.random.default_rng(0).normal(size=(70, 70))
    product = compiled(lambda H, shift, v: H.inverse(shift).times(v))(Dense(root @ root.T), np.ones(70), root[0])
    np.testing.assert_allclose(product, np.linalg.solve(root @ root.T + np.eye(70), root[0]), atol=1e-10)


@pytest.mark.parametrize("scale", [0, 1e-200, 1, 1e200])
def test_norms_hold_at_any_scale(scale):
    with jax.enable_x64(True):
        assert float(linalg.norm(scale * np.array([3.0, 4.0]))) == pytest.approx(5 * scale, rel=1e-15, abs=0)


@pytest.mark.parametrize(("side", "fused"), [(24, True), (70, False)])
def test_a_thin_product_calls_no_library_while_its_matrix_is_small(side, fused):
    left, right = np.split(np.random.default_rng(0).normal(size=(side, side + 9)), [side], axis=1)
    np.testing.assert_allclose(compiled(linalg.thin_matmul)(left, right), left @ right, atol=1e-12)
    assert ("dot_general" not in str(jax.make_jaxpr(linalg.thin_matmul)(left, right))) == fused
