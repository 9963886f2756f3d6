"""Methods that plan once."""

import attrs

from nestedoco.tracing import Tree
from nestedoco_control.methods.base import Method, Planner, Seat, first_course, plan_on
from nestedoco_control.plants import Simulator
from nestedoco_control.problem import Dynamics, Problem
from nestedoco_control.trial_game import Course, Trial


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
        dynamics: The real plant g(x, u, t), in `jax.numpy`.
    """

    dynamics: Dynamics

    def seat(self, problem: Problem) -> Seat:
        plant = Simulator(self.dynamics)
        plant.check(problem, 1)
        real = plant.real(problem)
        plan = plan_on(real, plan_on(problem).policy)
        return _Unchanging().seat(problem, first_course(real, plan, with_gpc=False))
