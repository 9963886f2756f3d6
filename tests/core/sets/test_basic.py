import numpy as np
import pytest

import nestedoco as no


@pytest.mark.parametrize(
    ("domain", "point", "nearest", "support", "diameter"),
    [
        (no.Box([0, -1], [3, 3]), [5, -2], [3, -1], 17, 5),
        (no.Box([0, -np.inf], np.inf), [-1, 0], [0, 0], 0, np.inf),
        (no.Ball([1, 0], 5), [7, 8], [4, 4], 7 + 5 * np.hypot(7, 8), 10),
        (no.Ball([1, 0], 0), [1e200, 0], [1, 0], 1e200, 0),
        (no.SpectralBall((2, 2), 1), [[0, 3], [0.5, 0]], [[0, 1], [0.5, 0]], 3.5, 2 * np.sqrt(2)),
        (no.SpectralBall((2, 1, 2), 1), [[[3, 4]], [[0, 0.1]]], [[[0.6, 0.8]], [[0, 0.1]]], 5.1, 2 * np.sqrt(2)),
        (no.Power(no.Ball([0, 0], 1), 2), [[0, 2], [-3, 0]], [[0, 1], [-1, 0]], 5, 2 * np.sqrt(2)),
    ],
)
def test_closed_forms(domain, point, nearest, support, diameter):
    np.testing.assert_allclose(domain.project(point), nearest, atol=1e-14)
    assert domain.support(point) == pytest.approx(support)
    assert domain.diameter == pytest.approx(diameter)
    assert domain.contains(nearest) and not domain.contains(point)


def test_products_keep_their_form():
    product = no.Product((no.Box(0, 1), {"v": no.Ball([0, 0], 1)}))
    first, second = product.project((2, {"v": [0, -4]}))
    assert (first, second["v"].tolist()) == (1, [0, -1])
    assert product.support((2, {"v": [0, -4]})) == 6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: no.Box([0, 2], [1, 1]), "empty: entry 1"),
        (lambda: no.Box([0, 0], [1, 1, 1]), "shape"),
        (lambda: no.Box(np.nan, 1), "lower holds NaN"),
        (lambda: no.Ball([0], -1), "radius must be at least 0"),
        (lambda: no.SpectralBall(3, 1), "two sizes"),
        (lambda: no.Product([1, 2]), "must be a convex set"),
        (lambda: no.Ball([0, 0], 1).project([1, 2, 3]), r"shape \(3,\)"),
        (lambda: no.Ball([0, 0], 1).project([1, np.nan]), "NaN"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(no.InputError, match=message):
        call()
