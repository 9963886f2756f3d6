"""Open the adaptive method's state files of format 1, which two earlier learners wrote.

The next trial's plan, GPC's weights and the kept trials carry over. The fit is made anew from those trials.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from nestedoco.numerics.tracing import to_numpy
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.acceptance import PATIENCE, Forecast, Progress
from nestedoco_control.methods.adaptive.game import on_rough_model
from nestedoco_control.methods.adaptive.history import History
from nestedoco_control.methods.adaptive.method import Memory
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.trajectory import model_errors, open_loop, rollout
from nestedoco_control.running.state_file import named_arrays, restore
from nestedoco_control.trials.method import first_nominal, plan_on
from nestedoco_control.trials.open_loop import following

Arrays = Mapping[str, np.ndarray]

_RUN = "actions", "errors", "steps", "cost"  # the fields of an output-only trial


def _state_trials(problem: Problem, arrays: Arrays) -> list[History]:
    """They were kept without their last state, but with the model's errors."""
    trials, names = [], ("states", "actions", "errors", "steps", "numbers")
    for states, actions, errors, steps, number in zip(
        *(arrays[f"memory.history.{name}"] for name in names), strict=True
    ):
        states = np.vstack([states, states[-1:]])
        states[steps:] = (states[1:] - to_numpy(model_errors(problem, states, actions)) + errors)[steps - 1]
        cost = arrays["costs"][number] if steps >= problem.horizon - 1 and number >= 0 else np.inf
        trials.append(History(states[:, hidden_size(problem) :], states, actions, steps, number, cost, problem.x0))
    return trials


def _output_trial(problem: Problem, run: Sequence[np.ndarray], number: int) -> History:
    """It was kept as the errors of the model's outputs."""
    actions, errors, steps, cost = run
    states, hidden = (
        to_numpy(rollout(problem.replace(limits=None), open_loop(problem, actions))).states,
        hidden_size(problem),
    )
    states[:, hidden:] += errors
    states[int(steps) :] = states[steps]
    return History(states[:, hidden:], states, actions, np.int64(steps), np.int64(number), np.float64(cost), problem.x0)


def _accepted(problem: Problem, arrays: Arrays) -> History:
    return _output_trial(problem, [arrays[f"memory.accepted.{name}"] for name in _RUN], -1)


def kept_trials(problem: Problem, arrays: Arrays) -> tuple[list[History], Array]:
    """With the number of the best, or −1."""
    if "memory.runs.steps" not in arrays:
        return _state_trials(problem, arrays), arrays["memory.verdicts.best"][()]
    runs, least = (
        list(zip(*(arrays[f"memory.runs.{name}"] for name in _RUN), strict=True)),
        _accepted(problem, arrays).costs,
    )
    trials = [_output_trial(problem, run, len(arrays["costs"]) - len(runs) + k) for k, run in enumerate(runs)]
    return trials, max((trial.numbers for trial in trials if trial.costs == least < np.inf), default=-1)


def upgraded(problem: Problem, blank: Memory, arrays: Arrays) -> dict[str, np.ndarray]:
    """The arrays of format 2."""
    like, count = first_nominal(problem, plan_on(problem), with_gpc=False), len(arrays["costs"])
    nominal, learned, (trials, best) = restore(like, "play", arrays), blank.error_model, kept_trials(problem, arrays)
    if "memory.runs.steps" in arrays:
        accepted, converged = _accepted(problem, arrays), arrays["memory.converged"]
        best_nominal = following(problem, like, accepted.actions, accepted.measurements) if best >= 0 else nominal
    else:
        best_nominal, converged = (
            restore(like, "memory.best_course", arrays),
            arrays["memory.verdicts.settled"] >= PATIENCE,
        )
        learned = restore(learned, "memory.error_model", arrays)
    history = blank.history
    for trial in trials:
        history = history.add(trial, spared=best)
    # No forecast was kept. One of zero makes the next trial count as news, so an old claim of convergence is tested.
    forecast = Forecast(np.float64(0), most_reduction=np.float64(0 if converged else np.inf))
    progress = Progress(forecast, np.int64(count), np.int64(best), predicted=np.int64(PATIENCE * converged))

    plan, best_plan = (on_rough_model(problem, each, None) for each in (nominal, best_nominal))
    memory = Memory(history, progress, best_plan, learned)
    return {**arrays, **named_arrays(plan, "play"), **named_arrays(memory, "memory")}
