"""The iterative linear-quadratic regulator (Li and Todorov, 2004).

It has Levenberg–Marquardt damping and an Armijo line search (Tassa, Erez and Todorov, 2012). A first guess
that cannot be rolled out is approached through paths with gaps, as in FDDP (Mastalli et al., 2020). From a stationary
point that fails the second-order test it restarts with noise, as perturbed gradient descent does (Jin et al., 2017).
"""

from functools import partial
from typing import NamedTuple

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import Node, as_one_kernel, compiled, seldom, select
from nestedoco.support.checks import InputError, count, number, real_array
from nestedoco.support.status import Status
from nestedoco.support.types import Array
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import Improvement, LQProblem, backward_pass, differentiate
from nestedoco_control.planning.second_order import is_minimum
from nestedoco_control.planning.trajectory import Disturbed, Policy, Trajectory, rollout

_RUNNING, _CONVERGED, _ITERATION_LIMIT, _STALLED, _NOT_FINITE, _STATIONARY = range(6)  # the last is never reported
_STATUSES = {
    _CONVERGED: Status(True, "converged", "No small change of the actions lowers the cost: a local optimum."),
    _ITERATION_LIMIT: Status(
        False, "iteration limit", "The cost was still falling. Raise max_iterations, or check that it is bounded below."
    ),
    _STALLED: Status(
        False,
        "stalled",
        "No step lowered the cost, though the derivatives predicted it or were not finite. The model or the cost may "
        "have a kink here, or be undefined close by: smooth it, or keep the plan away with limits or a cost.",
    ),
    _NOT_FINITE: Status(
        False,
        "not finite",
        "Every rollout gave NaN or overflowed, with or without feedback. Give a u_init under which the model and the "
        "cost stay defined.",
    ),
}
_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e16
_SHORTEST_STEP = 1e-3
_BLOW_UP = 1e8  # growth of the state, from the first tenth of a rollout to all of it
# Each restart's noise and offset, in units that cost about J. Little noise leaves a saddle by the nearest way. The
# offsets reach past a dead zone, or away from a kink, on either side.
_RESTARTS = np.array([[0.01, 1.0], [0.1, -1.0], [1.0, 0.0]])
_SAME = 1e-7  # a restart that gains less than this share of J, beyond the tolerance, has come back to the same point


@attrs.frozen(eq=False)
class Plan(Node):
    """The best trajectory found on a model, with the feedback that holds it. A pytree, for `jit` and `vmap`.

    Attributes:
        cost: J. Infinite if no finite trajectory was found; nothing here is ever NaN.
        states: (T + 1, dx).
        actions: (T, du).
        gains: For u = actions[t] − gains[t] (x − states[t]), (T, du, dx).
        iterations: How many were taken.
    """

    cost: Array
    states: Array
    actions: Array
    gains: Array
    iterations: Array
    _code: Array

    @property
    def converged(self) -> Array:
        """`status.ok`, as an array that can be traced and batched."""
        return self._code == _CONVERGED

    @property
    def status(self) -> Status:
        """Why the search stopped: "converged", "iteration limit", "stalled" or "not finite".

        For a batch of plans, it is that of the worst.
        """
        return _STATUSES[int(np.asarray(self._code).max())]

    @property
    def policy(self) -> Policy:
        """The plan as a feedback law."""
        return Policy(self.states[..., :-1, :], self.actions, self.gains)


class _Search(NamedTuple):
    path: Trajectory
    gains: Array
    damping: Array
    iterations: Array
    code: Array


def _begin(path: Trajectory, start: Policy) -> _Search:
    zero = jnp.zeros((), path.states.dtype)
    return _Search(path, jnp.asarray(start.gains), zero, jnp.array(0), jnp.array(_RUNNING))


def _starting_path(problem: Problem, start: Policy) -> Trajectory:
    """The start's rollout. If that blows up, a path that stays at x0, whose gaps the steps then close."""
    path = rollout(problem, start)
    sizes = jnp.abs(path.states).max(axis=1)
    early = sizes[: problem.horizon // 10 + 2].max()
    sound = jnp.isfinite(path.cost) & ((early == 0) | (sizes.max() <= _BLOW_UP * early))
    resting = Trajectory(jnp.broadcast_to(problem.x0, path.states.shape), problem.clip(start.actions), jnp.inf)
    return select(sound, path, resting)


def _perturbations(local: LQProblem, better: Improvement, cost: Array, stationary: Array) -> Array:
    """Noise, the same in every run; and an offset of the actions that have no effect, or after a stall of all."""
    effect = jnp.einsum("txu,txy,tyu->tu", local.B, better.value_curvature, local.B)
    sizes = jnp.sqrt(jnp.abs(cost) / (jnp.abs(jnp.diagonal(local.cost.uu, axis1=1, axis2=2)) + jnp.abs(effect)))
    sizes, inert = jnp.where(jnp.isfinite(sizes) & (sizes > 0), sizes, 1.0), (local.B == 0).all(axis=1)
    noise = np.random.default_rng(0).normal(size=sizes.shape).astype(sizes.dtype)
    return jnp.stack([sizes * noise, sizes * (inert | ~stationary)], axis=-1)


def _descend(
    problem: Problem, start: Policy, max_iterations: Array, tolerance: Array, guarded: bool
) -> tuple[_Search, LQProblem, Improvement]:
    """Iterate until the steps vanish or fail. Also returns the last local problem, and its solution.

    If `guarded`, the model may be undefined in places.
    """
    first = _starting_path(problem, start)
    tolerance = jnp.maximum(tolerance, 10 * jnp.finfo(first.cost.dtype).eps)

    @jax.jit  # so that asking for its shapes does not trace it again
    def approximate(path: Trajectory, damping: Array) -> tuple[LQProblem, Improvement]:
        local = differentiate(problem, path.states, path.actions, False, guarded)
        return local, backward_pass(local, damping)

    def iterate(search: _Search) -> tuple[_Search, LQProblem, Improvement]:
        path, damping = search.path, search.damping
        local, better = approximate(path, damping)
        usable = jnp.isfinite(better.linear_term + better.quadratic_term + jnp.sum(better.gains))
        real = jnp.isfinite(path.cost)
        # Damping shrinks the predicted reduction without bringing the optimum any nearer.
        floor = tolerance * (jnp.abs(path.cost) + tolerance * jnp.nan_to_num(jnp.abs(first.cost), posinf=0.0))
        converged = usable & real & (-better.linear_term * (1 + damping) <= floor)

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
        spent = search.iterations + 1 >= max_iterations
        stuck = (damping > _MOST_DAMPING) | (spent & ~usable & (not guarded))
        code = jnp.select(
            [converged, (stuck | spent) & jnp.isinf(path.cost), stuck, spent],
            [_STATIONARY, _NOT_FINITE, _STALLED, _ITERATION_LIMIT],
            _RUNNING,
        )
        gains = jnp.where(accepted | converged, better.gains, search.gains)
        return _Search(path, gains, damping, search.iterations + 1, code), local, better

    begin = _begin(first, start)
    local, better = jax.tree.map(jnp.zeros_like, approximate.eval_shape(begin.path, begin.damping))
    end, local, better = jax.lax.while_loop(
        lambda state: state[0].code == _RUNNING, lambda state: iterate(state[0]), (begin, local, better)
    )
    minimum = (end.code == _STATIONARY) & is_minimum(problem, end.path.states, end.path.actions, local, better)
    return end._replace(code=jnp.where(minimum, _CONVERGED, end.code)), local, better


def _as_plan(end: _Search) -> Plan:
    return Plan(end.path.cost, end.path.states, end.path.actions, end.gains, end.iterations, end.code)


@compiled
def _solve_regular(problem: Problem, start: Policy, max_iterations: Array, tolerance: Array) -> Plan:
    """One descent, without guards."""

    def descend(start: Policy) -> Plan:
        return _as_plan(_descend(problem, start, max_iterations, tolerance, guarded=False)[0])

    return as_one_kernel(descend, start)


@compiled
def _solve_any(problem: Problem, start: Policy, max_iterations: Array, tolerance: Array) -> Plan:
    """Guarded descents: from the start, then from around the best path until that is a minimum."""

    def descend(state: tuple[_Search, Array, Array, Array]) -> tuple[_Search, Array, Array, Array]:
        best, perturbations, stage, returned = state  # stage 0 is the start, and the others are the restarts
        change = perturbations @ jnp.asarray(_RESTARTS, best.path.cost.dtype)[stage - 1]
        policy = Policy(best.path.states[:-1], best.path.actions + change, best.gains)
        end, local, better = _descend(problem, policy, max_iterations - best.iterations, tolerance, guarded=True)
        lower = (stage == 0) | (end.path.cost + (_SAME + 10 * tolerance) * jnp.abs(end.path.cost) < best.path.cost)
        best = select(lower, end, best)._replace(iterations=best.iterations + end.iterations)
        around = _perturbations(local, better, end.path.cost, end.code == _STATIONARY)
        perturbations = jnp.where(lower, around, perturbations)
        # A restart that leads to a lower point of the same kind is worth repeating.
        again = lower & (stage > 0) & (end.code == _STATIONARY)
        return best, perturbations, stage + ~again, ~lower & (returned | (end.code != _ITERATION_LIMIT))

    def going(state: tuple[_Search, Array, Array, Array]) -> Array:
        best, _, stage, _ = state
        return (best.code != _CONVERGED) & (stage <= len(_RESTARTS)) & (best.iterations < max_iterations)

    guess = Trajectory(jnp.pad(start.states, ((0, 1), (0, 0))), jnp.asarray(start.actions), jnp.array(jnp.inf))
    begin = _begin(guess, start), jnp.zeros((*guess.actions.shape, 2)), jnp.array(0), jnp.array(False)
    best, _, _, returned = jax.lax.while_loop(going, descend, begin)
    # A stationary path that no restart betters is taken for a minimum, if the iterations sufficed to try one.
    tested = jnp.where(returned | (best.iterations < max_iterations), _CONVERGED, _ITERATION_LIMIT)
    return _as_plan(best._replace(code=jnp.where(best.code == _STATIONARY, tested, best.code)))


def _is_settled(plan: Plan) -> Array:
    return (plan._code == _CONVERGED) | (plan._code == _ITERATION_LIMIT)


@compiled
def _solve_traced(problem: Problem, start: Policy, max_iterations: Array, tolerance: Array) -> Plan:
    """`solve`, where the outcome of the first descent is not known until it runs."""
    plan = _solve_regular(problem, start, max_iterations, tolerance)
    again = partial(_solve_any, problem, tolerance=tolerance)
    return seldom(~_is_settled(plan), again, (start, max_iterations), plan)


def solve(problem: Problem, start: Policy, max_iterations: Array, tolerance: Array) -> Plan:
    """iLQR from a policy. Most problems need neither guards nor restarts, so those are compiled only on demand."""
    arguments = problem, start, max_iterations, tolerance
    if isinstance(problem.x0, jax.core.Tracer):
        return _solve_traced(*arguments)
    if isinstance((plan := _solve_regular(*arguments)).cost, jax.core.Tracer):
        return _solve_traced(*arguments)
    return plan if _is_settled(plan) else _solve_any(*arguments)


def _as_start(start: Policy | None, problem: Problem) -> Policy:
    """The first guess is made a policy too, so that warm and cold starts share one compilation."""
    T, du, dx = problem.horizon, problem.du, problem.dx
    if start is None:
        return Policy(np.zeros((T, dx)), problem.u_init, np.zeros((T, du, dx)))
    wanted = [(T, dx), (T, du), (T, du, dx)]
    if not isinstance(start, Policy) or [np.shape(part) for part in attrs.astuple(start)] != wanted:
        raise InputError(
            "start must be a Policy, such as another plan's, whose states, actions and gains have the shapes "
            + ", ".join(map(str, wanted))
        )
    return Policy(*(p if isinstance(p, jax.core.Tracer) else real_array(p, "start") for p in attrs.astuple(start)))


def ilqr(
    problem: Problem, *, start: Policy | None = None, max_iterations: int = 1000, tolerance: float = 1e-10
) -> Plan:
    """The best plan on the problem's model, near its first guess.

    It works under `jit` and `vmap`, where it computes in the caller's precision.

    Args:
        problem: What to plan.
        start: A policy to start from, in place of the problem's `u_init`.
        max_iterations: A limit on the work.
        tolerance: It stops when a step's predicted reduction is less than this share of the cost.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"ilqr needs a Problem, not {problem!r:.80}")
    limit = np.int32(count(max_iterations, "max_iterations"))
    return solve(problem, _as_start(start, problem), limit, number(tolerance, "tolerance"))
