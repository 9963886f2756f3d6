"""Learning control from a few trials: plans are the outer iterates of a nested game, DAC matrices the inner."""

from nestedoco_control.assumptions import Assumptions, check_assumptions
from nestedoco_control.controller import Controller
from nestedoco_control.costs import QuadraticCost
from nestedoco_control.environments import Environment
from nestedoco_control.errors.base import ErrorFit, ErrorModel, Transitions
from nestedoco_control.errors.gaussian_process import GaussianProcess
from nestedoco_control.errors.physical import PhysicalParameters
from nestedoco_control.integrators import euler, rk4
from nestedoco_control.learning import Result, learn
from nestedoco_control.linear import LinearProblem
from nestedoco_control.linear_igpc import LinearResult, igpc
from nestedoco_control.linear_model import LinearModel
from nestedoco_control.methods.adaptive import Adaptive
from nestedoco_control.methods.ilc import IGPC, ILC
from nestedoco_control.methods.ilqg import ILQG, Oracle
from nestedoco_control.methods.norm_optimal import NormOptimalILC
from nestedoco_control.methods.policy_search import PolicySearch
from nestedoco_control.outputs import output_problem
from nestedoco_control.planning import Plan, ilqr
from nestedoco_control.plants import Simulator
from nestedoco_control.problem import Problem
from nestedoco_control.rates import regret_rates
from nestedoco_control.sweeps import sweep
from nestedoco_control.systems.catalogue import System, system
from nestedoco_control.theory import Guarantee, SystemConstants, guarantee
from nestedoco_control.trajectory import Policy

__all__ = [
    "IGPC",
    "ILC",
    "ILQG",
    "Adaptive",
    "Assumptions",
    "Controller",
    "Environment",
    "ErrorFit",
    "ErrorModel",
    "GaussianProcess",
    "Guarantee",
    "LinearModel",
    "LinearProblem",
    "LinearResult",
    "NormOptimalILC",
    "Oracle",
    "PhysicalParameters",
    "Plan",
    "Policy",
    "PolicySearch",
    "Problem",
    "QuadraticCost",
    "Result",
    "Simulator",
    "System",
    "SystemConstants",
    "Transitions",
    "check_assumptions",
    "euler",
    "guarantee",
    "igpc",
    "ilqr",
    "learn",
    "output_problem",
    "regret_rates",
    "rk4",
    "sweep",
    "system",
]
