"""The adaptive method: identify the plant from every trial, and plan on what was found."""

from typing import NamedTuple

import attrs
import numpy as np
import threadpoolctl

from nestedoco.numerics.tracing import to_numpy
from nestedoco.sets.box import space_of
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array, Tree
from nestedoco_control.methods.adaptive.acceptance import NEGLIGIBLE, Forecast, Progress
from nestedoco_control.methods.adaptive.errors.base import ErrorModel
from nestedoco_control.methods.adaptive.errors.gaussian_process import GaussianProcess
from nestedoco_control.methods.adaptive.game import FilteredPlan, FilterGame, on_rough_model, padded
from nestedoco_control.methods.adaptive.history import History
from nestedoco_control.methods.adaptive.identification.identify import identify
from nestedoco_control.methods.adaptive.identification.posterior import Posterior
from nestedoco_control.methods.adaptive.identification.regression import RESOLUTION
from nestedoco_control.methods.adaptive.planner import Search, cost_weights
from nestedoco_control.methods.adaptive.report import Identified, report
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import linearise
from nestedoco_control.planning.observer import input_spread
from nestedoco_control.planning.trajectory import Policy, mean_cost
from nestedoco_control.trials.estimation import first_observer
from nestedoco_control.trials.game import Trial
from nestedoco_control.trials.method import Method, Planner, Setup, first_nominal, lq_step, plan_on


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

    def posterior(self, memory: Memory, slot: int, plan: Policy) -> tuple[Posterior, Tree]:
        problem, error_model = self.search.game.problem, self.options.error_model
        scalable = bool(self.search.linear and not problem.x0.any())
        return identify(problem, error_model, memory.error_model, memory.history, slot, plan, self.spread, scalable)

    def replan(
        self, plan: FilteredPlan, memory: Memory, trial: Trial, measurements: Array
    ) -> tuple[FilteredPlan, Memory]:
        history, before, problem = memory.history, memory.progress, self.search.game.problem
        best_cost = history.costs[history.slot(before.best)] if before.best >= 0 else np.inf
        if before.is_confirmed_by(trial.cost, best_cost):  # nothing is new, so a fit could only lose what is known
            return plan, memory._replace(progress=before._replace(trials=before.trials + 1))
        latest = History.of(trial, measurements, before.trials, plan.policy, self.search.weights[: problem.dx])
        history = history.add(latest, spared=before.best)
        if before.repeating and before.margin < abs(latest.costs - best_cost) < np.inf:  # the plant has changed
            history, before = history.since(before.best + 1), before._replace(caution=np.float64(0))
        memory = memory._replace(history=history, progress=before.after(np.inf, best_cost, best_cost))
        if not history.steps.any():
            return plan, memory
        if np.isinf(latest.costs) and memory.progress.repeating and self.options.trust_region:
            return memory.best_plan, memory
        newest = latest.costs <= best_cost or before.repeating
        slot = history.slot(before.trials if newest else before.best)
        with threadpoolctl.threadpool_limits(1, "blas"):  # at these sizes, threads only get in each other's way
            posterior, learned = self.posterior(memory, slot, (plan if newest else memory.best_plan).policy)
            return self._advance(plan, memory._replace(progress=before, error_model=learned), posterior)

    def _advance(self, plan: FilteredPlan, memory: Memory, posterior: Posterior) -> tuple[FilteredPlan, Memory]:
        """Judge the last trial on its smoothed states, which sensor noise moves least; and plan the next."""
        history, before, problem, options = memory.history, memory.progress, self.search.game.problem, self.options
        states = posterior.fit.smoothed.states[..., : problem.dx].swapaxes(0, 1)
        costs = np.array([mean_cost(problem, *path) for path in zip(states, history.actions, strict=True)])
        costs[np.isinf(history.costs)], latest = np.inf, history.numbers == before.trials
        progress = before.after(costs[latest].min(initial=np.inf), costs[history.slot(before.best)], costs.min())
        best = plan if progress.best in (before.trials, -1) else memory.best_plan
        memory, slot = memory._replace(progress=progress, best_plan=best), history.slot(progress.best)
        if progress.repeating and options.trust_region:
            return best, memory
        trial = (states[slot], history.actions[slot]) if progress.best >= 0 else None
        caution = float(progress.caution) if options.trust_region else None
        proposal = self.search.propose(posterior, best.policy, trial, caution, options.gpc)
        # Each new plan is a risk. Once one is proven, only a real gain is worth that.
        if proposal is None or (progress.converged and proposal[1].reduction <= NEGLIGIBLE * abs(proposal[1].cost)):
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
    """

    error_model: ErrorModel | None = attrs.field(factory=GaussianProcess)
    gpc: bool = attrs.field(default=True, kw_only=True)
    trust_region: bool = attrs.field(default=True, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.error_model, ErrorModel | None):
            raise InputError(f"error_model must be an ErrorModel or None, not {self.error_model!r:.80}")

    def set_up(self, problem: Problem) -> Setup:
        plan, dx = plan_on(problem), problem.dx
        local, better = lq_step(problem, plan.states, plan.actions)
        observer = first_observer(problem, plan.states, local, better)
        start = on_rough_model(problem, first_nominal(problem, plan, self.gpc), observer)
        if hidden_size(problem):  # such a plant is stable, so it can begin without feedback
            start = start._replace(policy=attrs.evolve(plan.policy, gains=0 * plan.gains), observer=0 * start.observer)
        variances = to_numpy(input_spread(local.A, local.B, better.gains, better.action_curvature))[1]
        with np.errstate(all="ignore"):
            variances = np.append(variances, 2 / np.diagonal(better.action_curvature.mean(axis=0)))
            spread = np.nan_to_num(np.sqrt(variances), posinf=0)
        moved = to_numpy(linearise(problem, plan.states + spread[:dx], plan.actions + spread[dx:]))
        linear = np.allclose(local.A, moved.A, RESOLUTION, 0) and np.allclose(local.B, moved.B, RESOLUTION, 0)
        game, weights = FilterGame(problem, space_of(start)), to_numpy(cost_weights(problem, plan.states, plan.actions))
        return Setup(game, Replanner(Search(game, plan, weights, np.bool(linear)), self, spread), start)
