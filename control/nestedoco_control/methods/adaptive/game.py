"""The adaptive method's trial: feedback acts on a filter's estimate, and GPC on what the filter did not predict."""

from typing import NamedTuple

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.learners.base import Feedback
from nestedoco.numerics.linalg import matvec
from nestedoco.numerics.tracing import compiled, take, to_numpy
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.guard import Guard
from nestedoco_control.methods.adaptive.identification.latent import longest_delay, mode_count
from nestedoco_control.methods.adaptive.margins import no_margins
from nestedoco_control.modelling.outputs import is_estimated
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.modelling.rotations import nearest
from nestedoco_control.planning.trajectory import Policy, model_errors
from nestedoco_control.trials import gpc
from nestedoco_control.trials.estimation import unwrapped
from nestedoco_control.trials.game import NominalPlan, PlanGame
from nestedoco_control.trials.method import lq_step, plain_nominal

NO_GATE = 1e300  # a play must be finite


class FilteredPlan(NamedTuple):
    """A plan on the latent model, which it holds to first order beyond the problem's own."""

    policy: Policy  # on the problem's state, for a machine that runs no filter
    latent: NominalPlan
    start: Array
    drive: Array  # what drives the problem's model, as a matrix on (the latent state, the action)
    sensors: Array  # their gains, and their offsets
    observer: Array  # (T + 1, latent, dy)
    gates: Array  # (T + 1, dy): a lone innovation beyond these is an outlier
    guarded: Array  # 1 if GPC acts through the guard
    margins: Array  # (T, constraints): by which the plan was to keep clear of each


def padded(problem: Problem, plan: FilteredPlan) -> FilteredPlan:
    """The plan with room for the longest delay, since a game's plays have one shape."""
    more = problem.dx + 2 * mode_count(problem) + problem.du * (1 + longest_delay(problem)) - len(plan.start)

    def pad(array: Array, *axes: int) -> np.ndarray:
        return np.pad(array, [(0, more * (axis in axes)) for axis in range(np.ndim(array))])

    (policy, error, by_state, by_action, t), (on_state, on_action) = plan.latent, np.hsplit(plan.drive, [-problem.du])
    tables = t._replace(
        closed_loop=pad(t.closed_loop, 1, 2),
        B=pad(t.B, 1),
        value_curvature=pad(t.value_curvature, 1, 2),
        answers=pad(t.answers, 3),
    )
    policy = Policy(pad(policy.states, 1), policy.actions, pad(policy.gains, 2))
    latent = NominalPlan(policy, pad(error, 1), pad(by_state, 1, 2), pad(by_action, 1), tables)
    drive = np.hstack([pad(on_state, 1), on_action])
    return plan._replace(latent=latent, start=pad(plan.start, 0), drive=drive, observer=pad(plan.observer, 1))


def on_rough_model(problem: Problem, nominal: NominalPlan, observer: Array | None) -> FilteredPlan:
    """A plan whose state is the problem's own. Without an observer's gains, measurements are taken as they are."""
    steps, dx, du, dy = problem.horizon + 1, problem.dx, problem.du, problem.dy
    observer = np.tile(np.eye(dx, dy, dy - dx), (steps, 1, 1)) if observer is None else observer
    drive, sensors, gates = np.eye(du, dx + du, dx), np.eye(2, 1) * np.ones(dy), np.full((steps, dy), NO_GATE)
    rest = drive, sensors, observer, gates, np.float64(1), no_margins(problem)
    return padded(problem, FilteredPlan(nominal.policy, nominal, problem.x0, *rest))


def along(problem: Problem, plan: FilteredPlan, policy: Policy, states: Array) -> FilteredPlan:
    """A plan that follows a trial's T + 1 states on the rough model, with another plan's filter and without GPC."""
    tables = gpc.tables(*lq_step(problem, states, policy.actions), np.float64(0), np.False_)
    nominal = plain_nominal(problem, policy, to_numpy(model_errors(problem, states, policy.actions)), tables)
    return on_rough_model(problem, nominal, plan.observer[:, : problem.dx])


class _World(NamedTuple):
    x: Array  # the latent state's estimate
    t: Array
    last: Array  # action
    memory: gpc.Memory
    gated: Array  # the last innovations, where they were beyond their gates
    guard: Guard


@attrs.frozen(eq=False)
class FilterGame(PlanGame):
    """The outer play is a `FilteredPlan`."""

    def begin(self, x: FilteredPlan, number: Array) -> _World:  # type: ignore[override]
        guard, gated = Guard.begin(self.problem.u_init[0], len(x.start)), jnp.zeros(x.gates.shape[1])
        return _World(x.start, jnp.zeros((), int), jnp.zeros(self.problem.du), gpc.begin(len(x.start)), gated, guard)

    def start(self, world: _World, play: FilteredPlan, measured: Array) -> _World:  # type: ignore[override]
        """Correct the world's prediction. An innovation beyond its gate counts once the next one confirms it."""
        expected = play.sensors[0] * self.problem.output(world.x[: self.problem.dx], world.t) + play.sensors[1]
        innovation = unwrapped(self.problem, measured, expected) - expected
        confirmed = jnp.abs(innovation - world.gated) < jnp.abs(innovation) / 2
        beyond = jnp.abs(innovation) > play.gates[world.t]
        estimate = world.x + matvec(play.observer[world.t], jnp.where(beyond & ~confirmed, 0.0, innovation))
        return world._replace(x=estimate, gated=beyond * innovation)

    def _departure(self, play: FilteredPlan, x: Array, t: Array) -> Array:
        planned = play.latent.policy.states[t]
        return nearest(x, planned, self.problem.angles, self.problem.quaternions) - planned

    def base_action(self, play: FilteredPlan, x: Array, t: Array) -> Array:  # type: ignore[override]
        return play.latent.policy.actions[t] - matvec(play.latent.policy.gains[t], self._departure(play, x, t))

    def tables(self, world: _World, play: FilteredPlan) -> gpc.Tables:  # type: ignore[override]
        return play.latent.tables

    def modelled(self, drive: Array, x: Array, u: Array, t: Array) -> Array:
        """The part of the next latent state that the problem's own model gives."""
        after = self.problem.advance(x[: self.problem.dx], matvec(drive, jnp.concatenate([x, u])), t)
        return jnp.pad(after, (0, len(x) - len(after)))

    def expected(self, play: FilteredPlan, x: Array, u: Array, t: Array) -> Array:  # type: ignore[override]
        policy, error, by_state, by_action = take(play.latent[:-1], t)
        after = self.modelled(play.drive, x, u, t)
        # Where the model is undefined, the next measurement must still count.
        after = jnp.where(jnp.isfinite(after), after, x)
        return after + error + matvec(by_state, self._departure(play, x, t)) + matvec(by_action, u - policy.actions)

    def round(  # type: ignore[override]
        self, world: _World, x: FilteredPlan, y: Array, data: Array, curved: bool
    ) -> tuple[_World, Array, Feedback]:
        (u, measured), t, now = data, world.t, take(x.latent.tables, world.t)
        predicted = self.expected(x, world.x, u, t)
        after = self.start(world._replace(x=predicted, t=t + 1), x, measured)
        guard, passes = world.guard.after(now, u, after.x - predicted)
        w = jnp.where(passes | (x.guarded == 0), after.x - predicted, 0.0)
        jacobian = gpc.offset_jacobian(now, world.memory) * self.is_free(world, u)[:, None]
        memory, loss = gpc.observe(now, world.memory, y.ravel(), jacobian, w, t)
        after = after._replace(last=u, memory=memory, guard=guard)
        cost = self.problem.stage_cost(world.x[: self.problem.dx], u, t)
        return after, cost, Feedback(loss.slope, loss if curved else None)

    def states(self, play: FilteredPlan, measurements: Array, actions: Array) -> Array:
        if is_estimated(self.problem):
            return _estimates(self, play, measurements, actions)
        return super().states(play, measurements, actions)


@compiled
def _estimates(game: FilterGame, play: FilteredPlan, measurements: Array, actions: Array) -> Array:
    def step(world: _World, data: tuple[Array, Array]) -> tuple[_World, Array]:
        return game.round(world, play, jnp.zeros(gpc.WEIGHTS.size), data, False)[0], world.x

    first = game.start(game.begin(play, 0), play, measurements[0])
    last, states = jax.lax.scan(step, first, (actions, measurements[1:]))
    return jnp.concatenate([states, last.x[None]])[:, : game.problem.dx]
