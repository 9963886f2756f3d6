"""The adaptive method: learn the model's error from every trial, and plan on the corrected model."""

from typing import NamedTuple

import attrs
import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

from nestedoco.checks import InputError
from nestedoco.tracing import Array, Tree, compiled, to_numpy
from nestedoco_control import gpc
from nestedoco_control.errors.base import ErrorFit, ErrorModel
from nestedoco_control.errors.gaussian_process import GaussianProcess
from nestedoco_control.errors.repeating import repeating_error
from nestedoco_control.methods.base import Method, Planner, Seat, first_course, lq_step, plan_on
from nestedoco_control.methods.history import History
from nestedoco_control.methods.trust_region import Corrected, cost_weights, propose
from nestedoco_control.problem import Problem
from nestedoco_control.trajectory import Policy
from nestedoco_control.trial_game import Course, Trial

_SETTLED = 1e-3  # a smaller share of J is not worth a trial
_WILD = 1e3  # in cost, relative to the plan's and to the start of the trial


class _Verdicts(NamedTuple):
    """What the trials' costs have shown so far."""

    trials: Array = np.int64(0)
    best: Array = np.int64(-1)  # the trial that plans stay close to
    best_cost: Array = np.float64(np.inf)
    failures: Array = np.int64(0)  # trials in a row that did worse than it
    scatter: Array = np.float64(0)  # of J between repeats of one policy
    least_caution: Array = np.float64(0)
    leaps: Array = np.int64(3)  # how many more tries at another local optimum may fail
    settled: Array = np.int64(0)  # plans in a row that saw nothing to gain


class _Attempt(NamedTuple):
    """The trial under way."""

    cost: Array  # on the corrected model
    gain: Array = np.float64(np.inf)
    caution: Array = np.float64(0)
    repeat: Array = np.False_
    leap: Array = np.False_


class _Memory(NamedTuple):
    history: History
    verdicts: _Verdicts
    attempt: _Attempt
    best_course: Course
    error_model: Tree


def _judge(verdicts: _Verdicts, attempt: _Attempt, cost: float) -> _Verdicts:
    number, gain = verdicts.trials, verdicts.best_cost - cost
    verdicts = verdicts._replace(trials=number + 1)
    accepted = verdicts._replace(best=number, best_cost=np.float64(cost), failures=np.int64(0))
    if np.isinf(verdicts.best_cost) or (attempt.repeat and np.isinf(cost)):
        return accepted if np.isfinite(cost) else accepted._replace(best=np.int64(-1))
    if attempt.repeat:
        scatter = max(abs(gain), (abs(gain) + verdicts.scatter) / 2)
        noisy = scatter > _SETTLED * abs(cost)
        return accepted._replace(scatter=scatter, least_caution=verdicts.least_caution / (16 if noisy else 1))
    margin = 2.5 * verdicts.scatter + 1e-9 * abs(verdicts.best_cost)
    if attempt.leap:
        return accepted if gain > 0 else verdicts._replace(leaps=verdicts.leaps - 1)
    if gain < -margin:
        return verdicts._replace(failures=verdicts.failures + 1, least_caution=min(3 * attempt.caution + 1, 1e6))
    if attempt.gain < verdicts.scatter:
        accepted = accepted._replace(scatter=0.75 * verdicts.scatter + 0.25 * abs(gain))
    kept = gain + margin > 0.25 * attempt.gain
    return accepted._replace(least_caution=verdicts.least_caution / 4 if kept else attempt.caution + 0.25)


def _sound_steps(trial: Trial, plan: Policy, weights: np.ndarray, cost: float, errors: np.ndarray) -> int:
    """How many steps came before the trial blew up, if it did. Later ones would swamp all other data."""
    points = np.hstack([trial.states[:-1] - plan.states, trial.actions - plan.actions])[: trial.steps]
    usable = int(np.cumprod(np.abs(np.hstack([points, errors[: trial.steps]])).max(axis=1) < 1e100).sum())
    if usable < 4:
        return usable
    strayed = np.maximum.accumulate(points[:usable] ** 2 @ weights)
    if np.isfinite(trial.cost) and strayed[-1] <= 10 * strayed[int(0.7 * usable)]:
        return usable
    return int(np.sum(strayed <= _WILD * max(abs(cost), strayed[usable // 10 + 1])))


@compiled
def _errors(model: Corrected, states: Array, actions: Array) -> tuple[Array, Array, Array]:
    """The expected error along a trajectory, and its Jacobians."""
    both = jax.jacfwd(lambda x, u, t: (model.error(x, u, t),) * 2, (0, 1), has_aux=True)
    jacobians, errors = jax.vmap(both)(states, actions, jnp.arange(len(actions)))
    return errors, *jacobians


@compiled
def _predict(model: Corrected, states: Array, actions: Array) -> Array:
    return jax.vmap(model.error)(states, actions, jnp.arange(len(actions)))


@compiled
def _model_errors(problem: Problem, states: Array, actions: Array) -> Array:
    return states[1:] - jax.vmap(problem.advance)(states[:-1], actions, jnp.arange(problem.horizon))


@attrs.frozen(eq=False)
class _Replanner(Planner):
    problem: Problem
    options: "Adaptive"
    first: Policy
    first_cost: Array
    weights: Array

    def first_memory(self, course: Course) -> _Memory:
        model = self.options.error_model
        learned = () if model is None else model.first_memory(self.problem)
        return _Memory(History.empty(self.problem), _Verdicts(), _Attempt(self.first_cost), course, learned)

    def has_converged(self, memory: _Memory) -> bool:
        return bool(memory.verdicts.settled >= 2)

    def _correct(self, memory: _Memory) -> tuple[Corrected, ErrorFit]:
        history, best, learner = memory.history, memory.verdicts.best, self.options.error_model
        fit = ErrorFit(()) if learner is None else learner.fit(self.problem, history.transitions(best), memory.error_model)
        T = self.problem.horizon
        whole = history.steps >= T - 1
        starts = history.states[history.steps > 0, 0]
        model = Corrected(self.problem.replace(x0=starts.mean(axis=0)), learner, fit.parameters, np.zeros_like(history.errors[0]))
        slots = np.flatnonzero(whole) if best >= 0 else [len(whole) - 1]
        residuals = np.array([history.errors[k] - to_numpy(_predict(model, history.states[k], history.actions[k])) for k in slots])
        residuals = np.where(np.arange(T)[:, None] < history.steps[slots, None, None], residuals, 0.0)
        return attrs.evolve(model, offsets=repeating_error(residuals, int(np.argmax(history.numbers[slots] == best)))), fit

    def replan(self, course: Course, memory: _Memory, trial: Trial) -> tuple[Course, _Memory]:
        problem, number = self.problem, memory.verdicts.trials
        errors = to_numpy(_model_errors(problem, trial.states, trial.actions))
        steps = _sound_steps(trial, course.policy, self.weights, memory.attempt.cost, errors)
        cost = trial.cost if steps == trial.steps else np.inf
        verdicts = _judge(memory.verdicts, memory.attempt, cost)
        sound = np.minimum(np.arange(problem.horizon), max(steps - 1, 0))
        record = History(trial.states[sound], trial.actions[sound], errors[sound], np.int64(steps), number)
        memory = memory._replace(history=memory.history.add(record, verdicts.best), verdicts=verdicts)
        if verdicts.best == number:
            memory = memory._replace(best_course=course)
        if DEBUG: print("   ", steps, verdicts, memory.attempt)
        if not memory.history.steps.any():
            return course, memory
        if verdicts.best >= 0 and self.options.trust_region and (np.isinf(cost) or verdicts.failures >= 2):
            return memory.best_course, memory._replace(attempt=_Attempt(verdicts.best_cost, repeat=np.True_))

        with threadpoolctl.threadpool_limits(1, "blas"):  # at these sizes, threads only get in each other's way
            model, fit = self._correct(memory)
            start = course.policy
            if verdicts.best >= 0:
                slot = np.argmax(memory.history.numbers == verdicts.best)
                start = Policy(memory.history.states[slot], memory.history.actions[slot], memory.best_course.policy.gains)
            roaming = verdicts.best < 0 or (verdicts.leaps > 0 and verdicts.settled < 2)
            least = float(verdicts.least_caution) if self.options.trust_region else None
            proposal = propose(model, fit, start, self.weights, least, self.first if roaming else None)
        path = proposal.path
        if np.isinf(path.cost):
            return memory.best_course, memory._replace(attempt=_Attempt(verdicts.best_cost, repeat=np.True_))
        local, better = lq_step(model.as_problem(), path.states, path.actions)
        policy = Policy(path.states[:-1], path.actions, better.gains)
        tables = gpc.tables(local, better, path.cost, np.bool(self.options.gpc))
        settled = verdicts.best >= 0 and proposal.most_gain <= _SETTLED * abs(path.cost) + verdicts.scatter
        return Course(policy, *_errors(model, policy.states, policy.actions), tables), memory._replace(
            verdicts=verdicts._replace(settled=(verdicts.settled + 1) * settled),
            attempt=_Attempt(path.cost, np.float64(proposal.gain), np.float64(proposal.caution), leap=np.bool(proposal.leap)),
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
            raise InputError(f"error_model must be an ErrorModel, such as GaussianProcess(), not {self.error_model!r:.80}")

    def seat(self, problem: Problem) -> Seat:
        plan = plan_on(problem)
        weights = to_numpy(cost_weights(problem, plan.states, plan.actions))
        planner = _Replanner(problem, self, plan.policy, plan.cost, weights)
        return planner.seat(problem, first_course(problem, plan, self.gpc))
import os
DEBUG=os.environ.get("DBG")
