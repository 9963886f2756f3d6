"""iGPC with any parameterised base policy, updated by any learner."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.game.games import Ending, Episode
from nestedoco.learners.base import Feedback, Learner
from nestedoco.numerics.curvature import Quadratic
from nestedoco.numerics.linalg import matmul, matvec
from nestedoco.numerics.points import as_point, flatten
from nestedoco.numerics.tracing import snapshot, take
from nestedoco.sets.base import ConvexSet
from nestedoco.sets.box import space_of
from nestedoco.sets.product import require_set
from nestedoco.support.checks import InputError, real_tree
from nestedoco.support.types import Array, Tree
from nestedoco_control.modelling.costs import takes, traced_shape
from nestedoco_control.modelling.expansion import limiting
from nestedoco_control.modelling.limits import allowed
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.modelling.tables import check_tables, generic_point
from nestedoco_control.planning.backward_pass import backward_pass, linearise
from nestedoco_control.planning.trajectory import Trajectory, mean_cost, model_errors
from nestedoco_control.trials import gpc
from nestedoco_control.trials.game import TrialGame
from nestedoco_control.trials.method import Method, Setup, observer_for, refuse_constraints

BasePolicy = Callable[[Tree, Array, Array], Array]


class _World(NamedTuple):
    """A trial's `World`, and what GPC needs to allow for a base policy whose feedback is not the best."""

    x: Array
    t: Array
    last: Array
    memory: gpc.Memory
    tables: gpc.Tables
    best_gains: Array  # about the base policy's path on the model
    drift: Array  # how far the disturbances so far would have moved the state, without offsets


@attrs.frozen(eq=False, kw_only=True)
class _PolicyGame(TrialGame):
    """The outer play is the policy's parameters."""

    policy: BasePolicy
    with_gpc: Array

    def base_action(self, play: Tree, x: Array, t: Array) -> Array:
        return jnp.asarray(self.policy(play, x, t), float).reshape(self.problem.du)

    def tables(self, world: Tree, play: Tree) -> gpc.Tables:
        return world.tables

    def _replay(self, play: Tree, start: Array, offsets: Array, disturbances: Array) -> Trajectory:
        def step(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, tuple]:
            (x, last), (offset, w, t) = carry, inputs
            u = self.problem.clip(self.base_action(play, x, t) + offset, t, last)
            after = self.problem.advance(x, u, t) + w
            return (after, u), (after, u)

        inputs = offsets, disturbances, jnp.arange(self.problem.horizon)
        states, actions = jax.lax.scan(step, (start, jnp.zeros(self.problem.du)), inputs)[1]
        states = jnp.concatenate([start[None], states])
        return Trajectory(states, actions, mean_cost(self.problem, states, actions))

    def begin(self, x: Tree, number: Array) -> Tree:
        problem, T = self.problem, self.problem.horizon
        path = self._replay(x, jnp.asarray(problem.x0), jnp.zeros((T, problem.du)), jnp.zeros((T, problem.dx)))
        local = linearise(problem, path.states, path.actions)
        best = backward_pass(local._replace(room=None))
        tables, start = gpc.tables(local, best, path.cost, self.with_gpc), super().begin(x, number)
        gains = jnp.where(jnp.isfinite(best.gains), best.gains, 0.0)  # then the tables give no offsets anyway
        return _World(start.x, start.t, start.last, start.memory, tables, gains, jnp.zeros(problem.dx))

    def round(self, world: Tree, x: Tree, y: Array, data: Tree, curved: bool) -> tuple[Tree, Array, Feedback]:
        """GPC's loss charges for straying from the best feedback, which here the base policy does as well as offsets.

        Without that term, offsets pile up under a weak base policy, and can cost more than they save.
        """
        (u, _), t, measured = data, world.t, self.next_state(world, *data)
        now, best_gain = take((world.tables, world.best_gains), t)
        free = self.is_free(world, u)[:, None]
        gap = best_gain + free * jax.jacfwd(self.base_action, 1)(x, world.x, t)
        jacobian = free * gpc.offset_jacobian(now, world.memory) + matmul(gap, world.memory.sensitivity)
        w, miss = measured - self.expected(x, world.x, u, t), matvec(gap, world.drift)
        memory, loss = gpc.observe(now, world.memory, y.ravel(), jacobian, w, t)
        gradient = loss.slope + (t + 1) / memory.energy * matvec(jacobian.T, matvec(now.action_curvature, miss))
        drift = matvec(now.closed_loop, world.drift) + matvec(now.B, miss) + w
        after = world._replace(x=measured, t=t + 1, last=u, memory=memory, drift=drift)
        feedback = Feedback(gradient, Quadratic(gradient, loss.curvature) if curved else None)
        return after, self.problem.stage_cost(world.x, u, t), feedback

    def end(self, world: Tree, x: Tree, y: Array, episode: Episode) -> Ending:
        (trial, _), steps = episode.data, jnp.arange(self.problem.horizon)
        offsets = trial.actions - jax.vmap(self.base_action, (None, 0, 0))(x, trial.states[:-1], steps)
        edges_at = partial(allowed, self.problem.limits, self.problem.rate_limits)
        if edges := jax.vmap(edges_at)(steps, jnp.roll(trial.actions, 1, axis=0)):
            # A saturated action stays so under a small change.
            offsets += (trial.actions >= edges[1]) * 1.0 - (trial.actions <= edges[0])
        disturbances = model_errors(self.problem, trial.states, trial.actions)

        def gradient_at(start: Array, offsets: Array) -> Array:
            return flatten(jax.grad(lambda play: self._replay(play, start, offsets, disturbances).cost)(x))

        gradient = limiting(gradient_at, trial.states[0], offsets)
        return Ending(Feedback(jnp.where(jnp.isfinite(trial.cost) & jnp.isfinite(gradient).all(), gradient, 0.0)))


@attrs.frozen(eq=False)
class PolicySearch(Method):
    """Learn the parameters of any base policy, with GPC on top of it within each trial.

    The learner gets the gradient of J through the model, with the trial's disturbances and offsets held fixed.
    A trial that ends early gives a gradient of zero. No regret bound covers this.

    Args:
        policy: π(parameters, x, t) → the action, in `jax.numpy`.
        parameters: The first ones, as an array or a pytree.
        learner: Any learner that needs only gradients.
        domain: A convex set for the parameters. By default they are free.
        gpc: Whether to add GPC's offsets.
    """

    policy: BasePolicy = attrs.field(converter=snapshot)
    parameters: Tree
    learner: Learner
    domain: ConvexSet | None = attrs.field(default=None, kw_only=True)
    gpc: bool = attrs.field(default=True, kw_only=True)

    def set_up(self, problem: Problem) -> Setup:
        refuse_constraints(problem, "a PolicySearch")
        parameters = real_tree(self.parameters, "parameters")
        if not callable(self.policy) or not takes(self.policy, 3):
            raise InputError(f"the policy must be a function π(parameters, x, t), not {self.policy!r:.80}")

        def first_action(x: Array) -> Array:
            return jax.jit(lambda *given: self.policy(*given))(parameters, x, 0)  # all three must be traceable

        shape = traced_shape(first_action, "the policy", problem.x0)
        if np.prod(shape) != problem.du:
            raise InputError(f"the policy returns shape {shape}, but the number of actions is {problem.du}")
        if getattr(self.learner, "uses_curvature", False):
            raise InputError(f"{type(self.learner).__name__} needs curvature, and a policy search has only gradients")
        domain = space_of(parameters) if self.domain is None else self.domain
        require_set(domain, "domain")
        if not domain.contains(as_point(parameters, domain.center, "parameters")):
            raise InputError("the parameters are outside the domain; its project method gives a point inside")
        policy = snapshot(self.policy, domain.center, problem.x0, np.int64(0))
        check_tables(policy, "the policy", [domain.center, *generic_point(problem.dx)], step=problem.horizon)
        game = _PolicyGame(problem, domain, observer=observer_for(problem), policy=policy, with_gpc=np.bool(self.gpc))
        return Setup(game, self.learner, parameters)
