"""The iterative linear-quadratic regulator (Li and Todorov, 2004): its entry points and its result."""

from functools import partial

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import Node, as_one_kernel, compiled, seldom
from nestedoco.support.checks import InputError, count, number, real_array
from nestedoco.support.status import Status
from nestedoco.support.types import Array
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.augmented_lagrangian import ROUNDS, descend_within_constraints
from nestedoco_control.planning.descent import (
    CONVERGED,
    INFEASIBLE,
    ITERATION_LIMIT,
    NOT_FINITE,
    STALLED,
    Breach,
    Descent,
    descend,
    with_restarts,
)
from nestedoco_control.planning.trajectory import Policy

_STATUSES = {
    CONVERGED: Status(True, "converged", "No small change of the actions lowers the cost: a local optimum."),
    ITERATION_LIMIT: Status(
        False, "iteration limit", "The cost was still falling. Raise max_iterations, or check that it is bounded below."
    ),
    STALLED: Status(
        False,
        "stalled",
        "No step lowered the cost, though the derivatives predicted it or were not finite. The model or the cost may "
        "have a kink here, or be undefined close by: smooth it, or keep the plan away with limits or a cost.",
    ),
    INFEASIBLE: Status(
        False,
        "infeasible",
        "No plan was found that keeps the constraints, and this one breaks them least. Loosen the constraints or "
        "the limits, lengthen the horizon, or give another u_init.",
    ),
    NOT_FINITE: Status(
        False,
        "not finite",
        "Every rollout gave NaN or overflowed, with or without feedback. Give a u_init under which the model and the "
        "cost stay defined.",
    ),
}


@attrs.frozen(eq=False)
class Plan(Node):
    """The best trajectory found on a model, with the feedback that holds it. A pytree, for `jit` and `vmap`.

    Attributes:
        cost: J, without any penalty for constraints. Infinite if no finite trajectory was found; nothing here is
            ever NaN.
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
    _breach: Breach | None = None

    @property
    def converged(self) -> Array:
        """`status.ok`, as an array that can be traced and batched."""
        return self._code == CONVERGED

    @property
    def status(self) -> Status:
        """Why the search stopped: "converged", "iteration limit", "stalled", "infeasible" or "not finite".

        Its message names any constraint that the plan breaks. For a batch of plans, it is that of the worst.
        """
        worst = np.argmax(codes := np.ravel(self._code))
        status = _STATUSES[int(codes[worst])]
        value, _, step, entry = (np.ravel(part)[worst] for part in self._breach or np.zeros(4))
        if not value > 0:
            return status
        return attrs.evolve(
            status, message=f"Constraint {entry} is broken at step {step}, by {value:.3g}. {status.message}"
        )

    @property
    def policy(self) -> Policy:
        """The plan as a feedback law."""
        return Policy(self.states[..., :-1, :], self.actions, self.gains)


def _search(
    problem: Problem, start: Policy, max_iterations: Array, tolerance: Array, rounds: Array, guarded: bool
) -> Plan:
    def once(start: Policy, iterations: Array) -> Descent:
        if problem.constraints is None and problem.rate_limits is None:
            return descend(problem, start, iterations, tolerance, guarded)
        return descend_within_constraints(problem, start, iterations, tolerance, rounds, guarded)

    end = with_restarts(once, problem, start, max_iterations, tolerance) if guarded else once(start, max_iterations).end
    code = end.code
    if end.breach is not None:
        unkept = jnp.where(rounds < ROUNDS, ITERATION_LIMIT, INFEASIBLE)  # a few rounds prove nothing
        code = jnp.where((code == CONVERGED) & (end.breach.share > 0), unkept, code)
    return Plan(end.path.cost, end.path.states, end.path.actions, end.gains, end.iterations, code, end.breach)


@compiled
def _solve_regular(problem: Problem, start: Policy, max_iterations: Array, tolerance: Array, rounds: Array) -> Plan:
    """Without guards or restarts."""
    return as_one_kernel(lambda start: _search(problem, start, max_iterations, tolerance, rounds, False), start)


@compiled
def _solve_any(problem: Problem, start: Policy, max_iterations: Array, tolerance: Array, rounds: Array) -> Plan:
    return _search(problem, start, max_iterations, tolerance, rounds, True)


def _is_settled(plan: Plan) -> Array:
    return (plan._code == CONVERGED) | (plan._code == ITERATION_LIMIT) | (plan._code == INFEASIBLE)


@compiled
def _solve_traced(problem: Problem, start: Policy, max_iterations: Array, tolerance: Array, rounds: Array) -> Plan:
    """`solve`, where the outcome of the first descent is not known until it runs."""
    plan = _solve_regular(problem, start, max_iterations, tolerance, rounds)
    again = partial(_solve_any, problem, tolerance=tolerance, rounds=rounds)
    return seldom(~_is_settled(plan), again, (start, max_iterations), plan)


def solve(problem: Problem, start: Policy, max_iterations: Array, tolerance: Array, rounds: int = ROUNDS) -> Plan:
    """iLQR from a policy. Most problems need neither guards nor restarts, so those are compiled only on demand.

    With few `rounds` of the augmented Lagrangian the constraints stay soft: the plan is a quick compromise, even if
    they cannot be kept. Limits and rate limits still hold. No value of the last three arguments compiles anew.
    """
    arguments = problem, start, max_iterations, tolerance, np.int32(rounds)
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
    """The best plan on the problem's model, near its first guess, within its limits, rate limits and constraints.

    It works under `jit` and `vmap`, where it computes in the caller's precision.

    Args:
        problem: What to plan.
        start: A policy to start from, in place of the problem's `u_init`.
        max_iterations: A limit on the work.
        tolerance: It stops when a step's predicted reduction is less than this share of the cost. With constraints
            or rate limits it is at least 1e-7, and is also the violation that is allowed.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"ilqr needs a Problem, not {problem!r:.80}")
    limit = np.int32(count(max_iterations, "max_iterations"))
    return solve(problem, _as_start(start, problem), limit, number(tolerance, "tolerance"))
