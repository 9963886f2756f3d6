"""A problem's model, corrected by what the trials have shown."""

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import Node, compiled, take, to_numpy
from nestedoco.support.types import Array, Tree
from nestedoco_control.methods.adaptive.errors.base import ErrorFit, ErrorModel
from nestedoco_control.methods.adaptive.history import History
from nestedoco_control.methods.adaptive.lag import Lag, fit_lag
from nestedoco_control.methods.adaptive.repeating import repeating_error
from nestedoco_control.modelling.problem import Problem
from nestedoco_control.planning.trajectory import Policy


@attrs.frozen(eq=False)
class Corrected(Node):
    """The model, plus the learned error, plus an offset for each step. Its state is (x, the held actions)."""

    problem: Problem
    error_model: ErrorModel | None
    parameters: Tree
    lag: Lag
    offsets: Array

    def learned(self, x: Array, u: Array, t: Array, held: Array) -> Array:
        if self.error_model is None:
            return jnp.zeros_like(x)
        return jnp.reshape(self.error_model.predict(self.problem, self.parameters, x, u, t, held), x.shape)

    def __call__(self, state: Array, u: Array, t: Array) -> Array:
        x, held = jnp.split(state, [self.problem.dx])
        after = self.problem.advance(x, u, t) + self.learned(x, u, t, held) + jnp.asarray(self.offsets)[t]
        return jnp.concatenate([after, self.lag.after(held, u)])

    def as_problem(self) -> Problem:
        """The task on this model."""
        problem = self.problem
        return problem.replace(
            model=self,
            cost=_StageCost(problem),
            terminal_cost=_FinalCost(problem),
            x0=np.concatenate([problem.x0, self.lag.first]),
        )

    def widen(self, policy: Policy) -> Policy:
        """The same feedback law, on this model's state."""
        states = np.hstack([policy.states, self.lag.along(policy.actions)])
        return Policy(states, policy.actions, np.pad(policy.gains, ((0, 0), (0, 0), (0, self.problem.du))))


@attrs.frozen(eq=False)
class _StageCost(Node):
    problem: Problem

    def __call__(self, state: Array, u: Array, t: Array) -> Array:
        return self.problem.stage_cost(state[: self.problem.dx], u, t)


@attrs.frozen(eq=False)
class _FinalCost(Node):
    problem: Problem

    def __call__(self, state: Array) -> Array:
        return self.problem.final_cost(state[: self.problem.dx])


@compiled
def _learned(model: Corrected, states: Array, actions: Array, held: Array) -> Array:
    return jax.vmap(model.learned)(states, actions, jnp.arange(len(actions)), held)


def correct(
    problem: Problem, learner: ErrorModel | None, memory: Tree, history: History, best: int
) -> tuple[Corrected, ErrorFit, np.ndarray]:
    """Fit the error model to all the trials kept, then the offsets to what it leaves of the whole ones.

    Also returns the offsets that would reproduce the best trial exactly.
    """
    history = take(history, history.steps > 0)
    sound = np.arange(problem.horizon) < history.steps[:, None]
    lag = fit_lag(problem.u_init[0], history.states, history.actions, history.errors, sound)
    held = lag.along(history.actions)
    fit = ErrorFit(()) if learner is None else learner.fit(problem, history.transitions(held, best), memory)
    problem = problem.replace(x0=history.states[:, 0].mean(axis=0))
    model = Corrected(problem, learner, fit.parameters, lag, np.zeros_like(history.errors[0]))

    slots = np.flatnonzero(history.steps >= problem.horizon - 1)
    if best not in history.numbers[slots]:  # what is left of a trial that ran away will not come again
        return model, fit, model.offsets
    learned = [to_numpy(_learned(model, history.states[k], history.actions[k], held[k])) for k in slots]
    residuals = np.where(sound[slots, :, None], history.errors[slots] - learned, 0.0)
    index = int(np.argmax(history.numbers[slots] == best))
    return attrs.evolve(model, offsets=repeating_error(residuals, index)), fit, residuals[index]
