"""iLQR's descent to a local minimum, within the limits on the actions.

It has Levenberg–Marquardt damping and an Armijo line search (Tassa, Erez and Todorov, 2012). A first guess
that cannot be rolled out is approached through paths with gaps, as in FDDP (Mastalli et al., 2020). From a stationary
point that fails the second-order test it restarts with noise, as perturbed gradient descent does (Jin et al., 2017).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import select
from nestedoco.support.types import Array
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import Improvement, LQProblem, backward_pass, differentiate
from nestedoco_control.planning.second_order import is_minimum
from nestedoco_control.planning.trajectory import Disturbed, Policy, Trajectory, rollout

# How a search ends, from good to bad. The last is never reported.
RUNNING, CONVERGED, ITERATION_LIMIT, STALLED, INFEASIBLE, NOT_FINITE, STATIONARY = range(7)
_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e16
_SHORTEST_STEP = 1e-3
_BLOW_UP = 1e8  # growth of the state, from the first tenth of a rollout to all of it
# Each restart's noise and offset, in units that cost about J. Little noise leaves a saddle by the nearest way. The
# offsets reach past a dead zone, or away from a kink, on either side.
_RESTARTS = np.array([[0.01, 1.0], [0.1, -1.0], [1.0, 0.0]])
_SAME = 1e-7  # a restart that gains less than this share of J, beyond the tolerance, has come back to the same point


class Breach(NamedTuple):
    """Where a path breaks its constraints most. The first two are zero if it keeps them."""

    value: Array
    share: Array  # of that constraint's size
    step: Array
    entry: Array


class Search(NamedTuple):
    path: Trajectory
    gains: Array
    damping: Array
    iterations: Array
    code: Array
    breach: Breach | None = None


def _begin(path: Trajectory, start: Policy) -> Search:
    zero = jnp.zeros((), path.states.dtype)
    return Search(path, jnp.asarray(start.gains), zero, jnp.array(0), jnp.array(RUNNING))


def begin(problem: Problem, start: Policy, resting: Array = False) -> Search:
    """From the start's rollout; or, if that blows up or if `resting`, from a path that stays at x0 and has gaps."""
    path = rollout(problem, start)
    sizes = jnp.abs(path.states).max(axis=1)
    early = sizes[: problem.horizon // 10 + 2].max()
    sound = jnp.isfinite(path.cost) & ((early == 0) | (sizes.max() <= _BLOW_UP * early))
    at_rest = Trajectory(jnp.broadcast_to(problem.x0, path.states.shape), problem.clip(start.actions), jnp.inf)
    return _begin(select(sound & jnp.logical_not(resting), path, at_rest), start)


def is_within(floor: Array, search: Search, better: Improvement) -> Array:
    """Whether no more than `floor` is left to gain. Damping shrinks the prediction, but brings no optimum nearer."""
    usable = jnp.isfinite(better.linear_term + better.quadratic_term + jnp.sum(better.gains))
    return usable & jnp.isfinite(search.path.cost) & (-better.linear_term * (1 + search.damping) <= floor)


def step(
    problem: Problem, search: Search, local: LQProblem, better: Improvement, floor: Array, limit: Array, guarded: bool
) -> tuple[Search, Array]:
    """One iteration's line search, unless the path is within `floor`. Also returns the share of the step taken.

    The search may have `limit` iterations. If `guarded`, the model may be undefined in places.
    """
    path, damping = search.path, search.damping
    usable = jnp.isfinite(better.linear_term + better.quadratic_term + jnp.sum(better.gains))
    real, converged = jnp.isfinite(path.cost), is_within(floor, search, better)

    def attempt(state: tuple[Array, Trajectory, Array]) -> tuple[Array, Trajectory, Array]:
        share = state[0] / 2
        policy = Policy(path.states[:-1], path.actions + share * better.steps, better.gains)
        # A share of the step closes that share of the gaps. A path that still has some has no cost.
        gapped = Disturbed(problem.model, jnp.where(real, 0.0, (share - 1) * local.defects))
        tried = rollout(problem.replace(model=gapped) if guarded else problem, policy)
        predicted = jnp.minimum(share * better.linear_term + share**2 * better.quadratic_term, 0)
        cost = jnp.where(real | (share == 1) | (not guarded), tried.cost, jnp.inf)
        return share, tried._replace(cost=cost), tried.cost < path.cost + 0.1 * predicted

    def going(state: tuple[Array, Trajectory, Array]) -> Array:
        return usable & ~converged & ~state[2] & (state[0] > _SHORTEST_STEP)

    share, tried, accepted = jax.lax.while_loop(going, attempt, (jnp.array(2.0), path, jnp.array(False)))
    path = select(accepted, tried, path)
    eased = jnp.where(share < 0.25, damping, jnp.where(damping > _LEAST_DAMPING, damping / 5, 0.0))
    damping = jnp.where(accepted, eased, jnp.maximum(10 * damping, _LEAST_DAMPING))
    spent = search.iterations + 1 >= limit
    stuck = (damping > _MOST_DAMPING) | (spent & ~usable & (not guarded))
    code = jnp.select(
        [converged, (stuck | spent) & jnp.isinf(path.cost), stuck, spent],
        [STATIONARY, NOT_FINITE, STALLED, ITERATION_LIMIT],
        RUNNING,
    )
    gains = jnp.where(accepted | converged, better.gains, search.gains)
    return Search(path, gains, damping, search.iterations + 1, code), accepted * share


class Descent(NamedTuple):
    """Where a search ended, with the last local problem and its solution."""

    end: Search
    local: LQProblem
    better: Improvement


def tested(problem: Problem, descent: Descent) -> Descent:
    """A descent has converged if it is stationary and passes the second-order test."""
    end, local, better = descent
    minimum = (end.code == STATIONARY) & is_minimum(problem, end.path.states, end.path.actions, local, better)
    return descent._replace(end=end._replace(code=jnp.where(minimum, CONVERGED, end.code)))


def descend(problem: Problem, start: Policy, max_iterations: Array, tolerance: Array, guarded: bool) -> Descent:
    """Iterate until the steps vanish or fail."""
    first = begin(problem, start)
    tolerance = jnp.maximum(tolerance, 10 * jnp.finfo(first.path.cost.dtype).eps)

    @jax.jit  # so that asking for its shapes does not trace it again
    def approximate(path: Trajectory, damping: Array) -> tuple[LQProblem, Improvement]:
        local = differentiate(problem, path.states, path.actions, False, guarded)
        return local, backward_pass(local, damping)

    def iterate(descent: Descent) -> Descent:
        search = descent.end
        local, better = approximate(search.path, search.damping)
        least = tolerance * jnp.nan_to_num(jnp.abs(first.path.cost), posinf=0.0)
        floor = tolerance * (jnp.abs(search.path.cost) + least)
        return Descent(step(problem, search, local, better, floor, max_iterations, guarded)[0], local, better)

    blank = jax.tree.map(jnp.zeros_like, approximate.eval_shape(first.path, first.damping))
    return tested(problem, jax.lax.while_loop(lambda now: now.end.code == RUNNING, iterate, Descent(first, *blank)))


def _perturbations(local: LQProblem, better: Improvement, cost: Array, stationary: Array) -> Array:
    """Noise, the same in every run; and an offset of the actions that have no effect, or after a stall of all."""
    effect = jnp.einsum("txu,txy,tyu->tu", local.B, better.value_curvature, local.B)
    sizes = jnp.sqrt(jnp.abs(cost) / (jnp.abs(jnp.diagonal(local.cost.uu, axis1=1, axis2=2)) + jnp.abs(effect)))
    sizes, inert = jnp.where(jnp.isfinite(sizes) & (sizes > 0), sizes, 1.0), (local.B == 0).all(axis=1)
    noise = np.random.default_rng(0).normal(size=sizes.shape).astype(sizes.dtype)
    return jnp.stack([sizes * noise, sizes * (inert | ~stationary)], axis=-1)


def is_better(end: Search, best: Search, tolerance: Array) -> Array:
    """Whether a search ended clearly nearer to keeping the constraints; or, if both keep them, clearly cheaper."""
    cheaper = end.path.cost + (_SAME + 10 * tolerance) * jnp.abs(end.path.cost) < best.path.cost
    if end.breach is None or best.breach is None:
        return cheaper
    now, before = end.breach.share, best.breach.share
    return jnp.where(jnp.isfinite(end.path.cost + best.path.cost) & (now + before > 0), now < before / 2, cheaper)


def with_restarts(
    descend: Callable[[Policy, Array], Descent],
    problem: Problem,
    start: Policy,
    max_iterations: Array,
    tolerance: Array,
) -> Search:
    """Descents, each given its start and its iterations: the first, then from around the best path until a minimum."""

    def attempt(state: tuple[Search, Array, Array, Array]) -> tuple[Search, Array, Array, Array]:
        best, perturbations, stage, returned = state  # stage 0 is the start, and the others are the restarts
        change = perturbations @ jnp.asarray(_RESTARTS, best.path.cost.dtype)[stage - 1]
        policy = Policy(best.path.states[:-1], best.path.actions + change, best.gains)
        end, local, better = descend(policy, max_iterations - best.iterations)
        lower = (stage == 0) | is_better(end, best, tolerance)
        best = select(lower, end, best)._replace(iterations=best.iterations + end.iterations)
        around = _perturbations(local, better, end.path.cost, end.code == STATIONARY)
        perturbations = jnp.where(lower, around, perturbations)
        # A restart that leads to a lower point of the same kind is worth repeating.
        again = lower & (stage > 0) & (end.code == STATIONARY)
        return best, perturbations, stage + ~again, ~lower & (returned | (end.code != ITERATION_LIMIT))

    def going(state: tuple[Search, Array, Array, Array]) -> Array:
        best, _, stage, _ = state
        return (best.code != CONVERGED) & (stage <= len(_RESTARTS)) & (best.iterations < max_iterations)

    guess = Trajectory(jnp.pad(start.states, ((0, 1), (0, 0))), jnp.asarray(start.actions), jnp.array(jnp.inf))
    breach = None if problem.constraints is None else Breach(jnp.zeros(()), jnp.zeros(()), jnp.array(0), jnp.array(0))
    first = (
        _begin(guess, start)._replace(breach=breach),
        jnp.zeros((*guess.actions.shape, 2)),
        jnp.array(0),
        jnp.array(False),
    )
    best, _, _, returned = jax.lax.while_loop(going, attempt, first)
    # A stationary path that no restart betters is taken for a minimum, if the iterations sufficed to try one.
    code = jnp.where(returned | (best.iterations < max_iterations), CONVERGED, ITERATION_LIMIT)
    return best._replace(code=jnp.where(best.code == STATIONARY, code, best.code))
