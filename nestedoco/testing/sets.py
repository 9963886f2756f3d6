"""Check a convex set."""

import math

import numpy as np

from nestedoco.numerics.points import flatten
from nestedoco.sets.base import ConvexSet, project, support
from nestedoco.support.checks import count

_REACHES = (1e-3, 0.3, 1.0, 3.0, 1e4, 1e20)  # how far out the points lie, in diameters


def _length(vector: np.ndarray) -> float:
    return math.hypot(*vector)


def check_set(domain: ConvexSet, *, samples: int = 24, tolerance: float = 1e-9, seed: int = 0) -> None:
    """Raise `AssertionError` unless a set's methods agree with each other on random points, near and far.

    The projection must be finite, idempotent and non-expansive; what it removes must be normal to the set, as
    the support function describes it; and no two projections may lie farther apart than the diameter.

    Args:
        domain: The set.
        samples: How many points to try.
        tolerance: Relative to the size of the set, or of the point if the set is unbounded.
        seed: For the points.
    """
    rng, center, diameter = np.random.default_rng(seed), flatten(domain.center), float(domain.diameter)
    bounded = math.isfinite(diameter)
    size = (diameter if bounded else 0) + _length(center) or 1.0
    last = last_nearest = center

    for k in range(count(samples, "samples")):
        point = center + (k > 0) * size * _REACHES[k % len(_REACHES)] * rng.normal(size=center.shape)
        nearest = np.asarray(project(domain, point))
        slack = tolerance * (size if bounded else size + _length(point) + _length(last))
        removed, apart = point - nearest, _length(nearest - last_nearest)
        claims = {
            "the projection is not finite": np.isfinite(nearest).all(),
            "the center is outside the set": k > 0 or _length(removed) <= slack,
            "projecting twice differs from once": _length(np.asarray(project(domain, nearest)) - nearest) <= slack,
            "the projection moves two points apart": apart <= _length(point - last) + slack,
            "two points lie farther apart than the diameter": apart <= diameter + slack,
        }
        if _length(removed) > slack:
            normal = removed / _length(removed)
            # On an unbounded set, rounding can tilt a normal enough to make its support infinite.
            reach = float(support(domain, normal)) if bounded else normal @ nearest
            error = slack * (1 + size / _length(removed))
            claims["the projection is not the nearest point, by the support function"] = (
                abs(reach - normal @ nearest) <= error and normal @ (last_nearest - nearest) <= error
            )
        for fault, holds in claims.items():
            if not holds:
                raise AssertionError(f"{type(domain).__name__}: {fault}, at the point {point}")
        last, last_nearest = point, nearest
