"""A trial on a real machine, as an episode of a nested game.

The outer play is a base policy, and the inner play is GPC's weights. A round's data is the action applied and the
measurement after it. That is all that the game ever sees of the machine.
"""

import abc
from typing import NamedTuple

import attrs
import jax.numpy as jnp

from nestedoco.game.games import Ending, Episode, Game
from nestedoco.learners.base import Feedback
from nestedoco.numerics.linalg import matvec
from nestedoco.numerics.tracing import take
from nestedoco.sets.base import ConvexSet
from nestedoco.support.types import Array, Tree
from nestedoco_control.modelling.limits import allowed, is_free
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.modelling.rotations import nearest
from nestedoco_control.planning.trajectory import Policy
from nestedoco_control.trials import gpc
from nestedoco_control.trials.estimation import corrected, states_of


class Trial(NamedTuple):
    """What was measured. Past the first `steps` transitions the arrays repeat their last real row."""

    states: Array  # (T + 1, dx)
    actions: Array  # (T, du)
    steps: Array
    cost: Array  # J; infinite if the trial ended early


class World(NamedTuple):
    x: Array
    t: Array
    last: Array  # action
    memory: gpc.Memory
    tables: gpc.Tables | None  # if they are not part of the outer play


@attrs.frozen(eq=False)
class TrialGame(Game):
    problem: Problem
    outer_set: ConvexSet
    inner_set: ConvexSet = gpc.WEIGHTS
    observer: Array | None = None  # its gains, for a problem whose state must be estimated

    @abc.abstractmethod
    def base_action(self, play: Tree, x: Array, t: Array) -> Array:
        """What the outer play asks for, before offsets and limits."""

    @abc.abstractmethod
    def tables(self, world: World, play: Tree) -> gpc.Tables:
        """GPC's tables for the whole trial."""

    def expected(self, play: Tree, x: Array, u: Array, t: Array) -> Array:
        """The next state that the outer play reckons with. What differs from it is the disturbance."""
        return self.problem.advance(x, u, t)

    def begin(self, x: Tree, number: Array) -> World:
        problem = self.problem
        return World(jnp.asarray(problem.x0), jnp.zeros((), int), jnp.zeros(problem.du), gpc.begin(problem.dx), None)

    def start(self, world: World, play: Tree, measured: Array) -> World:
        """Take in the first measurement."""
        return world._replace(x=corrected(self.problem, self.observer, world.x, measured, world.t))

    def next_state(self, world: World, u: Array, measured: Array) -> Array:
        predicted = self.problem.advance(world.x, u, world.t)
        return corrected(self.problem, self.observer, predicted, measured, world.t + 1)

    def states(self, play: Tree, measurements: Array, actions: Array) -> Array:
        """The T + 1 states on which a trial's cost is reported."""
        return states_of(self.problem, self.observer, measurements, actions)

    def action(self, world: World, play: Tree, weights: Array) -> Array:
        """The action to apply now: always finite, and within the limits and the rate limits."""
        jacobian = gpc.offset_jacobian(take(self.tables(world, play), world.t), world.memory)
        offset, base = matvec(jacobian, weights.ravel()), self.base_action(play, world.x, world.t)
        wanted = base + jnp.where(jnp.isfinite(offset), offset, 0.0)
        wanted = jnp.where(jnp.isfinite(wanted), wanted, self.problem.u_init[world.t])
        return self.problem.clip(wanted, world.t, world.last)

    def is_free(self, world: Tree, u: Array) -> Array:
        """Which entries of this step's action are held by neither a limit nor a rate limit."""
        return is_free(allowed(self.problem.limits, self.problem.rate_limits, world.t, world.last), u)

    def round(self, world: World, x: Tree, y: Array, data: Tree, curved: bool) -> tuple[World, Array, Feedback]:
        (u, _), t, after = data, world.t, self.next_state(world, *data)
        now = take(self.tables(world, x), t)
        jacobian = gpc.offset_jacobian(now, world.memory)
        jacobian *= self.is_free(world, u)[:, None]  # a saturated action ignores its offset
        w = after - self.expected(x, world.x, u, t)
        memory, loss = gpc.observe(now, world.memory, y.ravel(), jacobian, w, t)
        feedback = Feedback(loss.slope, loss if curved else None)
        return World(after, t + 1, u, memory, world.tables), self.problem.stage_cost(world.x, u, t), feedback


class NominalPlan(NamedTuple):
    """A planned policy, with the model's error that it expects along its trajectory, to first order."""

    policy: Policy
    error: Array
    error_by_state: Array
    error_by_action: Array
    tables: gpc.Tables


@attrs.frozen(eq=False, kw_only=True)
class TrialFeedback(Feedback):
    """Planners learn from the whole trial, and get no gradient."""

    trial: Trial
    measurements: Array


@attrs.frozen(eq=False)
class PlanGame(TrialGame):
    """The outer play is a `NominalPlan`."""

    def base_action(self, play: NominalPlan, x: Array, t: Array) -> Array:
        return play.policy(nearest(x, play.policy.states[t], self.problem.angles, self.problem.quaternions), t)

    def tables(self, world: World, play: NominalPlan) -> gpc.Tables:
        return play.tables

    def expected(self, play: NominalPlan, x: Array, u: Array, t: Array) -> Array:
        by_state = matvec(play.error_by_state[t], x - play.policy.states[t])
        by_action = matvec(play.error_by_action[t], u - play.policy.actions[t])
        return self.problem.advance(x, u, t) + play.error[t] + by_state + by_action

    def end(self, world: World, x: NominalPlan, y: Array, episode: Episode) -> Ending:
        trial, measurements = episode.data
        return Ending(TrialFeedback(jnp.zeros(0), trial=trial, measurements=measurements))
