"""Learning control from a few trials: plans are the outer iterates of a nested game, DAC matrices the inner."""

from nestedoco_control.experiments.sweeps import sweep
from nestedoco_control.experiments.systems.catalogue import System, system
from nestedoco_control.linear.assumptions import Assumptions, check_assumptions
from nestedoco_control.linear.bound import Guarantee, SystemConstants, guarantee
from nestedoco_control.linear.filters import spectral_filters
from nestedoco_control.linear.igpc import LinearResult, igpc
from nestedoco_control.linear.problem import LinearProblem
from nestedoco_control.linear.rates import regret_rates
from nestedoco_control.methods.adaptive.errors.base import ErrorFit, ErrorModel, Transitions
from nestedoco_control.methods.adaptive.errors.gaussian_process import GaussianProcess
from nestedoco_control.methods.adaptive.errors.physical import PhysicalParameters
from nestedoco_control.methods.adaptive.method import Adaptive
from nestedoco_control.methods.adaptive.report import Estimate, Identified
from nestedoco_control.methods.ilc import IGPC, ILC
from nestedoco_control.methods.ilqg import ILQG, Oracle
from nestedoco_control.methods.norm_optimal import NormOptimalILC
from nestedoco_control.methods.policy_search import PolicySearch
from nestedoco_control.modelling.costs import QuadraticCost
from nestedoco_control.modelling.integrators import euler, rk4
from nestedoco_control.modelling.linear_model import LinearModel
from nestedoco_control.modelling.outputs import output_problem
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.ilqr import Plan, ilqr
from nestedoco_control.planning.trajectory import Policy
from nestedoco_control.plants.gymnasium import Environment
from nestedoco_control.plants.plants import Simulator
from nestedoco_control.running.controller import Controller
from nestedoco_control.running.learning import Result, learn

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
    "Estimate",
    "GaussianProcess",
    "Guarantee",
    "Identified",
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
    "spectral_filters",
    "sweep",
    "system",
]
