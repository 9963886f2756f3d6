"""Learning control from a few trials: plans are the outer iterates of a nested game, DAC matrices the inner."""

from nestedoco_control.assumptions import Assumptions, check_assumptions
from nestedoco_control.costs import QuadraticCost
from nestedoco_control.linear import LinearProblem
from nestedoco_control.linear_igpc import LinearResult, igpc
from nestedoco_control.rates import regret_rates
from nestedoco_control.theory import Guarantee, SystemConstants, guarantee

__all__ = [
    "Assumptions",
    "Guarantee",
    "LinearProblem",
    "LinearResult",
    "QuadraticCost",
    "SystemConstants",
    "check_assumptions",
    "guarantee",
    "igpc",
    "regret_rates",
]
