"""Nested online convex optimisation: sets, learners, the nested loop and planning regret."""

from nestedoco.checks import InputError
from nestedoco.comparator import Hindsight, hindsight
from nestedoco.games import Ending, Episode, Game, LossGame
from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.learners.damped_newton import DampedNewton
from nestedoco.learners.follow_the_leader import FollowTheLeader
from nestedoco.learners.gradient_descent import GradientDescent
from nestedoco.loop import DivergedError, NestedLoop, run
from nestedoco.plots import plot_regret
from nestedoco.regret import Certificate, Regret, planning_regret
from nestedoco.results import Run
from nestedoco.seeds import run_seeds
from nestedoco.sets.ball import Ball
from nestedoco.sets.base import ConvexSet
from nestedoco.sets.box import Box
from nestedoco.sets.cvx import CvxpySet
from nestedoco.sets.ellipsoid import Ellipsoid
from nestedoco.sets.half_space import HalfSpace
from nestedoco.sets.l1_ball import L1Ball
from nestedoco.sets.product import Power, Product
from nestedoco.sets.simplex import Simplex
from nestedoco.sets.spectral import SpectralBall
from nestedoco.sets.whole_space import WholeSpace
from nestedoco.status import Status
from nestedoco.xla import tune_xla

__all__ = [
    "Ball",
    "Box",
    "Certificate",
    "ConvexSet",
    "CvxpySet",
    "DampedNewton",
    "DivergedError",
    "Ellipsoid",
    "Ending",
    "Episode",
    "Feedback",
    "FollowTheLeader",
    "Game",
    "GradientDescent",
    "HalfSpace",
    "Hindsight",
    "InputError",
    "L1Ball",
    "Learner",
    "LossGame",
    "NestedLoop",
    "Power",
    "Product",
    "Regret",
    "Run",
    "Setting",
    "Simplex",
    "SpectralBall",
    "State",
    "Status",
    "WholeSpace",
    "hindsight",
    "planning_regret",
    "plot_regret",
    "run",
    "run_seeds",
    "tune_xla",
]
