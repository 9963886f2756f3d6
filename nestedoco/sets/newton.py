"""Minimise a convex quadratic over a set, using only the set's Euclidean projection.

This is the projection in a learner's own norm, and the step of every curvature-aware method here.
"""

from typing import NamedTuple

import jax.numpy as jnp

from nestedoco.numerics import linalg
from nestedoco.numerics.curvature import Curvature, Operator
from nestedoco.numerics.tracing import select, while_loop
from nestedoco.sets.base import ConvexSet
from nestedoco.support.types import Array

_JITTER = 1e-11  # relative to the diagonal: makes a singular curvature invertible
_SWEEP = 6  # ADMM iterations between changes of the penalty
_RELAXATION = 1.6


class Metric(NamedTuple):
    """The definite matrix A = curvature + diag(shift), factorised."""

    curvature: Curvature
    shift: Array
    diagonal: Array
    inverse: Operator

    def times(self, vector: Array) -> Array:
        return self.curvature.times(vector) + self.shift * vector


def metric(curvature: Curvature, shift: Array = 0.0) -> Metric:
    diagonal = curvature.diagonal() + shift
    largest = jnp.max(diagonal)
    jitter = _JITTER * jnp.where(diagonal > 0, diagonal, jnp.where(largest > 0, largest, 1.0))
    return Metric(curvature, shift + jitter, diagonal + jitter, curvature.inverse(shift + jitter))


class Step(NamedTuple):
    """A minimiser, the quadratic's gradient there, and the set's outward normal that balances that gradient."""

    point: Array
    gradient: Array
    normal: Array


class _Split(NamedTuple):
    step: Step
    penalty: Array
    sweeps: Array
    done: Array


def newton_step(
    domain: ConvexSet,
    point: Array,
    gradient: Array,
    metric: Metric,
    *,
    normal: Array | None = None,
    accuracy: Array = 1e-6,
    sweeps: int = 50,
) -> Step:
    """Minimise gradient·(v − point) + ½‖v − point‖², in the metric, over the v in `domain`.

    Where the free minimiser leaves the set, ADMM (Boyd et al., 2011) alternates between the quadratic and
    the projection.

    Args:
        normal: A guess at the result's normal, from a similar problem.
        accuracy: The error allowed, in the metric, relative to the length of the step.
        sweeps: A limit on the work. The point returned is in the set in any case.
    """
    free = point - metric.inverse.times(gradient)
    fits = jnp.all(domain.project_flat(free) == free)
    weights = domain.pool_flat(metric.diagonal)

    def sweep(state: _Split) -> _Split:
        rho = state.penalty * weights
        inverse = metric.curvature.inverse(metric.shift + rho)

        def iterate(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            inside, normal, done = carry
            loose = point + inverse.times(rho * (inside - point) - normal - gradient)
            target = inside + _RELAXATION * (loose - inside) + normal / rho
            inside = domain.project_flat(target)
            return inside, rho * (target - inside), done + 1

        before = state.step
        inside, normal, _ = while_loop(lambda c: c[2] < _SWEEP, iterate, (before.point, before.normal, 0))
        pull = metric.times(inside - point)
        # Since `normal` is normal to the set, this residual bounds the error in the metric.
        residual = gradient + pull + normal
        error, length, moved, turned, size = jnp.stack(
            [
                residual * metric.inverse.times(residual),
                (inside - point) * pull,
                weights * (inside - before.point) ** 2,
                weights * ((normal - before.normal) / rho) ** 2,
                weights * inside**2,
            ]
        ).sum(axis=1)
        done = ~(error > accuracy**2 * length) | (moved + turned <= 1e-28 * size)
        # Aim at the penalty under which the point and the normal settle at the same pace.
        balance = jnp.clip(linalg.ratio(turned, moved, 1e4) ** 0.25, 0.1, 10.0)
        penalty = jnp.clip(state.penalty * balance, 1e-12, 1e6)
        return _Split(Step(inside, gradient + pull, normal), penalty, state.sweeps + 1, done)

    nothing = jnp.zeros_like(point)
    guess = Step(point, gradient, nothing if normal is None else normal)
    along_step = linalg.ratio(jnp.sum(gradient * (point - free)), jnp.sum(weights * (point - free) ** 2), 1.0)
    start = _Split(select(fits, Step(free, nothing, nothing), guess), along_step, jnp.array(0), fits)
    return while_loop(lambda state: ~state.done & (state.sweeps < sweeps), sweep, start).step


def damping_weights(domain: ConvexSet) -> tuple[Array, Array]:
    """A diagonal metric in which the set's diameter is at most 1, and its inverse.

    Both are zero along coordinates where the set is unbounded or flat.
    """
    widths = domain.widths_flat()
    bounded = (widths > 0) & jnp.isfinite(widths)
    round_set = linalg.ratio(domain.diameter_flat(), jnp.min(jnp.where(bounded, widths, 1e300))) ** 2
    spans = jnp.where(bounded, widths, 0.0) ** 2 * jnp.minimum(jnp.sum(bounded), jnp.maximum(round_set, 1.0))
    return linalg.ratio(1.0, spans), spans
