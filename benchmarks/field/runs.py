"""Run a method on a case, once for each seed."""

import sys

import attrs
import numpy as np

import nestedoco_control as nc
from benchmarks.field.case import Case
from benchmarks.field.machine import Machine
from benchmarks.field.stopwatch import Stopwatch
from nestedoco_control.trials.method import Method


@attrs.frozen(eq=False)
class Runs:
    """What a method achieved.

    Attributes:
        ratios: Each trial's noise-free J over the oracle's, (seeds, trials).
        statuses: The code that each seed's run ended with.
        replannings: The CPU seconds of all those that did not compile.
    """

    ratios: np.ndarray
    statuses: list[str]
    replannings: list[float]


def run(label: str, case: Case, oracle: float, method: str | Method, seeds: int, trials: int) -> Runs:
    """Without noise all seeds are alike, so only one is run. Progress goes to standard error."""
    seeds = seeds if np.any(case.plant.noise) else 1
    ratios, statuses, replannings = [], [], []
    for seed in range(seeds):
        machine = Machine(case, seed)
        with Stopwatch(machine) as timed:
            status = nc.learn(case.problem, timed, trials, method).status
        if status.code == "interrupted":
            raise KeyboardInterrupt
        ratios.append(machine.costs() / oracle)
        statuses.append(status.code)
        replannings += timed.seconds
        print(f"{label}, seed {seed + 1} of {seeds}:", *(f"{ratio:.4g}" for ratio in ratios[-1]), file=sys.stderr)
    return Runs(np.array(ratios), statuses, replannings)
