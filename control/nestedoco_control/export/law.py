"""The next trial's controller as arrays, written about the path that it expects."""

import functools
import logging
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.learners.base import State
from nestedoco.numerics.linalg import finite
from nestedoco.numerics.tracing import compiled, float64, to_numpy
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array, Tree
from nestedoco_control.export.listing import UntranslatableError
from nestedoco_control.export.translation import translated
from nestedoco_control.methods.adaptive.game import FilteredPlan
from nestedoco_control.modelling.expansion import limiting
from nestedoco_control.modelling.limits import Limits
from nestedoco_control.modelling.linear_model import LinearModel
from nestedoco_control.modelling.outputs import OutputModel, is_estimated
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.modelling.rotations import linear_part
from nestedoco_control.trials import gpc
from nestedoco_control.trials.estimation import corrected, output_jacobians, outputs_of
from nestedoco_control.trials.game import NominalPlan, PlanGame, TrialGame

_log = logging.getLogger(__name__)


class Rotations(NamedTuple):
    """Which entries of a vector have several values for one attitude."""

    periods: Array  # zero for an entry that is no angle
    quaternions: Array  # (quaternions, entries): 1 for those that change their sign with each

    @classmethod
    def of(cls, problem: Problem, reading: Array) -> "Rotations":
        """For a linear reading of the state."""
        periods = 2 * np.pi * np.abs(reading[:, list(problem.angles)]).max(axis=1, initial=0)
        shown = [reading[:, first : first + 4].any(axis=1) for first in problem.quaternions]
        return cls(periods, np.reshape(shown, (len(shown), len(reading))).astype(float))


class Perturbation(NamedTuple):
    """GPC, as the next trial finds it."""

    tables: gpc.Tables
    learner: State
    rest: Array | None  # the action that the guard assumes before the start; None without a guard


class Code(NamedTuple):
    """The bodies of the model and the measure in C. Where there is none, the tables hold its expansion."""

    model: str | None
    measure: str | None
    states: int  # how many of the first ones they read
    is_exact: bool  # whether only linear ones are left to the tables


class Law(NamedTuple):
    """By step, for the estimate x and its departure d from the expected `path`.

    The action u is `feedforward` − `gains` d plus GPC's offset, clipped. The next x is predicted as
    `offsets` + A d + B u, and its reading as `readings` + C x. It is corrected by `observer` innovation + `bias`.

    Code for the model adds model(x, `drive` (x, u)) to the prediction. Code for the measure adds `sensor_gains` times
    measure(x + `overlooked`) to the reading.
    """

    path: Array
    feedforward: Array
    gains: Array
    offsets: Array
    A: Array
    B: Array
    drive: Array
    readings: Array
    C: Array
    sensor_gains: Array
    observer: Array
    gates: Array
    overlooked: Array  # where an observer that knows nothing of the model's error puts its prediction
    bias: Array  # and its estimate
    limits: Limits
    rate_limits: Limits
    state_rotations: Rotations
    reading_rotations: Rotations
    perturbation: Perturbation | None
    code: Code


class _Filter(NamedTuple):
    """What a `FilteredPlan` holds beside its plan."""

    start: Array
    drive: Array
    sensors: Array
    observer: Array
    gates: Array
    guarded: Array

    @classmethod
    def of(cls, game: PlanGame, play: FilteredPlan | NominalPlan) -> "_Filter":
        if isinstance(play, FilteredPlan):
            return cls(*(getattr(play, name) for name in cls._fields))
        T, dx, du, dy = game.problem.horizon, game.problem.dx, game.problem.du, game.problem.dy
        observer = np.tile(np.eye(dx, dy, dy - dx), (T, 1, 1)) if game.observer is None else game.observer
        drive, sensors, gates = np.eye(du, dx + du, dx), np.eye(2, 1) * np.ones(dy), np.full((T, dy), np.inf)
        return cls(play.policy.states[0], drive, sensors, observer, gates, np.False_)


def _code(problem: Problem) -> Code:
    bodies: dict[str, str] = {}
    is_exact, model_is_linear = True, isinstance(problem.model, LinearModel | OutputModel)
    for name, function, sizes, needed in (
        ("model", problem.advance, {"x": problem.dx, "u": problem.du}, not model_is_linear),
        ("measure", problem.output, {"x": problem.dx}, is_estimated(problem)),
    ):
        try:
            if needed:
                bodies[name] = translated(function, **sizes)
        except UntranslatableError as error:
            is_exact = False
            _log.warning(
                f"the {name} cannot be written in C, since it {error}. Its linearisation along the plan stands in for "
                "it, so unless it is linear, the C acts as Python does only near the plan"
            )
    return Code(bodies.get("model"), bodies.get("measure"), problem.dx if bodies else 0, is_exact)


class _Forecast(NamedTuple):
    """The trial without surprises."""

    states: Array  # (T + 1, latent)
    wanted: Array
    actions: Array  # within the limits
    drives: Array
    modelled: Array  # the problem's own part of each next state
    readings: Array
    overlooked: Array
    bias: Array


@compiled
def _forecast(game: PlanGame, play: Tree, planned: Array, parts: _Filter) -> _Forecast:
    """ILC's policy is written about its best trial, from which the next one is meant to depart. So it is rolled out."""
    problem, dx, steps = game.problem, game.problem.dx, jnp.arange(game.problem.horizon)

    def step(carry: tuple[Array, Array], t: Array) -> tuple[tuple, tuple[Array, ...]]:
        wanted = game.base_action(play, x := carry[0], t)
        after = game.expected(play, x, u := problem.clip(wanted, t, carry[1]), t)
        after = jnp.where(jnp.isfinite(after), after, planned[jnp.minimum(t + 1, len(steps) - 1)])
        return (after, u), (x, wanted, u)

    (end, _), (path, wanted, actions) = jax.lax.scan(step, (parts.start, jnp.zeros(problem.du)), steps)
    drives = jnp.hstack([path, actions]) @ parts.drive.T
    modelled = jax.vmap(problem.advance)(path[:, :dx], drives, steps)
    modelled = jnp.where(jnp.isfinite(modelled), modelled, path[:, :dx])
    readings = parts.sensors[0] * outputs_of(problem, path[:, :dx]) + parts.sensors[1]
    predicted = estimated = path
    if game.observer is not None:
        predicted = jnp.vstack([problem.x0, modelled[:-1]])
        estimated = jax.vmap(functools.partial(corrected, problem, game.observer))(predicted, readings, steps)
    observed = readings, (predicted - path)[:, :dx], estimated - path
    return _Forecast(jnp.vstack([path, end]), wanted, actions, drives, modelled, *observed)


@compiled
def _model_jacobians(problem: Problem, states: Array, drives: Array) -> tuple[Array, Array]:
    jacobians = jax.vmap(jax.jacfwd(problem.advance, (0, 1)))
    return jax.tree.map(finite, limiting(lambda x, u: jacobians(x, u, jnp.arange(len(x))), states, drives))


def _prediction(
    problem: Problem, plan: NominalPlan, drive: Array, forecast: _Forecast, code: Code
) -> tuple[Array, ...]:
    """A law's offsets, A and B."""
    dx, offsets = problem.dx, forecast.states[1:].copy()
    jacobian = np.concatenate([plan.error_by_state, plan.error_by_action], axis=2)
    if code.model is None:
        by_state, by_drive = to_numpy(_model_jacobians(problem, forecast.states[:-1, :dx], forecast.drives))
        jacobian[:, :dx] += by_drive @ drive
        jacobian[:, :dx, :dx] += by_state
    else:
        offsets[:, :dx] -= forecast.modelled
    A, B = np.split(jacobian, [-problem.du], axis=2)
    return offsets - np.matvec(B, forecast.actions), A, B


def _reading(problem: Problem, sensor_gains: Array, forecast: _Forecast, code: Code) -> tuple[Array, Array]:
    """A law's readings and C."""
    dx, dy, path = problem.dx, problem.dy, forecast.states[:-1]
    points, C = path[:, :dx] + forecast.overlooked, np.zeros((len(path), dy, path.shape[1]))
    if code.measure is not None:
        return forecast.readings - sensor_gains * to_numpy(outputs_of(problem, points)), C
    jacobians = (
        to_numpy(finite(output_jacobians(problem, points))) if is_estimated(problem) else np.eye(dy, dx, dx - dy)
    )
    C[..., :dx] = sensor_gains[:, None] * jacobians
    return forecast.readings - np.matvec(C, path), C


@compiled
def _linear_reading(problem: Problem) -> Array:
    return linear_part(lambda x: problem.output(x, np.int64(0)), jnp.asarray(problem.x0))


@float64
def law_of(game: TrialGame, play: Tree, learner: State) -> Law:
    """The law of a game's outer play, and of GPC's learner in this state."""
    if not isinstance(game, PlanGame):
        raise InputError(
            "a PolicySearch cannot be exported, since its policy is your own Python function. Write that function in "
            'C, with the parameters in controller.policy; or learn with a method that plans, such as "adaptive"'
        )
    problem, T, parts = game.problem, game.problem.horizon, _Filter.of(game, play)
    plan = play.latent if isinstance(play, FilteredPlan) else play
    forecast, code = to_numpy(_forecast(game, play, plan.policy.states, parts)), _code(problem)
    if not all(np.isfinite(part).all() for part in forecast):
        raise InputError("the controller cannot be exported: the model or the measure is not finite along its plan")

    def by_step(edges: Limits | None) -> Limits:
        low, high = (np.broadcast_to(edge, (T, problem.du)) for edge in edges or (-np.inf, np.inf))
        return low, high

    turns = problem.angles or problem.quaternions
    reading = to_numpy(_linear_reading(problem)) if turns else np.zeros((problem.dy, problem.dx))
    perturbation = Perturbation(plan.tables, learner, problem.u_init[0] if parts.guarded else None)
    offsets, A, B = _prediction(problem, plan, parts.drive, forecast, code)
    readings, C = _reading(problem, parts.sensors[0], forecast, code)
    return Law(
        path=forecast.states[:-1],
        feedforward=forecast.wanted,
        gains=plan.policy.gains,
        offsets=offsets,
        A=A,
        B=B,
        drive=parts.drive,
        readings=readings,
        C=C,
        sensor_gains=parts.sensors[0],
        observer=parts.observer[:T],
        gates=parts.gates[:T],
        overlooked=forecast.overlooked,
        bias=forecast.bias,
        limits=by_step(problem.limits),
        rate_limits=by_step(problem.rate_limits),
        state_rotations=Rotations.of(problem, np.eye(len(parts.start))),
        reading_rotations=Rotations.of(problem, reading),
        perturbation=perturbation if plan.tables.answers.any() else None,
        code=code,
    )
