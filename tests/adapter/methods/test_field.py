"""The default method on plants with memory that its model lacks: short versions of two of `make field`'s cases."""

import numpy as np

import nestedoco_control as nc
from benchmarks.field.case import Case
from benchmarks.field.cases.delay import delay
from benchmarks.field.cases.heaters import heaters
from benchmarks.field.machine import Machine


def ratios_to_oracle(case: Case, trials: int) -> np.ndarray:
    machine = Machine(case, seed=0)
    nc.learn(case.problem, machine, trials)
    ratios = machine.costs() / case.oracle(case)
    assert ratios.min() > 0.999, "the oracle is not optimal"
    return ratios


def test_tclab_is_near_the_oracle_from_the_third_trial():
    assert ratios_to_oracle(heaters(), 4)[2:].max() <= 1.02


def test_two_steps_of_delay_are_learned_in_five_trials_without_a_spike():
    ratios = ratios_to_oracle(delay(), 5)
    assert ratios[4] <= 1.02
    assert ratios.max() <= 1.5 * ratios[0]
