"""Nested online convex optimisation: sets, learners, the nested loop and planning regret."""

from nestedoco import adversaries
from nestedoco.game.games import Ending, Episode, Game, LossGame
from nestedoco.game.loop import DivergedError, NestedLoop, run
from nestedoco.game.online import OnlineRun, online
from nestedoco.game.results import Run
from nestedoco.game.seeds import run_seeds
from nestedoco.learners.adagrad import AdaGrad
from nestedoco.learners.bandit.one_point import OnePointBandit
from nestedoco.learners.bandit.two_point import TwoPointBandit
from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.learners.coin_betting import CoinBetting
from nestedoco.learners.damped_newton import DampedNewton
from nestedoco.learners.ensembles.ader import Ader
from nestedoco.learners.ensembles.strongly_adaptive import StronglyAdaptive
from nestedoco.learners.exponentiated_gradient import ExponentiatedGradient
from nestedoco.learners.follow_the_leader import FollowTheLeader
from nestedoco.learners.follow_the_regularised_leader import FollowTheRegularisedLeader
from nestedoco.learners.gradient_descent import GradientDescent
from nestedoco.learners.online_newton_step import OnlineNewtonStep
from nestedoco.learners.optax import Optax
from nestedoco.learners.optimistic_gradient_descent import OptimisticGradientDescent
from nestedoco.meta.descent.learn import meta_learn
from nestedoco.meta.losses import LogisticLoss, SoftmaxLoss, SquaredLoss
from nestedoco.meta.model import MetaModel
from nestedoco.meta.regret import TaskRegret, task_regret
from nestedoco.meta.result import MetaResult
from nestedoco.meta.ridge.learn import meta_ridge
from nestedoco.numerics.curvature import Dense, Quadratic
from nestedoco.numerics.disk_cache import cache_compilations
from nestedoco.numerics.xla import tune_xla
from nestedoco.plots import plot_rates, plot_regret
from nestedoco.regret.hindsight import Hindsight, hindsight
from nestedoco.regret.online.dynamic import dynamic_regret
from nestedoco.regret.online.interval import interval_regret
from nestedoco.regret.online.result import OnlineRegret
from nestedoco.regret.online.static import online_regret
from nestedoco.regret.rates import Rate, regret_rate
from nestedoco.regret.regret import Certificate, Regret, planning_regret
from nestedoco.sets.ball import Ball
from nestedoco.sets.base import ConvexSet
from nestedoco.sets.box import Box
from nestedoco.sets.cvx.cvxpy_set import CvxpySet
from nestedoco.sets.ellipsoid import Ellipsoid
from nestedoco.sets.half_space import HalfSpace
from nestedoco.sets.l1_ball import L1Ball
from nestedoco.sets.product import Power, Product
from nestedoco.sets.simplex import Simplex
from nestedoco.sets.spectral import SpectralBall
from nestedoco.sets.whole_space import WholeSpace
from nestedoco.support.checks import InputError
from nestedoco.support.status import Status
from nestedoco.sweeps.figure import plot_sweep
from nestedoco.sweeps.run import sweep
from nestedoco.sweeps.table import Sweep

__all__ = [
    "AdaGrad",
    "Ader",
    "Ball",
    "Box",
    "Certificate",
    "CoinBetting",
    "ConvexSet",
    "CvxpySet",
    "DampedNewton",
    "Dense",
    "DivergedError",
    "Ellipsoid",
    "Ending",
    "Episode",
    "ExponentiatedGradient",
    "Feedback",
    "FollowTheLeader",
    "FollowTheRegularisedLeader",
    "Game",
    "GradientDescent",
    "HalfSpace",
    "Hindsight",
    "InputError",
    "L1Ball",
    "Learner",
    "LogisticLoss",
    "LossGame",
    "MetaModel",
    "MetaResult",
    "NestedLoop",
    "OnePointBandit",
    "OnlineNewtonStep",
    "OnlineRegret",
    "OnlineRun",
    "Optax",
    "OptimisticGradientDescent",
    "Power",
    "Product",
    "Quadratic",
    "Rate",
    "Regret",
    "Run",
    "Setting",
    "Simplex",
    "SoftmaxLoss",
    "SpectralBall",
    "SquaredLoss",
    "State",
    "Status",
    "StronglyAdaptive",
    "Sweep",
    "TaskRegret",
    "TwoPointBandit",
    "WholeSpace",
    "adversaries",
    "cache_compilations",
    "dynamic_regret",
    "hindsight",
    "interval_regret",
    "meta_learn",
    "meta_ridge",
    "online",
    "online_regret",
    "planning_regret",
    "plot_rates",
    "plot_regret",
    "plot_sweep",
    "regret_rate",
    "run",
    "run_seeds",
    "sweep",
    "task_regret",
    "tune_xla",
]
