"""A learning controller that is stepped from outside: the nested loop, with a machine as its adversary."""

import json
import logging
import os
from typing import Any

import jax
import numpy as np

from nestedoco.game import steps
from nestedoco.game.games import Episode
from nestedoco.game.levels import Level, levels
from nestedoco.game.steps import Position
from nestedoco.learners.base import State
from nestedoco.learners.follow_the_leader import FollowTheLeader
from nestedoco.numerics.packing import PackedStep
from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.tracing import float64, to_numpy
from nestedoco.support.archive import FilePath, load_archive, save_archive
from nestedoco.support.checks import InputError, vector_of
from nestedoco.support.types import Array, Tree
from nestedoco_control.export.law import Law, law_of
from nestedoco_control.export.sources import c_sources, write_sources
from nestedoco_control.methods.adaptive.margins import no_margins
from nestedoco_control.methods.adaptive.method import Replanner
from nestedoco_control.methods.adaptive.report import Identified
from nestedoco_control.methods.ilc import IGPC
from nestedoco_control.methods.registry import as_method
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.plants.plants import Machine, Simulator, SteppedSimulator, as_plant, reading
from nestedoco_control.running import diagnosis, migration, state_file
from nestedoco_control.running.baseline import as_baseline, baseline_action, followed
from nestedoco_control.running.experience import earlier_trials
from nestedoco_control.running.recording import as_log, as_trial, is_measurement
from nestedoco_control.trials.game import Trial, TrialGame
from nestedoco_control.trials.method import Method, Planner, blank_trial
from nestedoco_control.trials.steps import respond, simulate

_GPC = FollowTheLeader(carry_over=0.7)

_log = logging.getLogger(__name__)


def _respond_packed(
    constants: tuple[TrialGame, Level, Tree], position: Position, given: Array
) -> tuple[Position, Array]:
    du = constants[0].problem.du
    return respond(*constants, position, given[1 : 1 + du], given[1 + du :], given[0] > 0)


def _is_finite(tree: Tree) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


class Controller:
    """A learning method for a machine that you drive yourself.

    For each trial, call `begin_trial`, then `act` with each measurement, then `end_trial`. All planning and
    compiling happens in `begin_trial` and `end_trial`. A measurement is the state; or what the problem's
    `measure` gives; or the outputs y of an `output_problem`.

    Args:
        problem: The task and its model.
        method: "adaptive", "igpc", "ilc", "ilqg" or "norm-optimal"; or a method object, for its options.
        baseline: The controller that the machine already has: any function policy(y, t) → u. It runs trial 1, and
            "adaptive" goes back to it after a bad trial, until it has a better one. Or its logged run,
            (measurements, actions), which then counts as trial 1.
        experience: A controller of an earlier task on the same machine and model, or the file that it saved. The cost,
            start, horizon, limits and constraints may all differ. "adaptive" plans its first trial on those trials.

    Attributes:
        problem: As given.
        method: As a method object.
        costs: Each finished trial's J. It is infinite for a trial that ended early.
        last_trial: The `states` and `actions` of the last one, of which the first `steps` transitions are real.
        last_measurements: Its T + 1 measurements, as they were given.
        advice: What a trial has shown to be amiss, and the remedy; or None. It is logged as a warning too.
        notes: A dictionary of your own, saved with the state. It may hold whatever JSON can.
    """

    @float64
    def __init__(
        self,
        problem: Problem,
        method: str | Method = "adaptive",
        *,
        baseline: Any = None,
        experience: "Controller | FilePath | None" = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"the problem must be a Problem, not {problem!r:.80}")
        self.problem, self.method = problem, as_method(method)
        self._baseline, log = as_baseline(baseline)
        self._game, outer, start = self.method.set_up(problem)
        self._outer, self._inner = levels(self._game, outer, _GPC, start, None, None, problem.horizon)
        self._outer_state, self._inner_state = to_numpy((steps.init(self._outer), steps.init(self._inner)))
        self.costs: tuple[float, ...] = ()
        self.last_trial: Trial | None = None
        self.last_measurements: np.ndarray | None = None
        self.advice: str | None = None
        self.notes: dict[str, Any] = {}
        self._shape = (problem.dy,)
        self._step: PackedStep | None = None
        self._measured: list[np.ndarray] | None = None
        self._actions: list[np.ndarray] = []
        if experience is not None:
            self._inherit(experience)
        if log is not None:
            self.learn_from(*log)

    def _inherit(self, experience: "Controller | FilePath") -> None:
        planner, state = self._outer.learner, self._outer_state
        if not isinstance(planner, Replanner):
            raise InputError('only the method "adaptive" can use the experience of another task')
        if not isinstance(experience, Controller | str | os.PathLike):
            raise InputError(f"experience must be a Controller or its saved file, not {experience!r:.80}")
        saved = experience._saved() if isinstance(experience, Controller) else load_archive(experience, state_file.KIND)
        try:
            history = earlier_trials(self.problem, *saved)
            self._inner_state = state_file.restore(self._inner_state, "gpc", saved[1])
        except InputError as error:
            raise InputError(f"the experience is not of this machine: {error}") from None
        except KeyError as error:
            raise InputError(f"{experience} is damaged: it holds no {error}. Restore it from a copy") from None
        if history.steps.any():
            progress = state.memory.progress._replace(logged=np.bool(saved[1].get("memory.progress.logged", False)))
            with np.errstate(all="ignore"):
                play, memory = to_numpy(to_numpy(planner).inherit(state.memory._replace(progress=progress), history))
            if _is_finite(play):
                self._outer_state = state._replace(point=flatten(play), memory=memory)

    @property
    def _play(self) -> Tree:
        return unflatten(self._outer_state.point.copy(), self._game.outer_set.center)

    @property
    def policy(self) -> Tree:
        """The base policy of the next trial, without GPC's offsets: a `Policy`, or a `PolicySearch`'s parameters.

        If the baseline is to run that trial, it is the baseline.
        """
        return self._baseline if self._baseline_is_due else self._own_policy

    @property
    def _own_policy(self) -> Tree:
        play = unflatten(self._outer_state.point, self._game.outer_set.center)
        return jax.tree.map(np.array, play.policy if isinstance(self._outer.learner, Planner) else play)

    @property
    def _baseline_is_due(self) -> bool:
        planner = self._outer.learner
        return self._baseline is not None and (
            not self.costs or (isinstance(planner, Replanner) and planner.needs_baseline(self._outer_state.memory))
        )

    @property
    def margins(self) -> np.ndarray:
        """How far the next trial is planned to keep from each constraint, (T, constraints)."""
        if isinstance(self._outer.learner, Replanner) and not self._baseline_is_due:
            return self._play.margins
        return no_margins(self.problem)

    @property
    def converged(self) -> bool:
        """Whether the method sees nothing more to gain from further trials."""
        planner = self._outer.learner
        return isinstance(planner, Planner) and planner.has_converged(self._outer_state.memory)

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        """The fitted `PhysicalParameters`, by name. Other methods have none."""
        planner = self._outer.learner
        return planner.estimates(self._outer_state.memory) if isinstance(planner, Planner) else {}

    @float64
    def identify(self) -> Identified | None:
        """The machine's gain, lag, delay and noise, fitted to the kept trials. Only "adaptive" has them."""
        planner = self._outer.learner
        return to_numpy(planner).identified(self._outer_state.memory) if isinstance(planner, Replanner) else None

    def _first_position(self) -> Position:
        return steps.begin_episode(self._game, self._outer_state.point, self._inner_state, np.int64(len(self.costs)))

    def _require_between_trials(self) -> None:
        if self._measured is not None:
            raise InputError("a trial is under way: call end_trial first")

    def _require_a_plan(self) -> None:
        planner = self._outer.learner
        if isinstance(planner, Replanner) and not self._baseline_is_due:
            planner.require_feasible(self._outer_state.memory)

    @float64
    def begin_trial(self) -> None:
        """Get ready for the first measurement. The start state may differ from the problem's."""
        self._require_between_trials()
        self._require_a_plan()
        if self._baseline_is_due:
            self._measured, self._actions = [], []
            return
        constants, position = (self._game, self._inner, self._play), self._first_position()
        if self._step is None:
            sizes = 1 + self.problem.du + self._shape[0], self.problem.du
            self._step = PackedStep(_respond_packed, constants, position, *sizes)
            for _ in range(2):  # the first call is slow, and so is the first that takes the step's own result
                self._step(np.zeros(sizes[0]))
        self._step.load(constants, position)
        self._measured, self._actions = [], []

    def _take_in(self, measured: Any) -> np.ndarray:
        assert self._measured is not None
        plain = type(measured) is np.ndarray and measured.shape == self._shape and measured.dtype.kind == "f"
        if not (plain and np.isfinite(measured).all()):
            measured = vector_of(measured, "the measurement", self._shape[0])
        if self._baseline is not None and self._baseline_is_due:
            over = len(self._actions) == self.problem.horizon
            action = (
                self._actions[-1] if over else baseline_action(self._baseline, self.problem, measured, self._actions)
            )
            self._measured.append(np.array(measured, float))
            return action
        assert self._step is not None
        first = not self._measured
        last = self.problem.u_init[0] if first else self._actions[-1]
        given = np.concatenate([[first], last, measured], dtype=float)
        with jax.enable_x64(True):
            action = self._step(given)
        self._measured.append(given[-len(measured) :])
        return action

    def act(self, state: Any) -> np.ndarray:
        """The action for a measurement, within the limits. A refused measurement changes nothing."""
        if self._measured is None:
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
            state: The measurement after the last action, if there is one. A terminal cost needs it.
            failed: Count the trial as failed, even if it ran to its end.
        """
        if self._measured is None:
            raise InputError("no trial is under way: call begin_trial first")
        if not self._actions:  # nothing ran, so there is nothing to count
            self._measured = None
            return np.inf
        if state is not None and len(self._measured) == len(self._actions):
            self._take_in(state)
        position = None if self._baseline_is_due or self._step is None else self._step.state
        cost = self._learn(position, np.array(self._measured), np.array(self._actions), failed, self._baseline_is_due)
        self._measured = None
        return cost

    @float64
    def learn_from(self, measurements: Any, actions: Any, *, failed: bool = False) -> float:
        """Learn from a trial that a machine ran by itself, plan the next, and return this one's J.

        The actions are taken as they are, whatever `policy` asked for. Fewer than T mean that it ended early.
        A first trial that did not follow `policy` is taken for a run of the machine's own controller.

        Args:
            measurements: One before each action, and perhaps one after the last.
            actions: As applied, (steps, du).
            failed: Count the trial as failed, even if it ran to its end.
        """
        self._require_between_trials()
        return self._learn(None, *as_log(self.problem, measurements, actions), failed, self._baseline_is_due)

    @float64
    def run_trial(self, plant: Any) -> float:
        """Run one whole trial on any plant that `learn` takes, and return its J."""
        self._require_between_trials()
        plant = as_plant(plant, self.problem, len(self.costs) + 1)
        self._require_a_plan()
        if not isinstance(plant, Simulator):
            return self._drive(plant)
        if self._baseline_is_due:
            return self._drive(SteppedSimulator(plant, self.problem, len(self.costs)))
        return self._simulate(plant)

    def _simulate(self, plant: Simulator) -> float:
        """A whole trial, as one compiled program."""
        start, noise = (self._play, self._first_position()), plant.draw(self.problem, len(self.costs))
        position, measured, actions = to_numpy(
            simulate(self._game, self._inner, *start, plant.real(self.problem), *noise)
        )
        finite = int(np.cumprod(np.isfinite(measured).all(axis=1)).sum())
        return self._learn(position, measured[:finite], actions[:finite], finite < len(measured), False)

    def _drive(self, machine: Machine) -> float:
        self.begin_trial()
        try:
            measured = machine.reset()
            measured = reading(self.problem, self.problem.x0, np.int64(0)) if measured is None else measured
            for _ in range(self.problem.horizon):
                if not is_measurement(measured := machine.step(self.act(measured))):
                    return self.end_trial(failed=True)
            return self.end_trial(measured)
        finally:  # a trial that an exception cut short is dropped, and the controller stays fit to save or go on
            self._measured = None

    def _noted(self, trial: Trial, logged: bool, by_baseline: bool) -> State:
        """The outer learner's state, once the adaptive method is told how a trial was run."""
        planner, state = self._outer.learner, self._outer_state
        if isinstance(planner, Replanner):
            foreign = logged and not self.costs and not followed(self.problem, self._own_policy, trial)
            play, memory = planner.note(
                self._play, state.memory, trial, logged and not by_baseline, by_baseline or foreign
            )
            return state._replace(point=flatten(play), memory=memory)
        return state

    def _learn(
        self, position: Position | None, measured: np.ndarray, actions: np.ndarray, failed: bool, by_baseline: bool
    ) -> float:
        """There is no position if the trial was not stepped by this controller's own plan."""
        with np.errstate(all="ignore"):  # a wild trial may overflow; what is not finite is not kept
            trial = as_trial(self._game, self._play, measured, actions, failed)
            measured = measured[np.minimum(np.arange(self.problem.horizon + 1), trial.steps)]
            self._advise(trial, measured)
            state = self._noted(trial, position is None, by_baseline)
            position = position or self._first_position()
            episode = Episode(np.int64(len(self.costs)), (trial, measured), np.int64(max(trial.steps, 1)))
            outer, inner, _ = to_numpy(
                steps.end_episode(self._game, self._outer, self._inner, state, position, episode)
            )
        # GPC's weights may be what spoiled a trial, so after a failure they start afresh.
        planner = self._outer.learner
        sound = np.isfinite(trial.cost) and (not isinstance(planner, Planner) or planner.was_sound(outer.memory))
        self._inner_state = inner if sound and _is_finite(inner) else to_numpy(steps.init(self._inner))
        if np.isfinite(outer.point).all():
            self._outer_state = outer
        self.costs, self.last_trial, self.last_measurements = (*self.costs, float(trial.cost)), trial, measured
        return self.costs[-1]

    def _advise(self, trial: Trial, measured: np.ndarray) -> None:
        """Only the first finding is kept, since one fault makes later trials show others."""
        if self.advice is None:
            self.advice = diagnosis.wrapping(self.problem, trial, measured)
            if self.advice is None and isinstance(self.method, IGPC):
                self.advice = diagnosis.delay(self._game, self._own_policy, trial, measured)
            if self.advice is not None:
                _log.warning(self.advice)

    def _learned(self) -> dict[str, Tree]:
        trial = self.last_trial or blank_trial(self.problem)
        measured = (
            np.zeros((len(trial.states), *self._shape)) if self.last_measurements is None else self.last_measurements
        )
        learned = {"play": self._play, "memory": self._outer_state.memory, "gpc": self._inner_state}
        return {**learned, "last_trial": trial, "last_measurements": measured}

    def _saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        sizes, arrays = state_file.describe_problem(self.problem)
        for name, tree in self._learned().items():
            arrays |= state_file.named_arrays(tree, name)
        header = {"sizes": sizes, "method": state_file.describe(self.method), "notes": self.notes}
        return header, {"costs": np.array(self.costs, float), **arrays}

    @float64
    def save(self, path: FilePath) -> None:
        """Between trials, write all that was learned: atomically, in a versioned file without pickle."""
        self._require_between_trials()
        try:
            json.dumps(self.notes)
        except (TypeError, ValueError) as error:
            raise InputError(f"the notes cannot be saved: {error}") from None
        save_archive(path, state_file.KIND, *self._saved())

    def export_c(self, directory: FilePath) -> None:
        """Between trials, write the next one's `act` as controller.h and controller.c: C99 that needs only libm.

        Args:
            directory: It is made if need be, and an earlier export in it is replaced.
        """
        write_sources(directory, c_sources(next_law(self), len(self.costs)))

    @classmethod
    @float64
    def load(
        cls, path: FilePath, problem: Problem, method: str | Method | None = None, *, baseline: Any = None
    ) -> "Controller":
        """A saved controller, which goes on exactly as it would have.

        Args:
            path: The file.
            problem: The same problem. Code is not saved, so it is recognised by its values.
            method: The same method. It is needed only if it holds code of your own, as a `PolicySearch` does.
            baseline: The same function, if it is to be fallen back on. Without it, its trial's path is followed.
        """
        if not isinstance(problem, Problem):
            raise InputError(f"the problem must be a Problem, not {problem!r:.80}")
        given = None if method is None else as_method(method)
        header, arrays = load_archive(path, state_file.KIND)
        try:
            state_file.require_problem(problem, header["sizes"], arrays)
            self = cls(problem, state_file.saved_method(header["method"], given))
            if header["format"] == 1:
                arrays["last_measurements"] = arrays["last_trial.states"][:, -problem.dy :]
                if isinstance(self._outer.learner, Replanner):
                    arrays = migration.upgraded(problem, self._outer_state.memory, arrays)
            play, memory, gpc, trial, measured = (
                state_file.restore(t, name, arrays) for name, t in self._learned().items()
            )
            self.costs, self.notes = tuple(arrays["costs"].tolist()), header["notes"]
        except InputError as error:
            raise InputError(f"{path} cannot be resumed: {error}") from None
        except KeyError as error:
            raise InputError(f"{path} is damaged: it holds no {error}. Restore it from a copy") from None
        self._outer_state, self._inner_state = self._outer_state._replace(point=flatten(play), memory=memory), gpc
        self._baseline = as_baseline(baseline)[0]
        self.last_trial, self.last_measurements = (trial, measured) if self.costs else (None, None)
        return self


def next_law(controller: Controller) -> Law:
    """All that `act` would run in the next trial."""
    controller._require_between_trials()
    controller._require_a_plan()
    if controller._baseline_is_due:
        raise InputError(
            "the baseline is to run the next trial, and a Python function cannot be exported: run that trial first"
        )
    return law_of(controller._game, controller._play, controller._inner_state)
