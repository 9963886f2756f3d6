"""ILC and iGPC: after each trial, an LQ step with the model's Jacobians along the real trajectory."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from nestedoco.numerics.tracing import to_numpy
from nestedoco.support.checks import InputError, number
from nestedoco.support.types import Array
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import Improvement, LQProblem, backward_pass
from nestedoco_control.planning.ilqr import ilqr
from nestedoco_control.planning.second_order import is_minimum
from nestedoco_control.planning.trajectory import Disturbed, Policy
from nestedoco_control.trials import gpc
from nestedoco_control.trials.game import NominalPlan, Trial
from nestedoco_control.trials.method import (
    Method,
    Planner,
    Setup,
    blank_trial,
    first_nominal,
    lq_step,
    plain_nominal,
    plan_on,
    refuse_constraints,
)

_GROWTH = 1.1
_MOST_FAILURES = 10
_SAME = 1e-6  # trials whose costs differ by less than this share count as equal


class _Memory(NamedTuple):
    best: Trial
    step: Array  # α of the last accepted trial
    failures: Array  # since then
    last: Trial
    repeating: Array  # whether the trial under way repeats the best one
    noise: Array  # the typical difference in J between repeats; negative until it is measured


@attrs.frozen(eq=False)
class _LineSearch(Planner):
    """Tries α·1.1^(1 − j²) after j failures, and keeps the first α that lowers the cost.

    That rule, the paper's, never beats one lucky trial. So when two failures in a row differ too much for their
    similar steps, the best trial is repeated. If it comes out differently, comparisons allow for that noise.
    """

    problem: Problem
    first_step: Array
    with_gpc: Array

    def first_memory(self, nominal: NominalPlan) -> _Memory:
        blank = blank_trial(self.problem)
        return _Memory(blank, self.first_step, np.int64(0), blank, np.False_, np.float64(-1))

    def has_converged(self, memory: _Memory) -> bool:
        return bool(memory.failures >= _MOST_FAILURES)

    def _share(self, memory: _Memory) -> float:
        if memory.repeating or memory.failures >= _MOST_FAILURES:
            return 0.0
        return min(1.0, memory.step * _GROWTH ** (1.0 - memory.failures**2))

    def _acceptance_test(self, memory: _Memory, trial: Trial) -> _Memory:
        best, margin = memory.best, 2 * max(memory.noise, 0.0)
        if np.isinf(best.cost):
            return memory._replace(best=trial)
        if memory.repeating and np.isfinite(trial.cost):
            change = abs(trial.cost - best.cost)
            if memory.noise < 0 and change <= _SAME * abs(best.cost):
                return memory._replace(repeating=np.False_, noise=np.float64(0))
            noise = max(change, (change + memory.noise) / 2)
            return memory._replace(best=trial, failures=np.int64(0), repeating=np.False_, noise=noise)
        if trial.cost < best.cost + margin:
            # A step grows only on a gain that noise cannot explain.
            share = self._share(memory) if trial.cost < best.cost - margin else min(self._share(memory), memory.step)
            return memory._replace(best=trial, step=np.float64(share or memory.step), failures=np.int64(0))
        failures = min(memory.failures + 1, _MOST_FAILURES)
        may_be_noise = failures >= 2 and memory.noise != 0 and (memory.noise > 0 or _erratic(best, memory.last, trial))
        return memory._replace(
            failures=np.int64(failures), last=trial, repeating=np.bool(may_be_noise and not memory.repeating)
        )

    def replan(
        self, nominal: NominalPlan, memory: _Memory, trial: Trial, measurements: Array
    ) -> tuple[NominalPlan, _Memory]:
        memory = self._acceptance_test(memory, trial)
        best = memory.best
        if np.isinf(best.cost):  # there is no whole trial to step from
            return nominal, memory
        local, better = lq_step(self.problem, best.states, best.actions)
        policy = _step(self.problem, best, local, better, self._share(memory))
        tables = gpc.tables(local, better, best.cost, self.with_gpc)
        return plain_nominal(self.problem, policy, np.nan_to_num(-local.defects), tables), memory


def _step(problem: Problem, best: Trial, local: LQProblem, better: Improvement, share: float) -> Policy:
    """A share of the LQ step.

    That is no guide at a saddle, under a concave cost or against rate limits, and iLQR's plan then takes its place.
    """
    states, actions = best.states[:-1], best.actions
    errors = np.nan_to_num(-local.defects)
    convex = np.isfinite(backward_pass(local._replace(defects=0 * errors), np.float64(0)).linear_term)
    stationary = -better.linear_term <= _SAME * abs(best.cost)
    blind = not convex or problem.rate_limits is not None
    if blind or (stationary and not is_minimum(problem, best.states, actions, local, better)):
        repeated = problem.replace(model=Disturbed(problem.model, errors), x0=best.states[0])
        plan = to_numpy(ilqr(repeated, start=Policy(states, actions, better.gains)))
        if plan.cost < best.cost:
            states, actions = states + share * (plan.states[:-1] - states), actions + share * (plan.actions - actions)
            return Policy(states, actions, plan.gains)
        if problem.rate_limits is not None:  # nothing betters the best trial
            return Policy(states, actions, better.gains)
    return Policy(states, actions + share * better.steps, better.gains)


def _erratic(best: Trial, one: Trial, other: Trial) -> bool:
    """Whether two trials strayed from the best in different ways, measured early, before chaos could do that."""
    early = slice(0, len(best.actions) // 10 + 2)
    first, second = (trial.states[early] - best.states[early] for trial in (one, other))
    scale = np.maximum(np.abs(first).max(axis=0), np.abs(second).max(axis=0)) + 1e-300
    first, second = (first / scale).ravel(), (second / scale).ravel()
    # The second step was the shorter, so it should have strayed the same way, and less far.
    return bool(
        first @ second < 0.95 * np.linalg.norm(first) * np.linalg.norm(second) or second @ second > first @ first
    )


def _as_step(value: Any) -> Array:
    if (step := number(value, "step", positive=True)) > 1:
        raise InputError(f"step is a share of the LQ step, so it must be at most 1, not {step:g}")
    return step


def _set_up(problem: Problem, step: Array, with_gpc: bool) -> Setup:
    refuse_constraints(problem, '"igpc"' if with_gpc else '"ilc"')
    planner = _LineSearch(problem, step, np.bool(with_gpc))
    return planner.set_up(problem, first_nominal(problem, plan_on(problem), with_gpc))


@attrs.frozen(eq=False)
class ILC(Method):
    """Iterative learning control, with the paper's line search. Every trial of that search counts.

    Args:
        step: α, the share of the LQ step that the search starts from.
    """

    step: Array = attrs.field(default=0.2, converter=_as_step)

    def set_up(self, problem: Problem) -> Setup:
        return _set_up(problem, self.step, with_gpc=False)


@attrs.frozen(eq=False)
class IGPC(Method):
    """ILC with GPC in every trial, which answers whatever differs from the best trial's disturbances.

    No regret bound covers it: the dynamics are not linear, and the disturbances depend on the actions.

    Args:
        step: α, the share of the LQ step that the search starts from. GPC makes long steps safer than in ILC.
    """

    step: Array = attrs.field(default=0.55, converter=_as_step)

    def set_up(self, problem: Problem) -> Setup:
        return _set_up(problem, self.step, with_gpc=True)
