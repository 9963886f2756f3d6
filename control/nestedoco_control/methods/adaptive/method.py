"""The adaptive method: learn the model's error from every trial, and plan on the corrected model."""

from typing import NamedTuple

import attrs
import numpy as np
import threadpoolctl

from nestedoco.numerics.tracing import to_numpy
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array, Tree
from nestedoco_control.methods.adaptive.correction import correct
from nestedoco_control.methods.adaptive.errors.base import ErrorModel
from nestedoco_control.methods.adaptive.errors.gaussian_process import GaussianProcess
from nestedoco_control.methods.adaptive.feedback import course_along, jittered
from nestedoco_control.methods.adaptive.history import History, record
from nestedoco_control.methods.adaptive.outputs.learner import OutputLearner
from nestedoco_control.methods.adaptive.trust_region import best_start, cost_weights, propose
from nestedoco_control.methods.adaptive.verdicts import Attempt, Verdicts
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.ilqr import Plan
from nestedoco_control.planning.trajectory import Policy
from nestedoco_control.trials.game import NominalPlan, Trial
from nestedoco_control.trials.method import Method, Planner, Setup, first_nominal, plan_on

_PROVEN = 3.0  # gains are proven by a trial that cost no more than this many times the next plan


class _Memory(NamedTuple):
    history: History
    verdicts: Verdicts
    attempt: Attempt
    best_course: NominalPlan
    error_model: Tree


@attrs.frozen(eq=False)
class _Replanner(Planner):
    problem: Problem
    options: "Adaptive"
    first: Plan
    weights: Array

    def first_memory(self, course: NominalPlan) -> _Memory:
        learned = () if self.options.error_model is None else self.options.error_model.first_memory(self.problem)
        return _Memory(History.empty(self.problem), Verdicts(), Attempt(self.first.cost), course, learned)

    def has_converged(self, memory: _Memory) -> bool:
        return memory.verdicts.converged

    def estimates(self, memory: _Memory) -> dict[str, Array]:
        return {} if self.options.error_model is None else self.options.error_model.estimates(memory.error_model)

    def was_sound(self, memory: _Memory) -> bool:
        return bool(memory.verdicts.sound)

    def replan(self, course: NominalPlan, memory: _Memory, trial: Trial) -> tuple[NominalPlan, _Memory]:
        number = memory.verdicts.trials
        # Without an error model there is no fit for a runaway trial to spoil, and only a whole one gives offsets.
        planned = np.inf if self.options.error_model is None else memory.attempt.cost
        kept = record(self.problem, trial, number, course.policy, planned, self.weights)
        cost = trial.cost if kept.steps == trial.steps else np.inf
        verdicts = memory.verdicts.after_trial(memory.attempt, cost)
        if memory.verdicts.is_confirmed_by(cost):  # nothing is new, so refitting could only lose what is known
            return course, memory._replace(verdicts=memory.verdicts._replace(trials=number + 1, sound=np.True_))
        memory = memory._replace(
            history=memory.history.add(kept, spared=verdicts.best),
            verdicts=verdicts,
            best_course=course if verdicts.best == number else memory.best_course,
        )
        fallback = memory.best_course, memory._replace(attempt=Attempt(memory.attempt.cost, repeat=verdicts.best >= 0))
        retreat = self.options.trust_region and verdicts.best >= 0 and (np.isinf(cost) or verdicts.failures >= 2)
        if retreat or not memory.history.steps.any():
            return fallback
        with threadpoolctl.threadpool_limits(1, "blas"):  # at these sizes, threads only get in each other's way
            return self._advance(course, memory) or fallback

    def _advance(self, course: NominalPlan, memory: _Memory) -> tuple[NominalPlan, _Memory] | None:
        history, verdicts, known = memory.history, memory.verdicts, memory.best_course.policy
        model, fit, exact = correct(self.problem, self.options.error_model, memory.error_model, history, verdicts.best)
        starts = [course.policy]
        if verdicts.best >= 0:
            # What was applied may have answered disturbances that will not come again. Then the plan is the better.
            slot = np.argmax(history.numbers == verdicts.best)
            starts = [Policy(history.states[slot], history.actions[slot], known.gains), known]
            # A corrected model that makes the best trial much worse than it was is no ground to plan on.
            if best_start(model, starts)[0].cost - verdicts.best_cost > 0.25 * abs(verdicts.best_cost):
                model = attrs.evolve(model, offsets=exact)
        least = float(verdicts.least_caution) if self.options.trust_region else None
        proposal = propose(model, fit, starts, self.weights, least, self.first if verdicts.may_leap else None)
        if np.isinf(proposal.path.cost):
            return None
        proven = least is not None and verdicts.best_cost <= _PROVEN * abs(proposal.path.cost)
        caution = 0.0 if proposal.leap else verdicts.least_caution
        course = course_along(model, proposal.path, self.options.gpc, known.gains if proven else None, caution)
        return jittered(course, course.policy.gains, verdicts.trials), memory._replace(
            verdicts=verdicts.after_plan(proposal.path.cost, proposal.most_gain),
            attempt=Attempt(
                proposal.path.cost, proposal.gain, np.float64(proposal.caution), leap=np.bool(proposal.leap)
            ),
            error_model=fit.memory,
        )


@attrs.frozen(eq=False)
class Adaptive(Method):
    """The default method. It learns the model's error, and needs no tuning. No regret bound covers it.

    Error that depends on the state and the action goes to the error model. Error that repeats at the same step is
    folded into the plan. Error that differs between trials is left to GPC.

    Args:
        error_model: `GaussianProcess()`, `PhysicalParameters(...)`, your own `ErrorModel`, or None for none.
        gpc: Whether to add GPC's offsets within each trial.
        trust_region: Whether plans stay close to the best trial, and fall back on it after a bad one.
    """

    error_model: ErrorModel | None = attrs.field(factory=GaussianProcess)
    gpc: bool = attrs.field(default=True, kw_only=True)
    trust_region: bool = attrs.field(default=True, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.error_model, ErrorModel | None):
            raise InputError(f"error_model must be an ErrorModel or None, not {self.error_model!r:.80}")

    def set_up(self, problem: Problem) -> Setup:
        if hidden_size(problem) and isinstance(self.error_model, GaussianProcess):  # the error depends on past actions
            return OutputLearner(problem, np.bool(self.gpc), np.bool(self.trust_region)).first_setup()
        plan = plan_on(problem)
        weights = to_numpy(cost_weights(problem, plan.states, plan.actions))
        course = jittered(first_nominal(problem, plan, self.gpc), plan.gains, 0)
        return _Replanner(problem, self, plan, weights).set_up(problem, course)
