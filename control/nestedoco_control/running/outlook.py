"""Whether another trial is worth running."""

import numpy as np

from nestedoco.numerics.tracing import float64, to_numpy
from nestedoco_control.methods.adaptive.margins import keeps_clear
from nestedoco_control.methods.adaptive.method import Adaptive
from nestedoco_control.methods.ilqg import ILQG
from nestedoco_control.planning.trajectory import mean_cost
from nestedoco_control.running.controller import Controller

_WORTHWHILE = 0.02  # of J; a smaller gain is seldom worth a real trial
_PATIENCE = 3  # trials; a line search may need this many to find its step


@float64
def _planned_cost(controller: Controller) -> float:
    """J along the next plan, without noise. Its last state is not planned, so the model supplies it."""
    problem, plan = controller.problem, to_numpy(controller.policy)
    last = plan.states[-1]
    if problem.terminal_cost is not None:
        last = problem.advance(last, plan.actions[-1], np.int64(problem.horizon - 1))
    return float(mean_cost(problem, np.vstack([plan.states, last]), plan.actions))


def outlook(controller: Controller) -> tuple[bool, str]:
    """The answer, and a sentence that gives its grounds. The controller's policy must be a `Policy`."""
    costs, yes, no = np.array(controller.costs), "Another trial is worth running", "Another trial is not worth running"
    if not len(costs):
        return True, f"The first trial is worth running: the model predicts J = {_planned_cost(controller):.3g}."
    if controller.converged:
        return False, f"{no}: learning has converged."
    if isinstance(controller.method, ILQG):
        return False, f"{no}: this method learns nothing."
    if np.isinf(costs[-1]):
        return True, f"{yes}, once you know why the last one ended early."
    if (last := controller.last_trial) and not keeps_clear(controller.problem, last.actions, last.states):
        return True, f"{yes}, once you know why the last one broke a constraint."
    earlier, recent = costs[:-_PATIENCE].min(initial=np.inf), costs[-_PATIENCE:].min()
    if earlier - recent < _WORTHWHILE * abs(recent):
        stalled = f"the last {_PATIENCE} did not improve on J = {earlier:.3g} by {_WORTHWHILE:.0%}"
        return False, f"Another trial is probably not worth running: {stalled}."
    if not isinstance(controller.method, Adaptive):  # the others' plans predict no more than their last trial
        return True, f"{yes}: learning has not settled, and the best J so far is {recent:.3g}."
    planned = _planned_cost(controller)
    figures = f"its plan predicts J = {planned:.3g} without noise, against {costs[-1]:.3g} in the last one"
    if costs[-1] - planned < _WORTHWHILE * abs(costs[-1]):
        return False, f"Another trial would probably only confirm the last: {figures}."
    return True, f"{yes}: {figures}."
