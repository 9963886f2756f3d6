"""iGPC on linear systems: the nested loop, applied to the control game."""

import math
from typing import Any

import attrs
import numpy as np

import nestedoco as no
from nestedoco.sets.product import require_set
from nestedoco.support.checks import InputError, count, number, real_array, require_room
from nestedoco_control.linear.alignment import AlignedLeader, alignments
from nestedoco_control.linear.batching import Batch, batched
from nestedoco_control.linear.filters import as_filters
from nestedoco_control.linear.game import LinearGame
from nestedoco_control.linear.hedging import HedgedLeader
from nestedoco_control.linear.outputs.game import OutputGame, output_game
from nestedoco_control.linear.problem import LinearProblem
from nestedoco_control.linear.stability import disturbance_gain
from nestedoco_control.modelling.schedules import as_plan, as_schedule, as_trial_rows, at, check_extent
from nestedoco_control.modelling.sizes import MAX_MEMORY, check_record

_MEMORY = 3
_PLANNING_STEPS = 20
_LARGE_DAC = 400  # entries; learning more takes longer than compiling a loop that does not
_ENTRIES_A_ROUND = 60  # a batch has a round for so many entries of M: few beside the rounds that it takes to learn them
_HEADROOM = 2.0
_CARRY_OVER_CHANGING = 0.3  # what suited the last system must not outweigh this one


@attrs.frozen(eq=False)
class LinearResult:
    """The trials of iGPC on a linear problem.

    Attributes:
        run: The nested run: its outer plays are the plans, and its inner plays the DAC matrices. Pass it to
            `nestedoco.planning_regret` for the regret, the comparator and the certificate.
    """

    run: no.Run

    @property
    def costs(self) -> np.ndarray:
        """Each trial's mean stage cost J, (N,)."""
        return self.run.losses

    @property
    def plan(self) -> np.ndarray:
        """The plan for the next trial, (T, du)."""
        return self.run.next_outer_play

    @property
    def dac(self) -> np.ndarray:
        """The DAC matrices that the next trial would start from, (L, du, dx); with a C, (L, du, dy)."""
        return self.run.next_inner_play

    @property
    def states(self) -> np.ndarray:
        """(N, T, dx)."""
        return self.run.records.states

    @property
    def outputs(self) -> np.ndarray:
        """What was measured: y, (N, T, dy), or the states if the problem has no C."""
        return getattr(self.run.records, "outputs", self.states)

    @property
    def actions(self) -> np.ndarray:
        """As applied, with the offsets and the stabilising feedback, (N, T, du)."""
        return self.run.records.actions

    @property
    def status(self) -> no.Status:
        """That of the run."""
        return self.run.status


def as_disturbances(value: Any, problem: LinearProblem) -> np.ndarray:
    disturbances = as_trial_rows(real_array(value, "disturbances"), "disturbances", problem.horizon, problem.dx)
    check_record(len(disturbances), problem.horizon, problem.dx, problem.du)
    problem.check_trials(len(disturbances))
    return disturbances


def plans_in(plan_set: no.ConvexSet | None, problem: LinearProblem) -> no.ConvexSet:
    T, du = problem.horizon, problem.du
    if plan_set is None:
        plan_set = no.Box(-np.inf, np.inf)
    require_set(plan_set, "plan_set")
    if isinstance(plan_set, no.Box) and np.shape(plan_set.lower) in ((), (du,), (du, 1)):
        return no.Box(np.ravel(plan_set.lower) + np.zeros((T, du)), np.ravel(plan_set.upper))
    if (shape := np.shape(plan_set.center)) not in ((du,), (T, du)):
        raise InputError(f"plan_set holds points of shape {shape}, but needs ({du},), or ({T}, {du}) for whole plans")
    return no.Power(plan_set, T) if shape == (du,) else plan_set


def default_dac_bounds(problem: LinearProblem) -> np.ndarray:
    """A bound for each entry of a DAC matrix, from how strongly the optimal controller answers a disturbance."""
    steps = {0, problem.horizon // 2, problem.horizon - 1}
    systems = ([at(m, t, 0) for m in (problem.A, problem.B, problem.gain)] for t in steps)
    weights = problem.weights()
    gains = np.max([disturbance_gain(A, B, K, *weights, problem.horizon) for A, B, K in systems], axis=0)
    if problem.C is not None:  # an output stands for the state of least consequence that would show it
        with np.errstate(divide="ignore", invalid="ignore"):
            shown = np.linalg.norm(np.abs(problem.C).max(axis=(0, 1)) / gains[:, None], axis=-1)
            gains = np.where(shown > 0, 1 / shown, 0.0)
    return _HEADROOM * gains


def _dacs(
    dac_set: no.ConvexSet | None,
    memory: int | None,
    bound: float | None,
    filters: np.ndarray | None,
    problem: LinearProblem,
) -> no.ConvexSet:
    shape = (problem.du, problem.dx if problem.C is None else problem.C.shape[-2])
    if filters is not None and memory is not None:
        raise InputError("filters take the place of memory: give one or the other")
    if dac_set is None:
        memory = _MEMORY if memory is None else count(memory, "memory", most=MAX_MEMORY)
        memory = memory if filters is None else len(filters)
        require_room(f"feedback with a memory of {memory}", (memory, *shape, sum(shape)), "Lower the memory")
        if bound is not None:
            return no.SpectralBall((memory, *shape), number(bound, "bound"))
        edge = np.tile(default_dac_bounds(problem), (memory, 1, 1))
        return no.Box(-edge, edge)
    require_set(dac_set, "dac_set")
    if memory is not None or bound is not None:
        raise InputError("dac_set takes the place of memory and bound: give one or the other")
    given = np.shape(dac_set.center)
    if given[1:] != shape or (filters is not None and given[0] != len(filters)):
        first = "memory" if filters is None else len(filters)
        raise InputError(f"dac_set holds points of shape {given}, but needs ({first}, {shape[0]}, {shape[1]})")
    return dac_set


def _with_noise(disturbances: np.ndarray, noise: Any, dy: int) -> np.ndarray:
    """Each step's w, followed by its e."""
    shape = (*disturbances.shape[:2], dy)
    noise = np.zeros(shape) if noise is None else as_trial_rows(real_array(noise, "noise"), "noise", *shape[1:])
    if len(noise) != len(disturbances):
        raise InputError(f"noise is given for {len(noise)} trials, but there are {len(disturbances)}")
    return np.concatenate([disturbances, noise], axis=-1)


def _as_true_sensor(value: Any, problem: LinearProblem, shape: tuple[int, ...]) -> np.ndarray | None:
    if value is None:
        return None
    check_extent(sensor := as_schedule(value, "true_C", shape), "true_C", None, problem.horizon)
    if len(sensor) > 1:
        raise InputError("true_C may change with the step, but not with the trial")
    return sensor


def _best_plan_on_model(game: no.Game, calm: np.ndarray, inner: no.Learner, **settings: Any) -> np.ndarray:
    """Newton steps on the first trial without disturbance. Going through the loop shares its compilation."""
    plan = best = game.outer_set.center
    least, outer = np.inf, _hedged(no.FollowTheLeader(), game.outer_set)
    if isinstance(game, OutputGame):
        # Nature's outputs are not zero without disturbance, so M is held at its start, in a set of the same kind.
        start, is_ball = settings["inner_start"], isinstance(game.inner_set, no.SpectralBall)
        game = game.as_modelled(no.SpectralBall(start.shape, 0) if is_ball else no.Box(start, start))
    elif game.inner_set.size > _LARGE_DAC:
        inner = no.GradientDescent(0)  # without disturbance M has no effect
    for _ in range(_PLANNING_STEPS):
        loop = no.NestedLoop(game, outer, inner, outer_start=plan, rounds=len(calm), **settings)
        cost = loop.play_episode(calm)
        if not cost < least - 1e-6 * abs(cost):
            break
        best, least, plan = plan, cost, loop.x
    return best


def lookback_for(horizon: int, decay_rate: float) -> int:
    """S = ⌈ln T / (2δ)⌉ with δ = 1 − ρ, which keeps the error of truncation, ρ^S, below 1/√T."""
    return max(1, math.ceil(math.log(horizon) / (2 * (1 - decay_rate))))


def _hedged(leader: no.Learner, domain: no.ConvexSet, batch: Batch | None = None) -> no.Learner:
    """Gradient descent has no bound to lend on an unbounded set."""
    return HedgedLeader(leader, batch) if np.isfinite(domain.diameter) else batched(leader, batch)


def _batch_for(game: no.Game) -> Batch | None:
    """For a large M, batches of about equal length that fill a trial."""
    played = game.model if isinstance(game, OutputGame) else game
    if (
        not isinstance(played, LinearGame)
        or played.lookback is not None
        or (size := played.inner_set.size) <= _LARGE_DAC
    ):
        return None
    problem = played.problem
    batches = math.ceil(problem.horizon / (size // _ENTRIES_A_ROUND))
    return Batch(math.ceil(problem.horizon / batches), problem.dx)


def learners_for(
    problem: LinearProblem, game: no.Game, outer: no.Learner | None, inner: no.Learner | None, plain: bool
) -> tuple[no.Learner, no.Learner]:
    """The outer and the inner learner, with the defaults filled in."""
    if outer is None:
        outer = no.GradientDescent() if plain else _hedged(no.FollowTheLeader(recency=1), game.outer_set)
    if inner is None and plain:
        inner = no.GradientDescent()
    elif inner is None:
        leader = no.FollowTheLeader(recency=3, carry_over=_CARRY_OVER_CHANGING if problem.changes_by_trial else 1)
        aligned = AlignedLeader(leader, alignments(problem.B)) if len(problem.B) > 1 else leader
        inner = _hedged(aligned, game.inner_set, _batch_for(game))
    return outer, inner


def igpc(
    problem: LinearProblem,
    disturbances: Any,
    *,
    plan_set: no.ConvexSet | None = None,
    memory: int | None = None,
    bound: float | None = None,
    dac_set: no.ConvexSet | None = None,
    outer: no.Learner | None = None,
    inner: no.Learner | None = None,
    plain: bool = False,
    lookback: int | None = None,
    first_plan: Any = None,
    keep_rounds: bool = True,
    progress: bool | None = None,
    filters: Any = None,
    noise: Any = None,
    true_C: Any = None,
) -> LinearResult:
    """Learn a plan from trial to trial, and disturbance feedback within each trial.

    Step t applies u_t + Σ_r M[r] w_{t−1−r} − K x_t. The learners see each w only after they have acted.
    If the problem has a C, they see only y = C x + e. M[r] then multiplies nature's output at step t − r, the y that
    zero plans and offsets would have given, and its shape is (du, dy).

    Args:
        problem: The system and its cost.
        disturbances: w, (N, T, dx).
        plan_set: Where each step of the plan u lies, (du,), or the whole plan, (T, du). It does not bound the
            applied action. Unbounded by default.
        memory: L, the number of past disturbances that feed back. 3 by default.
        bound: γ, on the spectral norm of each M[r]. With 0 there is no DAC feedback. By default each entry
            is bounded instead, at twice the gain with which the optimal controller answers a disturbance.
        dac_set: Any set of (L, du, dx) arrays, in place of `memory` and `bound`.
        outer: The plan's learner. By default `FollowTheLeader(recency=1)`. On a bounded set, both default learners
            are hedged with gradient descent, which gives them `Guarantee.default_bound`.
        inner: The learner of M. By default `FollowTheLeader(recency=3, carry_over=1)`; the share carried over is
            0.3 if the system changes from trial to trial, and M then follows any actuator that is reversed or turned.
            Without a `lookback`, an M of more than 400 entries is updated once in several steps, from all their losses.
        plain: Default to the paper's algorithm instead: self-tuning gradient descent at both levels, with the
            lookback ⌈ln T / (2δ)⌉, where 1 − δ is the problem's decay rate. It needs a bounded `plan_set`.
        lookback: S, the number of steps that the inner loss replays. By default, the whole trial so far.
        first_plan: (du,) or (T, du). By default the best plan for the first trial without disturbance.
        keep_rounds: Whether to keep M and its gradient at every step.
        progress: Whether a long run shows a progress bar. By default it does on a terminal.
        filters: (L, m), in place of `memory`. M[k] then multiplies Σ_r filters[k, r] w_{t−1−r}. See `spectral_filters`.
        noise: The sensor noise e, (N, T, dy), for a problem with a C. Zero by default.
        true_C: The plant's own C, where the problem's is wrong. Only the simulation and the regret use it.
    """
    if not isinstance(problem, LinearProblem):
        raise InputError(f"igpc needs a LinearProblem, not {problem!r:.80}")
    disturbances = as_disturbances(disturbances, problem)
    if lookback is None and plain:
        lookback = lookback_for(problem.horizon, problem.decay_rate)
    if lookback is not None and (lookback := count(lookback, "lookback")) >= problem.horizon:
        lookback = None
    filters = None if filters is None else as_filters(filters, problem.horizon)
    sets = plans_in(plan_set, problem), _dacs(dac_set, memory, bound, filters, problem)
    if problem.C is not None:
        true_C = _as_true_sensor(true_C, problem, problem.C.shape[-2:])
        game: no.Game = output_game(problem, true_C, *sets, lookback, filters)
        data = _with_noise(disturbances, noise, problem.C.shape[-2])
    elif noise is None and true_C is None:
        game, data = LinearGame(problem, *sets, lookback, filters), disturbances
    else:
        raise InputError("noise and true_C describe a sensor, but the problem has none: give LinearProblem a C")
    outer, inner = learners_for(problem, game, outer, inner, plain)
    settings: dict[str, Any] = {
        "inner_start": game.inner_set.project(np.zeros_like(game.inner_set.center)),
        "keep_rounds": keep_rounds,
    }
    if first_plan is None:
        first_plan = _best_plan_on_model(game, np.zeros_like(data[0]), inner, episodes=len(data), **settings)
    else:
        first_plan = as_plan(first_plan, "first_plan", problem.horizon, problem.du)
        if not game.outer_set.contains(first_plan):
            raise InputError("first_plan is outside plan_set")
    return LinearResult(no.run(game, data, outer, inner, outer_start=first_plan, progress=progress, **settings))
