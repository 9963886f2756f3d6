"""Run a learning method on a plant for some trials."""

from typing import Any

import attrs
import numpy as np

from nestedoco.numerics.tracing import float64, stack
from nestedoco.support.checks import InputError
from nestedoco.support.progress import track
from nestedoco.support.status import Status
from nestedoco.support.types import Tree
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.modelling.sizes import as_trials, check_record
from nestedoco_control.plants.plants import as_plant
from nestedoco_control.running.controller import Controller
from nestedoco_control.trials.method import Method


@attrs.frozen(eq=False)
class Result:
    """The real trials of a learning method. Every rollout on the plant is one of them.

    Attributes:
        costs: Each trial's mean stage cost J, (trials,). It is infinite for a trial that diverged or ended early.
        states: As measured, (trials, T + 1, dx).
        actions: As applied, (trials, T, du).
        steps: How many steps of each trial were completed, (trials,). Past them, its arrays repeat their last row.
        controller: The controller, ready for more trials.
        status: "converged", "finished", "interrupted", or "failed" if the last trial has no finite cost.
    """

    costs: np.ndarray
    states: np.ndarray
    actions: np.ndarray
    steps: np.ndarray
    controller: Controller = attrs.field(repr=False)
    status: Status

    @property
    def measurements(self) -> np.ndarray:
        """The states; or only the outputs y, for an `output_problem`."""
        return self.states[..., hidden_size(self.controller.problem) :]

    @property
    def policy(self) -> Tree:
        """The base policy for the next trial."""
        return self.controller.policy


def _status(controller: Controller, costs: np.ndarray) -> Status:
    failed = np.flatnonzero(np.isinf(costs)) + 1
    note = f" These trials diverged or ended early: {', '.join(map(str, failed))}." if failed.size else ""
    if np.isinf(costs[-1]):
        return Status(
            False, "failed", f"The last trial failed.{note} Check the plant, set limits, or improve the model."
        )
    if controller.converged:
        return Status(True, "converged", f"Learning has converged: more trials are unlikely to help.{note}")
    return Status(True, "finished", f"All trials were run.{note}")


@float64
def learn(
    problem: Problem, plant: Any, trials: int = 10, method: str | Method = "adaptive", *, progress: bool | None = None
) -> Result:
    """Learn to control a plant from a few trials, given a rough model of it.

    Args:
        problem: The task and its model.
        plant: Any function g(x, u, t) → the next state, which is called once per real step with NumPy arrays; or
            an object with `reset()` and `step(u)`, which both return the measurement; or a `Simulator`, an
            `Environment` or a linear model. A measurement that is not finite, or None from `step`, ends that trial.
        trials: How many to run. An interruption keeps the finished ones.
        method: "adaptive", "igpc", "ilc", "ilqg" or "norm-optimal"; or a method object, for its options.
        progress: Whether a long run shows a progress bar. By default it does on a terminal.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"the problem must be a Problem, not {problem!r:.80}")
    trials = as_trials(trials)
    check_record(trials, problem.horizon, problem.dx, problem.du)
    plant = as_plant(plant, problem, trials)  # before the first plan, which may take long
    controller, records = Controller(problem, method), []
    try:
        for _ in track(range(trials), "trials", progress):
            controller.run_trial(plant)
            records.append(controller.last_trial)
        status = _status(controller, np.array(controller.costs))
    except KeyboardInterrupt:
        if not records:
            raise
        status = Status(False, "interrupted", f"Interrupted after {len(records)} of {trials} trials.")
    states, actions, steps, costs = stack(records)
    return Result(costs, states, actions, steps, controller, status)
