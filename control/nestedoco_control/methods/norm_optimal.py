"""Classical norm-optimal ILC (Amann, Owens and Rogers, 1996)."""

from collections.abc import Callable
from typing import Any

import attrs
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import Node, to_numpy
from nestedoco.support.checks import number
from nestedoco.support.types import Array, Tree
from nestedoco_control.modelling.costs import stage_cost
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.ilqr import ilqr
from nestedoco_control.planning.trajectory import Disturbed, model_errors
from nestedoco_control.trials.game import NominalPlan, Trial
from nestedoco_control.trials.method import Method, Planner, Setup, first_nominal, plan_on, refuse_constraints


@attrs.frozen(eq=False)
class _Anchored(Node):
    cost: Callable[..., Array]
    actions: Array
    weight: Array

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        return stage_cost(self.cost, x, u, t) + self.weight * jnp.sum((u - jnp.asarray(self.actions)[t]) ** 2)


@attrs.frozen(eq=False)
class _NormOptimal(Planner):
    problem: Problem
    change_weight: Array

    def first_memory(self, nominal: NominalPlan) -> Tree:
        return ()

    def replan(self, nominal: NominalPlan, memory: Tree, trial: Trial, measurements: Array) -> tuple[NominalPlan, Tree]:
        if np.isinf(trial.cost):
            return nominal, memory
        errors = to_numpy(model_errors(self.problem, trial.states, trial.actions))
        errors[~np.isfinite(errors)] = 0  # where the plant went beyond the model's domain
        errors[trial.steps :] = 0
        model, cost = (
            Disturbed(self.problem.model, errors),
            _Anchored(self.problem.cost, trial.actions, self.change_weight),
        )
        plan = to_numpy(ilqr(self.problem.replace(model=model, cost=cost), start=nominal.policy))
        return (nominal._replace(policy=plan.policy, error=errors) if np.isfinite(plan.cost) else nominal), memory


def _as_weight(value: Any) -> Array:
    return number(value, "change_weight")


@attrs.frozen(eq=False)
class NormOptimalILC(Method):
    """The classical baseline: the best plan on the model, if the last trial's error were to repeat.

        u_{i+1} = argmin_u J(y_i + G (u − u_i), u) + change_weight · mean_t ‖u_t − u_{i,t}‖²

    G is the model's response. Every step is taken, so it diverges where the model's phase is far enough off.
    After a trial that ends early, the plan stays as it was.

    Args:
        change_weight: The price of changing the actions, in the units of R. A higher one learns more slowly.
    """

    change_weight: Array = attrs.field(default=0.0, converter=_as_weight)

    def set_up(self, problem: Problem) -> Setup:
        refuse_constraints(problem, '"norm-optimal"')
        nominal = first_nominal(problem, plan_on(problem), with_gpc=False)
        return _NormOptimal(problem, self.change_weight).set_up(problem, nominal)
