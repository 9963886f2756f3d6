"""The adaptive method: identify the plant from every trial, and plan on what was found."""

from typing import Any, NamedTuple

import attrs
import numpy as np
import threadpoolctl

from nestedoco.numerics.tracing import to_numpy
from nestedoco.sets.box import space_of
from nestedoco.support.checks import InputError, number
from nestedoco.support.types import Array, Tree
from nestedoco_control.methods.adaptive.acceptance import NEGLIGIBLE, PATIENCE, Forecast, Progress
from nestedoco_control.methods.adaptive.errors.base import ErrorModel
from nestedoco_control.methods.adaptive.errors.gaussian_process import GaussianProcess
from nestedoco_control.methods.adaptive.game import FilteredPlan, FilterGame, along, on_rough_model, padded
from nestedoco_control.methods.adaptive.history import History
from nestedoco_control.methods.adaptive.identification.identify import identify
from nestedoco_control.methods.adaptive.identification.posterior import Posterior
from nestedoco_control.methods.adaptive.identification.regression import RESOLUTION
from nestedoco_control.methods.adaptive.margins import (
    Tightening,
    first_plan,
    keeps_clear,
    next_inflation,
    no_margins,
    tightened,
    values_along,
)
from nestedoco_control.methods.adaptive.planner import Search
from nestedoco_control.methods.adaptive.report import Identified, report
from nestedoco_control.methods.adaptive.trust_region import cost_weights
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.modelling.problem import Problem, machine_of
from nestedoco_control.planning.backward_pass import linearise
from nestedoco_control.planning.observer import input_spread
from nestedoco_control.planning.trajectory import Policy, mean_cost
from nestedoco_control.trials.estimation import first_observer
from nestedoco_control.trials.game import Trial
from nestedoco_control.trials.method import Method, Planner, Setup, first_nominal, lq_step, plan_on

_NO_STEP = 1e4  # a proximal weight that holds a plan to the best trial


def _as_risk(value: Any) -> float:
    if not 0 < (risk := number(value, "risk")) < 1:
        raise InputError(f"risk is the chance of a breach in a trial, so it must lie between 0 and 1, not {risk:g}")
    return risk


class Memory(NamedTuple):
    history: History
    progress: Progress
    best_plan: FilteredPlan
    error_model: Tree


@attrs.frozen(eq=False)
class Replanner(Planner):
    search: Search
    options: "Adaptive"
    spread: Array  # of the states and actions, for a unit of cost

    def first_memory(self, plan: FilteredPlan) -> Memory:
        problem, error_model = self.search.game.problem, self.options.error_model
        learned = () if error_model is None else error_model.first_memory(problem)
        return Memory(History.empty(problem), Progress(Forecast(self.search.first.cost)), plan, learned)

    def has_converged(self, memory: Memory) -> bool:
        return memory.progress.converged

    def estimates(self, memory: Memory) -> dict[str, Array]:
        return {} if self.options.error_model is None else self.options.error_model.estimates(memory.error_model)

    def identified(self, memory: Memory) -> Identified | None:
        if not memory.history.steps.any():
            return None
        slot = memory.history.slot(memory.progress.best)
        return report(self.posterior(memory, slot, memory.best_plan.policy)[0].fit)

    def was_sound(self, memory: Memory) -> bool:
        return bool(memory.progress.failures == 0)

    def posterior(
        self, memory: Memory, slot: int, plan: Policy, problem: Problem | None = None
    ) -> tuple[Posterior, Tree]:
        problem, error_model = problem or self.search.game.problem, self.options.error_model
        scalable = bool(self.search.linear and not problem.x0.any())
        return identify(problem, error_model, memory.error_model, memory.history, slot, plan, self.spread, scalable)

    def require_feasible(self, memory: Memory) -> None:
        """Refuse the rough model's plan, if it is still all there is and breaks a constraint."""
        if not memory.history.steps.any() and (status := self.search.first.status).code == "infeasible":
            raise InputError(
                f"the first trial would break a constraint even on the model. {status.message} If the machine has a "
                "controller that keeps them, give it as the baseline."
            )

    def needs_baseline(self, memory: Memory) -> bool:
        """Whether to go back to the machine's own controller for the next trial."""
        return memory.progress.repeating and memory.progress.baseline_leads and self.options.trust_region

    def note(
        self, plan: FilteredPlan, memory: Memory, trial: Trial, logged: bool, by_baseline: bool
    ) -> tuple[FilteredPlan, Memory]:
        """What to `replan` from, given how a trial was run. A baseline's path takes the place of the plan's."""
        progress = memory.progress._replace(logged=np.bool(logged))
        if by_baseline:
            progress = progress._replace(baseline=progress.trials)
            if trial.steps >= len(trial.actions) - 1:
                policy = Policy(trial.states[:-1], trial.actions, plan.policy.gains)
                plan = along(self.search.game.problem, plan, policy, trial.states)
        return plan, memory._replace(progress=progress)

    def inherit(self, memory: Memory, history: History) -> tuple[FilteredPlan, Memory]:
        """The first plan and memory, given the trials of an earlier task, with its best one last."""
        problem, slot, horizon = self.search.game.problem, history.slot(-1), history.actions.shape[1]
        memory = memory._replace(history=history, progress=memory.progress._replace(trials=history.numbers[slot] + 1))
        path = Policy(history.states[slot, :-1], history.actions[slot], None)
        with threadpoolctl.threadpool_limits(1, "blas"):
            fitted = problem if horizon == problem.horizon else machine_of(problem, horizon)
            posterior, learned = self.posterior(memory, slot, path, fitted)
            memory = memory._replace(history=history.over(problem.horizon), error_model=learned)
            return self._next(memory, posterior.shortened(problem))

    def replan(
        self, plan: FilteredPlan, memory: Memory, trial: Trial, measurements: Array
    ) -> tuple[FilteredPlan, Memory]:
        history, before, problem = memory.history, memory.progress, self.search.game.problem
        best_cost = history.costs[history.slot(before.best)] if before.best >= 0 else np.inf
        if before.is_confirmed_by(trial.cost, best_cost) and keeps_clear(problem, trial.actions, trial.states):
            # Nothing is new, so a fit could only lose what is known.
            return plan, memory._replace(progress=before._replace(trials=before.trials + 1))
        latest = History.of(
            trial, measurements, before.trials, plan.policy, self.search.weights[: problem.dx], problem.x0
        )
        history = history.add(latest, spared=before.best)
        repeated = before.repeating and before.baseline_leads == (before.baseline == before.trials)
        # If trials have failed, and the best one now costs something else too, the plant has changed.
        suspect = repeated and before.best + 1 < before.trials and self.options.trust_region
        if suspect and before.margin < abs(latest.costs - best_cost) < np.inf:
            history, before = history.since(before.best + 1), before._replace(caution=np.float64(0))
        memory = memory._replace(history=history, progress=before.after(np.inf, best_cost, best_cost))
        if not history.steps.any():
            return plan, memory
        newest = latest.costs <= best_cost or before.repeating
        slot = history.slot(before.trials if newest else before.best)
        with threadpoolctl.threadpool_limits(1, "blas"):  # at these sizes, threads only get in each other's way
            posterior, learned = self.posterior(memory, slot, (plan if newest else memory.best_plan).policy)
            progress = self._judged(plan, memory._replace(progress=before), posterior)
            best = plan if progress.best in (before.trials, -1) else memory.best_plan
            close_call = bool(progress.inflation > before.inflation)
            return self._next(Memory(history, progress, best, learned), posterior, close_call)

    def _judged(self, plan: FilteredPlan, memory: Memory, posterior: Posterior) -> Progress:
        """Judge the last trial on its smoothed states, which sensor noise moves least. A breach is a failure."""
        history, before, problem = memory.history, memory.progress, self.search.game.problem
        paths, latest = list(zip(posterior.states, history.actions, strict=True)), history.numbers == before.trials
        clear = [
            keeps_clear(problem, *each) for each in zip(history.actions, history.states, posterior.states, strict=True)
        ]
        costs = np.where(np.isfinite(history.costs) & clear, [mean_cost(problem, *path) for path in paths], np.inf)
        progress = before.after(costs[latest].min(initial=np.inf), costs[history.slot(before.best)], costs.min())
        if not before.trials or before.repeating or not latest.any():  # no prediction was put to the test
            return progress
        slot, planned = history.slot(before.trials), values_along(problem, plan.policy.states, plan.policy.actions)
        actual = values_along(problem, *paths[slot])
        actual[history.steps[slot] + 1 :] = np.inf
        return progress._replace(inflation=next_inflation(before.inflation, planned, plan.margins, actual))

    def _next(self, memory: Memory, posterior: Posterior, close_call: bool = False) -> tuple[FilteredPlan, Memory]:
        """The last trial was a `close_call` if it used up more of its margins than they allow for."""
        (history, progress, best, _), problem, options = memory, self.search.game.problem, self.options
        slot = history.slot(progress.best)
        caution = float(progress.caution) if options.trust_region else None
        if progress.repeating and options.trust_region:
            if not progress.baseline_leads:
                return best, memory
            caution = _NO_STEP  # in case the baseline is known only from a log
        trial = (posterior.states[slot], history.actions[slot]) if progress.best >= 0 else None
        tightening = Tightening.after(problem, trial, options.risk, float(progress.inflation))
        proposal = self.search.propose(
            posterior, best.policy, trial, caution, tightening, options.gpc, bool(progress.logged)
        )
        # The best trial is costed under this fit too: the filter that it ran with may have misjudged it.
        is_worse = proposal is None or (
            trial is not None and progress.rules_out(proposal[1], float(mean_cost(problem, *trial)))
        )
        if is_worse and progress.failures < PATIENCE:
            return self._next(memory._replace(progress=progress._replace(failures=np.int64(PATIENCE))), posterior)
        if proposal is None:
            return best, memory
        # Each new plan is a risk. Once one is proven, only a real gain is worth that, or a retreat that the machine
        # itself called for: its trials say more of a proven plan's safety than one more fit does.
        gain = abs(proposal[1].reduction) if close_call else proposal[1].reduction
        if progress.converged and gain <= NEGLIGIBLE * abs(proposal[1].cost):
            return best, memory
        return padded(problem, proposal[0]), memory._replace(progress=progress._replace(forecast=proposal[1]))


@attrs.frozen(eq=False)
class Adaptive(Method):
    """The default method. It identifies the plant from its trials, and needs no tuning. No regret bound covers it.

    It always fits the actuators' gain, lag and delay, the noise, a linear correction and an error that repeats at the
    same step. Error that differs between trials is left to feedback and GPC.

    Args:
        error_model: What learns the nonlinear error: `GaussianProcess()`, `PhysicalParameters(...)`, your own
            `ErrorModel`, or None for none.
        gpc: Whether to add GPC's offsets within a trial, where they pay.
        trust_region: Whether plans stay close to the best trial, and fall back on it after a bad one.
        risk: The accepted chance that a trial breaks any of the problem's `constraints`, under the fitted model.
    """

    error_model: ErrorModel | None = attrs.field(factory=GaussianProcess)
    gpc: bool = attrs.field(default=True, kw_only=True)
    trust_region: bool = attrs.field(default=True, kw_only=True)
    risk: float = attrs.field(default=0.001, converter=_as_risk, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.error_model, ErrorModel | None):
            raise InputError(f"error_model must be an ErrorModel or None, not {self.error_model!r:.80}")

    def set_up(self, problem: Problem) -> Setup:
        best = plan_on(tightened(problem, problem, no_margins(problem)))  # which compiles once for any margins
        plan, margins = first_plan(problem, best)
        dx = problem.dx
        local, better = lq_step(problem, plan.states, plan.actions)
        observer = first_observer(problem, plan.states, local, better)
        start = on_rough_model(problem, first_nominal(problem, plan, self.gpc), observer)._replace(margins=margins)
        if hidden_size(problem):  # such a plant is stable, so it can begin without feedback
            start = start._replace(policy=attrs.evolve(plan.policy, gains=0 * plan.gains), observer=0 * start.observer)
        variances = to_numpy(input_spread(local.A, local.B, better.gains, better.action_curvature))[1]
        with np.errstate(all="ignore"):
            variances = np.append(variances, 2 / np.diagonal(better.action_curvature.mean(axis=0)))
            spread = np.nan_to_num(np.sqrt(variances), posinf=0)
        moved = to_numpy(linearise(problem, plan.states + spread[:dx], plan.actions + spread[dx:]))
        linear = np.allclose(local.A, moved.A, RESOLUTION, 0) and np.allclose(local.B, moved.B, RESOLUTION, 0)
        game, weights = FilterGame(problem, space_of(start)), cost_weights(problem, plan.states, plan.actions)
        return Setup(game, Replanner(Search(game, best, weights, np.bool(linear)), self, spread), start)
