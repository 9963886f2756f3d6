"""What a learning method is made of."""

import abc
from typing import NamedTuple

import numpy as np

from nestedoco.learners.base import Feedback, Learner, Setting, State
from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.tracing import Node, to_numpy
from nestedoco.sets.box import space_of
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array, Tree
from nestedoco_control.modelling.outputs import is_estimated
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.backward_pass import Improvement, LQProblem, backward_pass, linearise
from nestedoco_control.planning.ilqr import Plan, ilqr
from nestedoco_control.planning.trajectory import Policy
from nestedoco_control.trials import gpc
from nestedoco_control.trials.estimation import first_observer
from nestedoco_control.trials.game import NominalPlan, PlanGame, Trial, TrialFeedback, TrialGame

_DAMPINGS = (0.0, *np.logspace(-3, 9, 13))


class Setup(NamedTuple):
    """A method, set up for one problem."""

    game: TrialGame
    outer: Learner
    start: Tree


class Method(Node, abc.ABC):
    """A way of learning from trials: a game, and the outer learner that plays it."""

    __slots__ = ()

    @abc.abstractmethod
    def set_up(self, problem: Problem) -> Setup:
        """Plan the first trial."""

    def seat(self, problem: Problem) -> Setup:
        """`set_up`, by its released name."""
        return self.set_up(problem)


class Planner(Learner):
    """An outer learner that plans a `NominalPlan` from whole trials. It runs on the host."""

    __slots__ = ()

    @abc.abstractmethod
    def first_memory(self, nominal: Tree) -> Tree:
        """What it knows before any trial, as a pytree of arrays."""

    @abc.abstractmethod
    def replan(self, nominal: Tree, memory: Tree, trial: Trial, measurements: Array) -> tuple[Tree, Tree]:
        """The next nominal and memory, after `trial` followed `nominal`."""

    def has_converged(self, memory: Tree) -> bool:
        """Whether more trials are unlikely to lower the cost."""
        return False

    def estimates(self, memory: Tree) -> dict[str, Array]:
        """The physical parameters that it has fitted, by name."""
        return {}

    def was_sound(self, memory: Tree) -> bool:
        """Whether the last trial stayed near enough to its plan for GPC's weights to be worth keeping."""
        return True

    def set_up(self, problem: Problem, nominal: NominalPlan) -> Setup:
        return Setup(PlanGame(problem, space_of(nominal), observer=observer_for(problem)), self, nominal)

    def init(self, setting: Setting) -> State:
        return State(setting.start, self.first_memory(unflatten(np.asarray(setting.start), setting.domain.center)))

    def update(self, state: State, feedback: Feedback, setting: Setting) -> State:
        assert isinstance(feedback, TrialFeedback)
        nominal = unflatten(np.asarray(state.point), setting.domain.center)
        nominal, memory = to_numpy(self).replan(
            nominal, *to_numpy((state.memory, feedback.trial, feedback.measurements))
        )
        return State(flatten(to_numpy(nominal)), to_numpy(memory))


def refuse_constraints(problem: Problem, method: str) -> None:
    """For a method that knows nothing of its model's error, and so can keep no distance from a constraint."""
    if problem.constraints is not None:
        raise InputError(
            f'{method} cannot honour constraints on a plant that differs from its model: use the method "adaptive"'
        )


def blank_trial(problem: Problem) -> Trial:
    T = problem.horizon
    return Trial(np.zeros((T + 1, problem.dx)), np.zeros((T, problem.du)), np.int64(0), np.float64(np.inf))


def plan_on(problem: Problem, start: Policy | None = None) -> Plan:
    """iLQR's plan, which must at least be finite if it is to be tried."""
    plan = to_numpy(ilqr(problem, start=start))
    if not np.isfinite(plan.cost):
        raise InputError(f"no plan was found on the model. {plan.status.message}")
    return plan


def lq_step(problem: Problem, states: Array, actions: Array) -> tuple[LQProblem, Improvement]:
    """The model's LQ problem along a trajectory that it may not fit, with the least damping that solves it.

    The defects are reported, but taken as disturbances that will repeat. If nothing solves it, nothing changes.
    """
    local = to_numpy(linearise(problem, states, actions))
    return local, damped_step(local, 0.0)


def damped_step(local: LQProblem, least: float) -> Improvement:
    for damping in _DAMPINGS:
        better = to_numpy(
            backward_pass(local._replace(defects=np.zeros_like(local.defects)), np.float64(least + damping))
        )
        if all(np.isfinite(part).all() for part in better):
            return better
    return Improvement(*(np.zeros_like(part) for part in better))


def observer_for(problem: Problem) -> Array | None:
    """The gains of an observer about the model's best plan, if the problem needs one."""
    if not is_estimated(problem):
        return None
    plan = plan_on(problem)
    return first_observer(problem, plan.states, *lq_step(problem, plan.states, plan.actions))


def plain_nominal(problem: Problem, policy: Policy, error: Array, tables: gpc.Tables) -> NominalPlan:
    """A nominal that expects the same error wherever the trial goes."""
    shape = problem.horizon, problem.dx
    return NominalPlan(policy, error, np.zeros((*shape, problem.dx)), np.zeros((*shape, problem.du)), to_numpy(tables))


def first_nominal(problem: Problem, plan: Plan, with_gpc: bool) -> NominalPlan:
    tables = gpc.tables(*lq_step(problem, plan.states, plan.actions), plan.cost, np.bool(with_gpc))
    return plain_nominal(problem, plan.policy, np.zeros_like(plan.states[1:]), tables)
