"""iGPC on linear systems: the nested loop, applied to the control game."""

import math
from typing import Any

import attrs
import numpy as np

import nestedoco as no
from nestedoco.sets.product import require_set
from nestedoco.support.checks import InputError, count, number, real_array, require_room
from nestedoco_control.linear.alignment import AlignedLeader, alignments
from nestedoco_control.linear.game import LinearGame
from nestedoco_control.linear.problem import LinearProblem
from nestedoco_control.linear.stability import disturbance_gain
from nestedoco_control.modelling.schedules import as_plan, as_trial_rows, at
from nestedoco_control.modelling.sizes import MAX_MEMORY, check_record

_MEMORY = 3
_PLANNING_STEPS = 20
_LARGE_DAC = 400  # entries; learning more takes longer than compiling a loop that does not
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
        """The DAC matrices that the next trial would start from, (L, du, dx)."""
        return self.run.next_inner_play

    @property
    def states(self) -> np.ndarray:
        """(N, T, dx)."""
        return self.run.records.states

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


def _dacs(
    dac_set: no.ConvexSet | None, memory: int | None, bound: float | None, problem: LinearProblem
) -> no.ConvexSet:
    shape = (problem.du, problem.dx)
    if dac_set is None:
        memory = _MEMORY if memory is None else count(memory, "memory", most=MAX_MEMORY)
        require_room(f"feedback with a memory of {memory}", (memory, *shape, sum(shape)), "Lower the memory")
        if bound is not None:
            return no.SpectralBall((memory, *shape), number(bound, "bound"))
        steps = {0, problem.horizon // 2, problem.horizon - 1}
        systems = ([at(m, t, 0) for m in (problem.A, problem.B, problem.gain)] for t in steps)
        weights = problem.weights()
        gains = np.max([disturbance_gain(A, B, K, *weights, problem.horizon) for A, B, K in systems], axis=0)
        edge = np.tile(_HEADROOM * gains, (memory, 1, 1))
        return no.Box(-edge, edge)
    require_set(dac_set, "dac_set")
    if memory is not None or bound is not None:
        raise InputError("dac_set takes the place of memory and bound: give one or the other")
    if np.shape(dac_set.center)[1:] != shape:
        raise InputError(
            f"dac_set holds points of shape {np.shape(dac_set.center)}, but needs (memory, {shape[0]}, {shape[1]})"
        )
    return dac_set


def _best_plan_on_model(game: LinearGame, inner: no.Learner, **settings: Any) -> np.ndarray:
    """Newton steps on the first trial without disturbance. Going through the loop shares its compilation."""
    calm = np.zeros((game.problem.horizon, game.problem.dx))
    plan = best = game.outer_set.center
    least = np.inf
    if game.inner_set.size > _LARGE_DAC:
        inner = no.GradientDescent(0)  # without disturbance M has no effect
    for _ in range(_PLANNING_STEPS):
        loop = no.NestedLoop(game, no.FollowTheLeader(), inner, outer_start=plan, rounds=len(calm), **settings)
        cost = loop.play_episode(calm)
        if not cost < least - 1e-6 * abs(cost):
            break
        best, least, plan = plan, cost, loop.x
    return best


def lookback_for(horizon: int, decay_rate: float) -> int:
    """S = ⌈ln T / (2δ)⌉ with δ = 1 − ρ, which keeps the error of truncation, ρ^S, below 1/√T."""
    return max(1, math.ceil(math.log(horizon) / (2 * (1 - decay_rate))))


def learners_for(
    problem: LinearProblem, outer: no.Learner | None, inner: no.Learner | None, plain: bool
) -> tuple[no.Learner, no.Learner]:
    """The outer and the inner learner, with the defaults filled in."""
    if outer is None:
        outer = no.GradientDescent() if plain else no.FollowTheLeader(recency=1)
    if inner is None and plain:
        inner = no.GradientDescent()
    elif inner is None:
        leader = no.FollowTheLeader(recency=3, carry_over=_CARRY_OVER_CHANGING if problem.changes_by_trial else 1)
        inner = AlignedLeader(leader, alignments(problem.B)) if len(problem.B) > 1 else leader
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
) -> LinearResult:
    """Learn a plan from trial to trial, and disturbance feedback within each trial.

    Step t applies u_t + Σ_r M[r] w_{t−1−r} − K x_t. The learners see each w only after they have acted.

    Args:
        problem: The system and its cost.
        disturbances: w, (N, T, dx).
        plan_set: Where each step of the plan u lies, (du,), or the whole plan, (T, du). It does not bound the
            applied action. Unbounded by default.
        memory: L, the number of past disturbances that feed back. 3 by default.
        bound: γ, on the spectral norm of each M[r]. With 0 there is no DAC feedback. By default each entry
            is bounded instead, at twice the gain with which the optimal controller answers a disturbance.
        dac_set: Any set of (L, du, dx) arrays, in place of `memory` and `bound`.
        outer: The plan's learner. By default `FollowTheLeader(recency=1)`.
        inner: The learner of M. By default `FollowTheLeader(recency=3, carry_over=1)`; the share carried over is
            0.3 if the system changes from trial to trial, and M then follows any actuator that is reversed or turned.
        plain: Default to the paper's algorithm instead: self-tuning gradient descent at both levels, with the
            lookback ⌈ln T / (2δ)⌉, where 1 − δ is the problem's decay rate. It needs a bounded `plan_set`.
        lookback: S, the number of steps that the inner loss replays. By default, the whole trial so far.
        first_plan: (du,) or (T, du). By default the best plan for the first trial without disturbance.
        keep_rounds: Whether to keep M and its gradient at every step.
        progress: Whether a long run shows a progress bar. By default it does on a terminal.
    """
    if not isinstance(problem, LinearProblem):
        raise InputError(f"igpc needs a LinearProblem, not {problem!r:.80}")
    disturbances = as_disturbances(disturbances, problem)
    if lookback is None and plain:
        lookback = lookback_for(problem.horizon, problem.decay_rate)
    if lookback is not None and (lookback := count(lookback, "lookback")) >= problem.horizon:
        lookback = None
    game = LinearGame(problem, plans_in(plan_set, problem), _dacs(dac_set, memory, bound, problem), lookback)
    outer, inner = learners_for(problem, outer, inner, plain)
    settings: dict[str, Any] = {
        "inner_start": game.inner_set.project(np.zeros_like(game.inner_set.center)),
        "keep_rounds": keep_rounds,
    }
    if first_plan is None:
        first_plan = _best_plan_on_model(game, inner, episodes=len(disturbances), **settings)
    else:
        first_plan = as_plan(first_plan, "first_plan", problem.horizon, problem.du)
        if not game.outer_set.contains(first_plan):
            raise InputError("first_plan is outside plan_set")
    return LinearResult(no.run(game, disturbances, outer, inner, outer_start=first_plan, progress=progress, **settings))
