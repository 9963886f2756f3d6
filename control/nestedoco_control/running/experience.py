"""The trials of an earlier task, as data for another on the same machine."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nestedoco.numerics.tracing import take
from nestedoco_control.methods.adaptive.history import History
from nestedoco_control.modelling.problem import Problem, machine_of
from nestedoco_control.running import migration, state_file

Arrays = Mapping[str, np.ndarray]


def _kept(problem: Problem, header: Mapping[str, Any], arrays: Arrays) -> list[History]:
    """Those that the adaptive method kept, with its best one last; or another method's last trial."""
    horizon, start = header["sizes"]["horizon"], arrays["problem.start"]
    if header["method"]["class"] != "Adaptive":
        states, actions, steps, cost = (arrays[f"last_trial.{name}"] for name in ("states", "actions", "steps", "cost"))
        return [
            History(arrays.get("last_measurements", states[:, -problem.dy :]), states, actions, steps, 0, cost, start)
        ]
    if header.get("format") == 1:
        before = machine_of(problem, horizon).replace(x0=start)
        trials, best = migration.kept_trials(before, arrays)
    else:
        history = History(*(arrays[f"memory.history.{name}"] for name in History._fields))
        trials, best = [take(history, slot) for slot in range(len(history.steps))], arrays["memory.progress.best"]
    return sorted(trials, key=lambda trial: trial.numbers == best)


def earlier_trials(problem: Problem, header: Mapping[str, Any], arrays: Arrays) -> History:
    """From what a controller saves, over the longer of the two horizons. They have no cost in the new task."""
    state_file.require_machine(problem, header["sizes"], arrays)
    horizon = max(problem.horizon, header["sizes"]["horizon"])
    history = History.empty(problem).over(horizon)
    for number, trial in enumerate(each for each in _kept(problem, header, arrays) if each.steps):
        history = history.add(trial.over(horizon)._replace(numbers=number, costs=np.inf), spared=-1)
    return history
