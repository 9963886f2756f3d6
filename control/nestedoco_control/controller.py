"""A learning controller that is stepped from outside: the nested loop, with a machine as its adversary."""

from typing import Any

import jax
import numpy as np

from nestedoco import steps
from nestedoco.checks import InputError, vector_of
from nestedoco.games import Episode
from nestedoco.learners.follow_the_leader import FollowTheLeader
from nestedoco.levels import Level, levels
from nestedoco.packing import PackedStep
from nestedoco.points import unflatten
from nestedoco.steps import Position
from nestedoco.tracing import Array, Tree, float64, to_numpy
from nestedoco_control.methods.base import Method, Planner
from nestedoco_control.methods.named import as_method
from nestedoco_control.plants import Simulator
from nestedoco_control.problem import Problem
from nestedoco_control.trajectory import mean_cost
from nestedoco_control.trial_game import Course, Trial, TrialGame
from nestedoco_control.trial_steps import respond, simulate

_GPC = FollowTheLeader(carry_over=0.7)


def _respond_packed(
    constants: tuple[TrialGame, Level, Array], position: Position, given: Array
) -> tuple[Position, Array]:
    du = constants[0].problem.du
    return respond(*constants, position, given[1 : 1 + du], given[1 + du :], given[0] > 0)


def _is_finite(tree: Tree) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


class Controller:
    """A learning method for a machine that you drive yourself.

    For each trial, call `begin_trial`, then `act` with each measured state, then `end_trial`. All planning and
    compiling happens in `begin_trial` and `end_trial`.

    Args:
        problem: The task and its model.
        method: "adaptive", "igpc", "ilc" or "ilqg"; or a method object, for its options.

    Attributes:
        problem: As given.
        costs: Each finished trial's J. It is infinite for a trial that ended early.
        last_trial: The `states` and `actions` of the last one, of which the first `steps` transitions are real.
    """

    @float64
    def __init__(self, problem: Problem, method: str | Method = "adaptive") -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"the problem must be a Problem, not {problem!r:.80}")
        self.problem, self._method = problem, as_method(method)
        self._game, outer, start = self._method.seat(problem)
        self._outer, self._inner = levels(self._game, outer, _GPC, start, None, None, problem.horizon)
        self._outer_state, self._inner_state = to_numpy((steps.init(self._outer), steps.init(self._inner)))
        self.costs: tuple[float, ...] = ()
        self.last_trial: Trial | None = None
        self._step: PackedStep | None = None
        self._states: list[np.ndarray] | None = None
        self._actions: list[np.ndarray] = []

    @property
    def policy(self) -> Tree:
        """The base policy of the next trial, without GPC's offsets: a `Policy`, or a `PolicySearch`'s parameters."""
        play = unflatten(self._outer_state.point.copy(), self._game.outer_set.center)
        return play.policy if isinstance(play, Course) else play

    @property
    def converged(self) -> bool:
        """Whether the method sees nothing more to gain from further trials."""
        planner = self._outer.learner
        return isinstance(planner, Planner) and planner.has_converged(self._outer_state.memory)

    def _first_position(self) -> Position:
        return steps.begin_episode(self._game, self._outer_state.point, self._inner_state, np.int64(len(self.costs)))

    def _require_between_trials(self) -> None:
        if self._states is not None:
            raise InputError("a trial is under way: call end_trial first")

    @float64
    def begin_trial(self) -> None:
        """Get ready for the first measurement. The start state may differ from the problem's."""
        self._require_between_trials()
        constants, position = (self._game, self._inner, self._outer_state.point), self._first_position()
        if self._step is None:
            sizes = 1 + self.problem.du + self.problem.dx, self.problem.du
            self._step = PackedStep(_respond_packed, constants, position, *sizes)
            self._step(np.zeros(sizes[0]))  # the first call is slow
        self._step.load(constants, position)
        self._states, self._actions = [], []

    def _take_in(self, measurement: Any) -> np.ndarray:
        assert self._states is not None and self._step is not None
        state = measurement
        if not (type(state) is np.ndarray and state.shape == self.problem.x0.shape and np.isfinite(state).all()):
            state = vector_of(measurement, "the measured state", self.problem.dx)
        first = not self._states
        given = np.concatenate([[first], self.problem.u_init[0] if first else self._actions[-1], state], dtype=float)
        with jax.enable_x64(True):
            action = self._step(given)
        self._states.append(given[-len(state) :])
        return action

    def act(self, state: Any) -> np.ndarray:
        """The action for a measured state, within the limits. A refused measurement changes nothing."""
        if self._states is None:
            raise InputError("no trial is under way: call begin_trial first")
        if len(self._actions) == self.problem.horizon:
            raise InputError(f"the trial's {self.problem.horizon} steps are over: call end_trial")
        self._actions.append(self._take_in(state))
        return self._actions[-1].copy()

    @float64
    def end_trial(self, state: Any = None, *, failed: bool = False) -> float:
        """Learn from the trial, plan the next, and return this one's J.

        A trial may end early. It then counts as failed, at an infinite cost, and its steps are still learned from.

        Args:
            state: The state measured after the last action, if there is one. A terminal cost needs it.
            failed: Count the trial as failed, even if it ran to its end.
        """
        if self._states is None or self._step is None:
            raise InputError("no trial is under way: call begin_trial first")
        if not self._actions:  # nothing ran, so there is nothing to count
            self._states = None
            return np.inf
        if len(self._states) == len(self._actions):
            if state is not None:
                self._take_in(state)
            elif self.problem.terminal_cost is not None and len(self._actions) == self.problem.horizon and not failed:
                raise InputError("the problem has a terminal cost, so end_trial needs the last state")
        cost = self._learn(self._step.state, np.array(self._states), np.array(self._actions), failed)
        self._states = None
        return cost

    @float64
    def simulate_trial(self, plant: Simulator) -> float:
        """Run a whole trial on a simulator, as one compiled program, and return its J."""
        self._require_between_trials()
        noise = plant.draw(self.problem, len(self.costs))
        start = self._outer_state.point, self._first_position()
        position, states, actions = to_numpy(simulate(self._game, self._inner, *start, plant.dynamics, *noise))
        measured = int(np.cumprod(np.isfinite(states).all(axis=1)).sum())
        return self._learn(position, states[:measured], actions[:measured], measured < len(states))

    def _learn(self, position: Position, states: np.ndarray, actions: np.ndarray, failed: bool) -> float:
        T, real = self.problem.horizon, len(states) - 1
        whole = len(actions) == T and not failed
        states, actions = (
            states[np.minimum(np.arange(T + 1), real)],
            actions[np.minimum(np.arange(T), len(actions) - 1)],
        )
        if whole and real < T:  # the last state was not measured and costs nothing, so any guess will do
            states[-1] = 2 * states[-2] - states[max(T - 2, 0)]
        cost = np.float64(mean_cost(self.problem, states, actions) if whole else np.inf)
        trial = Trial(states, actions, np.int64(real), cost)
        episode = Episode(np.int64(len(self.costs)), trial, np.int64(max(real, 1)))
        with np.errstate(all="ignore"):  # a wild trial may overflow; what is not finite is not kept
            outer, inner, _ = to_numpy(
                steps.end_episode(self._game, self._outer, self._inner, self._outer_state, position, episode)
            )
        if np.isfinite(outer.point).all():
            self._outer_state = outer
        # GPC's weights may be what spoiled a trial, so after a failure they start afresh.
        self._inner_state = inner if np.isfinite(cost) and _is_finite(inner) else to_numpy(steps.init(self._inner))
        self.costs, self.last_trial = (*self.costs, float(cost)), trial
        return float(cost)
