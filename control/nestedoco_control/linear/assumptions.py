"""Check that a linear problem meets the assumptions of the a-priori bound, and measure its constants."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import attrs
import jax.numpy as jnp
import numpy as np

import nestedoco as no
from nestedoco.numerics.tracing import compiled, each
from nestedoco.support.checks import InputError, count, number, real_array
from nestedoco.support.types import Array
from nestedoco_control.linear.bound import SystemConstants, guarantee
from nestedoco_control.linear.igpc import as_disturbances, default_dac_bounds, plans_in
from nestedoco_control.linear.problem import LinearProblem
from nestedoco_control.modelling.costs import QuadraticCost
from nestedoco_control.modelling.schedules import as_plan

_CostBounds: TypeAlias = Callable[[float, float], Sequence[float]]  # from (Dx, Da) to (β, Gx, Ga)

_NEGLIGIBLE = 1e-12  # the norm at which longer products are no longer formed
_RATES = 64  # how many decay rates are tried


@attrs.frozen
class Assumptions:
    """Whether the a-priori bound covers a problem.

    Attributes:
        status: "met", or "unmet" with each assumption that fails.
        constants: For `guarantee`. None if an assumption fails.
    """

    status: no.Status
    constants: SystemConstants | None


def _norms(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.norm(matrices, 2, axis=(-2, -1))


def _longest(vectors: np.ndarray) -> float:
    return float(np.linalg.norm(vectors, axis=-1).max())


def _stability_pairs(closed: np.ndarray, horizon: int) -> list[tuple[float, float]]:
    """Pairs (C, ρ) that bound every product of consecutive matrices. Empty if no length of product contracts."""
    peaks, products = [1.0], closed
    for n in range(1, horizon + 1):
        peaks.append(max(_norms(products).max(), _NEGLIGIBLE))
        if not _NEGLIGIBLE < peaks[-1] < 1e100 or n == horizon:
            break
        products = closed @ products if closed.shape[1] == 1 else closed[:, n:] @ products[:, :-1]
    rates = np.array(peaks[1:]) ** (1 / np.arange(1, len(peaks)))
    if rates.min() >= 1:
        return []
    # Any product splits into blocks of the best length, each within ρ to that power, and a shorter rest.
    rests = np.arange(rates.argmin() + 1)
    return [
        (np.max(np.take(peaks, rests) / rate**rests), rate)
        for rate in np.linspace(rates.min(), 1, _RATES, endpoint=False)
    ]


@compiled
def _extremes(domain: no.ConvexSet) -> tuple[Array, Array]:
    """The corners of the smallest box round a set."""
    axes = jnp.arange(domain.size)
    down, up = (each(lambda k, s=sign: domain.support_flat(s * (axes == k)), axes) for sign in (-1.0, 1.0))
    return -down, up


def _plan_radii(plans: no.ConvexSet, first: np.ndarray | None, du: int) -> tuple[float, float]:
    """U and Ru: exact for boxes and for a ball at each step, and those of the box round any other set."""
    steps = plans.factor if isinstance(plans, no.Power) else plans
    if isinstance(steps, no.Ball) and steps is not plans:
        offset = steps.radius if first is None else _longest(first - steps.center)
        return _longest(steps.center) + steps.radius, offset + steps.radius
    corners = (steps.lower, steps.upper) if isinstance(steps, no.Box) else _extremes(steps)
    low, high = (np.reshape(corner, (-1, du)) for corner in corners)
    reach = high - low if first is None else np.maximum(high - first, first - low)
    return _longest(np.maximum(high, -low)), _longest(reach)


def _action_map(gain: np.ndarray) -> np.ndarray:
    """The matrices that take (x, v) to a = v − K x."""
    du = gain.shape[-2]
    return np.concatenate([-gain, np.broadcast_to(np.eye(du), (*gain.shape[:2], du, du))], axis=-1)


def _quadratic_bounds(cost: QuadraticCost, gain: np.ndarray, trials: int) -> _CostBounds:
    """The stabilised cost's gradient is affine in (x, v), so the norms of its blocks bound it."""
    Q, R, x_ref, u_ref = (schedule[:trials] for schedule in (cost.Q, cost.R, cost.x_ref, cost.u_ref))
    du, dx = gain.shape[-2:]
    to_x, to_a = np.eye(dx, dx + du), _action_map(gain)
    by_x, by_a = 2 * to_x.T @ Q, 2 * to_a.swapaxes(-1, -2) @ R
    hessian, at_zero = by_x @ to_x + by_a @ to_a, by_x @ x_ref[..., None] + by_a @ u_ref[..., None]
    blocks = [
        (_norms(hessian[..., rows, :dx]), _norms(hessian[..., rows, dx:]), _norms(at_zero[..., rows, :]))
        for rows in (slice(dx), slice(dx, None))
    ]
    smoothness = _norms(hessian).max()
    return lambda Dx, Da: (smoothness, *(np.max(in_x * Dx + in_v * Da + rest) for in_x, in_v, rest in blocks))


def _stabilised_bounds(given: Sequence[float] | _CostBounds, gain: np.ndarray) -> _CostBounds:
    """The bounds of c(x, v − K x), from those of c(x, a)."""
    size = float(_norms(gain).max())
    stretch = (size + np.hypot(size, 2)) / 2  # the norm of the map from (x, v) to (x, a)

    def bounds(Dx: float, Da: float) -> Sequence[float]:
        values = real_array(given(Dx, Da + size * Dx) if callable(given) else given, "cost_bounds")
        if values.shape != (3,) or values.min() < 0:
            raise InputError(f"cost_bounds must give three numbers of at least 0, (β, Gx, Ga), not {values}")
        smoothness, in_x, in_a = values
        return smoothness * stretch**2, in_x + size * in_a, in_a

    return bounds


def _with_cost(constants: SystemConstants, bounds: _CostBounds) -> SystemConstants:
    smoothness, in_x, in_v = bounds(constants.state_radius, constants.action_radius)
    return attrs.evolve(constants, smoothness=smoothness, state_slope=in_x, action_slope=in_v)


def check_assumptions(
    problem: LinearProblem,
    disturbances: Any,
    *,
    plan_set: no.ConvexSet | None,
    memory: int,
    bound: float | None,
    first_plan: Any = None,
    cost_bounds: Sequence[float] | _CostBounds | None = None,
) -> Assumptions:
    """Find out whether `guarantee` covers a call of `igpc` with these arguments, and with which constants.

    Of the pairs (C, ρ) that fit the closed loop, it takes the one that makes the bound smallest.

    Args:
        problem: The system and its cost.
        disturbances: w, (N, T, dx). Only their number and their largest norm matter.
        plan_set: As for `igpc`.
        memory: L.
        bound: γ, or None for the box that `igpc` then uses.
        first_plan: As for `igpc`. Without it, the constants hold for any first plan, `igpc`'s default included.
        cost_bounds: Needed unless the cost is a `QuadraticCost`: (β, Gx, Ga), which bound the curvature of c(x, a)
            and its gradients in x and in a. Or a function from two radii to such bounds, for the x and the a within
            them. The stabilising gain is allowed for. These bounds, and convexity, are taken on trust.
    """
    if not isinstance(problem, LinearProblem):
        raise InputError(f"check_assumptions needs a LinearProblem, not {problem!r:.80}")
    if problem.C is not None:
        reason = "the bound does not apply: it is proved for a measured state, and the problem has a C"
        return Assumptions(no.Status(False, "unmet", reason), None)
    disturbances, plans = as_disturbances(disturbances, problem), plans_in(plan_set, problem)
    trials, horizon, memory = len(disturbances), problem.horizon, count(memory, "memory")
    if first_plan is not None:
        first_plan = as_plan(first_plan, "first_plan", horizon, problem.du)
        if not plans.contains(first_plan):
            raise InputError("first_plan is outside plan_set")
    A, B, gain, x0 = (schedule[:trials] for schedule in (problem.A, problem.B, problem.gain, problem.x0))
    plan_radius, plan_distance = _plan_radii(plans, first_plan, problem.du)
    pairs = _stability_pairs(A - B @ gain, horizon)

    failures, message = [], "the assumptions of the bound hold"
    if not np.isfinite(plan_radius):
        failures.append("the plan set is unbounded: give a bounded plan_set")
    if not pairs:
        failures.append(
            f"the closed loop shows no (C, ρ) stability, since for each n up to {horizon} some n steps fail to "
            "shrink some state: give a stronger gain or a longer horizon, or rescale the states"
        )
    if cost_bounds is not None:
        bounds = _stabilised_bounds(cost_bounds, gain)
        message += ", if the cost is jointly convex and keeps cost_bounds, which was not checked"
    elif isinstance(problem.cost, QuadraticCost):
        bounds = _quadratic_bounds(problem.cost, gain, trials)
    else:
        failures.append("the cost's constants are unknown: give cost_bounds")
    if failures:
        return Assumptions(no.Status(False, "unmet", "the bound does not apply:\n- " + "\n- ".join(failures)), None)

    costless = SystemConstants(
        decay_rate=0,
        input_gain=_norms(B).max(),
        disturbance_radius=_longest(disturbances),
        plan_radius=plan_radius,
        plan_distance=plan_distance,
        start_radius=_longest(x0),
        memory=memory,
        # No matrix in a box has a larger spectral norm than its positive corner.
        dac_radius=float(_norms(default_dac_bounds(problem))) if bound is None else number(bound, "bound"),
        dx=problem.dx,
        du=problem.du,
        smoothness=0,
        state_slope=0,
        action_slope=0,
    )
    candidates = (_with_cost(attrs.evolve(costless, overshoot=C, decay_rate=rate), bounds) for C, rate in pairs)
    best = min(candidates, key=lambda constants: guarantee(constants, trials, horizon).bound)
    return Assumptions(no.Status(True, "met", message), best)
