"""iGPC with any parameterised base policy, updated by any learner."""

from collections.abc import Callable
from typing import Any

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.checks import InputError, real_tree
from nestedoco.games import Ending, Episode
from nestedoco.learners.base import Feedback, Learner
from nestedoco.linalg import matmul
from nestedoco.points import flatten
from nestedoco.sets.base import ConvexSet
from nestedoco.sets.box import space_of
from nestedoco.sets.product import require_set
from nestedoco.tracing import Array, Tree
from nestedoco_control import gpc
from nestedoco_control.costs import traced_shape
from nestedoco_control.lq import Improvement, linearise
from nestedoco_control.methods.base import Method, Seat
from nestedoco_control.problem import Problem
from nestedoco_control.trajectory import Trajectory, mean_cost
from nestedoco_control.trial_game import TrialGame, World

BasePolicy = Callable[[Tree, Array, Array], Array]


@attrs.frozen(eq=False, kw_only=True)
class _PolicyGame(TrialGame):
    """The outer play is the policy's parameters."""

    policy: BasePolicy
    with_gpc: Array

    def base_action(self, play: Tree, x: Array, t: Array) -> Array:
        return jnp.asarray(self.policy(play, x, t), float).reshape(self.problem.du)

    def tables(self, world: World, play: Tree) -> gpc.Tables:
        assert world.tables is not None
        return world.tables

    def _replay(self, play: Tree, start: Array, offsets: Array, disturbances: Array) -> Trajectory:
        def step(x: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            offset, w, t = inputs
            u = self.problem.clip(self.base_action(play, x, t) + offset)
            after = self.problem.advance(x, u, t) + w
            return after, (after, u)

        states, actions = jax.lax.scan(step, start, (offsets, disturbances, jnp.arange(self.problem.horizon)))[1]
        states = jnp.concatenate([start[None], states])
        return Trajectory(states, actions, mean_cost(self.problem, states, actions))

    def begin(self, x: Tree, number: Array) -> World:
        problem, T = self.problem, self.problem.horizon
        path = self._replay(x, jnp.asarray(problem.x0), jnp.zeros((T, problem.du)), jnp.zeros((T, problem.dx)))
        local = linearise(problem, path.states, path.actions)
        gains = -jax.vmap(jax.jacfwd(self.base_action, 1), (None, 0, 0))(x, path.states[:-1], jnp.arange(T))

        def evaluate(P: Array, step: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
            """The curvature of this policy's own cost to go, which is not the optimal one."""
            A, B, c, K = step
            closed = A - matmul(B, K)
            before = c.xx + matmul(K.T, matmul(c.uu, K) - 2 * c.ux) + matmul(closed.T, matmul(P, closed))
            Q = c.uu + matmul(B.T, matmul(P, B))
            return (before + before.T) / 2, (Q + 1e-9 * jnp.diag(jnp.diagonal(Q)) + 1e-300 * jnp.eye(len(Q)), P)

        Q, P = jax.lax.scan(evaluate, local.final_curvature, (local.A, local.B, local.cost, gains), reverse=True)[1]
        tables = gpc.tables(local, Improvement(None, gains, Q, P, None, None), path.cost, self.with_gpc)
        return super().begin(x, number)._replace(tables=tables)

    def end(self, world: World, x: Tree, y: Array, episode: Episode) -> Ending:
        trial, steps = episode.data, jnp.arange(self.problem.horizon)
        offsets = trial.actions - jax.vmap(self.base_action, (None, 0, 0))(x, trial.states[:-1], steps)
        if (limits := self.problem.limits) is not None:  # a saturated action stays so under a small change
            offsets += (trial.actions >= limits[1]) * 1.0 - (trial.actions <= limits[0])
        disturbances = trial.states[1:] - jax.vmap(self.problem.advance)(trial.states[:-1], trial.actions, steps)
        gradient = flatten(jax.grad(lambda play: self._replay(play, trial.states[0], offsets, disturbances).cost)(x))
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

    policy: BasePolicy
    parameters: Tree
    learner: Learner
    domain: ConvexSet | None = attrs.field(default=None, kw_only=True)
    gpc: bool = attrs.field(default=True, kw_only=True)

    def seat(self, problem: Problem) -> Seat:
        parameters = real_tree(self.parameters, "parameters")
        shape = traced_shape(lambda x, t: self.policy(parameters, x, t[0]), "the policy", problem.x0, np.zeros(1, int))
        if np.prod(shape) != problem.du:
            raise InputError(f"the policy returns shape {shape}, but the number of actions is {problem.du}")
        if getattr(self.learner, "uses_curvature", False):
            raise InputError(f"{type(self.learner).__name__} needs curvature, and a policy search has only gradients")
        domain = space_of(parameters) if self.domain is None else self.domain
        require_set(domain, "domain")
        return Seat(
            _PolicyGame(problem, domain, policy=self.policy, with_gpc=np.bool(self.gpc)), self.learner, parameters
        )
