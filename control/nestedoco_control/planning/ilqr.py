"""The iterative linear-quadratic regulator (Li and Todorov, 2004).

It has Levenberg–Marquardt damping and an Armijo line search (Tassa, Erez and Todorov, 2012).
"""

from typing import NamedTuple

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import Node, compiled, select
from nestedoco.support.checks import InputError, count, number, real_array
from nestedoco.support.status import Status
from nestedoco.support.types import Array
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import backward_pass, linearise
from nestedoco_control.planning.trajectory import Policy, Trajectory, rollout

_RUNNING, _CONVERGED, _ITERATION_LIMIT, _STALLED, _NOT_FINITE = range(5)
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
        return _STATUSES[int(self._code.max())]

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


def _starting_path(problem: Problem, start: Policy) -> Trajectory:
    """The start's rollout. If that blows up, a path that stays at x0, whose gaps the first step closes."""
    path = rollout(problem, start)
    sizes = jnp.abs(path.states).max(axis=1)
    early = sizes[: problem.horizon // 10 + 2].max()
    sound = jnp.isfinite(path.cost) & ((early == 0) | (sizes.max() <= _BLOW_UP * early))
    resting = Trajectory(jnp.broadcast_to(problem.x0, path.states.shape), problem.clip(start.actions), jnp.inf)
    return select(sound, path, resting)


@compiled
def solve(problem: Problem, start: Policy, max_iterations: Array, tolerance: Array) -> Plan:
    """iLQR from a policy."""
    first = _starting_path(problem, start)
    tolerance = jnp.maximum(tolerance, 10 * jnp.finfo(first.cost.dtype).eps)

    def iterate(search: _Search) -> _Search:
        path, damping = search.path, search.damping
        better = backward_pass(linearise(problem, path.states, path.actions), damping)
        usable = jnp.isfinite(better.linear_term + better.quadratic_term + jnp.sum(better.gains))
        real = jnp.isfinite(path.cost)
        # Damping shrinks the predicted reduction without bringing the optimum any nearer.
        floor = tolerance * (jnp.abs(path.cost) + tolerance * jnp.nan_to_num(jnp.abs(first.cost), posinf=0.0))
        converged = usable & real & (-better.linear_term * (1 + damping) <= floor)

        def attempt(state: tuple[Array, Trajectory, Array]) -> tuple[Array, Trajectory, Array]:
            share = state[0] / 2
            tried = rollout(problem, Policy(path.states[:-1], path.actions + share * better.steps, better.gains))
            predicted = jnp.minimum(share * better.linear_term + share**2 * better.quadratic_term, 0)
            return share, tried, tried.cost < path.cost + 0.1 * predicted

        def going(state: tuple[Array, Trajectory, Array]) -> Array:
            return usable & ~converged & ~state[2] & (state[0] > _SHORTEST_STEP)

        share, tried, accepted = jax.lax.while_loop(going, attempt, (jnp.array(2.0), path, jnp.array(False)))
        eased = jnp.where(share < 0.25, damping, jnp.where(damping > _LEAST_DAMPING, damping / 5, 0.0))
        damping = jnp.where(accepted, eased, jnp.maximum(10 * damping, _LEAST_DAMPING))
        stuck, spent = damping > _MOST_DAMPING, search.iterations + 1 >= max_iterations
        code = jnp.select(
            [converged, (stuck | spent) & ~real & ~accepted, stuck, spent],
            [_CONVERGED, _NOT_FINITE, _STALLED, _ITERATION_LIMIT],
            _RUNNING,
        )
        gains = jnp.where(accepted | converged, better.gains, search.gains)
        return _Search(select(accepted, tried, path), gains, damping, search.iterations + 1, code)

    begin = _Search(first, jnp.asarray(start.gains), jnp.array(0.0), jnp.array(0), jnp.array(_RUNNING))
    end = jax.lax.while_loop(lambda search: search.code == _RUNNING, iterate, begin)
    return Plan(end.path.cost, end.path.states, end.path.actions, end.gains, end.iterations, end.code)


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
