"""Methods that plan once."""

import attrs

from nestedoco.support.types import Array, Tree
from nestedoco_control.modelling.outputs import hidden_size, on_system
from nestedoco_control.modelling.problem import Dynamics, Problem
from nestedoco_control.plants.plants import Simulator, as_simulated, check_period
from nestedoco_control.trials.game import NominalPlan, Trial
from nestedoco_control.trials.method import Method, Planner, Setup, first_nominal, plan_on, refuse_constraints
from nestedoco_control.trials.open_loop import following


@attrs.frozen(eq=False)
class _Unchanging(Planner):
    def first_memory(self, nominal: NominalPlan) -> Tree:
        return ()

    def replan(self, nominal: NominalPlan, memory: Tree, trial: Trial, measurements: Array) -> tuple[NominalPlan, Tree]:
        return nominal, memory


def _on_model(problem: Problem) -> Setup:
    return _Unchanging().set_up(problem, first_nominal(problem, plan_on(problem), with_gpc=False))


@attrs.frozen(eq=False)
class ILQG(Method):
    """Follow the model's best policy in every trial, and learn nothing."""

    def set_up(self, problem: Problem) -> Setup:
        refuse_constraints(problem, '"ilqg"')
        return _on_model(problem)


@attrs.frozen(eq=False)
class Oracle(Method):
    """A yardstick that no real user has: iLQR with the real plant's Jacobians, from the model's best policy.

    Args:
        dynamics: The real plant g(x, u, t), in `jax.numpy`; or a linear model, for an `output_problem`.
    """

    dynamics: Dynamics = attrs.field(converter=as_simulated)

    def set_up(self, problem: Problem) -> Setup:
        if hidden_size(problem):  # the best gains are on the real plant's states, which such a problem never sees
            real, unchanging = on_system(problem, self.dynamics), _on_model(problem)
            check_period(problem, real.model)
            plan = plan_on(real)
            outputs = plan.states[:, hidden_size(real) :]
            return unchanging._replace(start=following(problem, unchanging.start, plan.actions, outputs))
        plant = Simulator(self.dynamics)
        plant.check(problem, 1)
        real = plant.real(problem)
        plan = plan_on(real, plan_on(problem).policy)
        return _Unchanging().set_up(problem, first_nominal(real, plan, with_gpc=False))
