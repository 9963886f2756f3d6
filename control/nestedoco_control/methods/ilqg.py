"""Methods that plan once."""

import attrs

from nestedoco.support.types import Tree
from nestedoco_control.modelling.outputs import hidden_size, on_system
from nestedoco_control.modelling.problem import Dynamics, Problem
from nestedoco_control.plants.plants import Simulator
from nestedoco_control.trials.game import Course, Trial
from nestedoco_control.trials.method import Method, Planner, Seat, first_course, plan_on
from nestedoco_control.trials.open_loop import following


@attrs.frozen(eq=False)
class _Unchanging(Planner):
    def first_memory(self, course: Course) -> Tree:
        return ()

    def replan(self, course: Course, memory: Tree, trial: Trial) -> tuple[Course, Tree]:
        return course, memory


@attrs.frozen(eq=False)
class ILQG(Method):
    """Follow the model's best policy in every trial, and learn nothing."""

    def seat(self, problem: Problem) -> Seat:
        return _Unchanging().seat(problem, first_course(problem, plan_on(problem), with_gpc=False))


@attrs.frozen(eq=False)
class Oracle(Method):
    """A yardstick that no real user has: iLQR with the real plant's Jacobians, from the model's best policy.

    Args:
        dynamics: The real plant g(x, u, t), in `jax.numpy`; or a linear model, for an `output_problem`.
    """

    dynamics: Dynamics

    def seat(self, problem: Problem) -> Seat:
        if hidden_size(problem):  # the best gains are on the real plant's states, which such a problem never sees
            real, unchanging = on_system(problem, self.dynamics), ILQG().seat(problem)
            plan = plan_on(real)
            outputs = plan.states[:, hidden_size(real) :]
            return unchanging._replace(start=following(problem, unchanging.start, plan.actions, outputs))
        plant = Simulator(self.dynamics)
        plant.check(problem, 1)
        real = plant.real(problem)
        plan = plan_on(real, plan_on(problem).policy)
        return _Unchanging().seat(problem, first_course(real, plan, with_gpc=False))
