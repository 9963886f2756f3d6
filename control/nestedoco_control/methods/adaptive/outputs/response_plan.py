"""The best actions on an impulse response, within the limits.

This is the projected Newton method. Conjugate gradients find each step, with products by Fourier transform and the
Hessian of an endless horizon as the preconditioner, so time and memory are about linear in the horizon.
"""

from collections.abc import Callable

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import compiled, to_numpy
from nestedoco.support.types import Array
from nestedoco_control.methods.adaptive.outputs.responses import adjoint, filtered
from nestedoco_control.modelling.expansion import Expansion, expand
from nestedoco_control.modelling.outputs import hidden_size
from nestedoco_control.modelling.problem import Problem

_NEWTON_STEPS = 60
_GRADIENT_STEPS = 100
_TOLERANCE = 1e-6  # a step that saves less than this share of the cost is the last


def _cost_at(problem: Problem, y: Array, u: Array, t: Array) -> Array:
    """The cost of step t, where a step T has the terminal cost."""
    x, T = jnp.concatenate([jnp.zeros(hidden_size(problem)), y]), problem.horizon
    return jnp.where(t < T, problem.stage_cost(x, u, jnp.minimum(t, T - 1)), problem.final_cost(x))


def _by_step(function: Callable[..., Array], outputs: Array, actions: Array) -> Array:
    return jax.vmap(function)(outputs, jnp.concatenate([actions, actions[-1:]]), jnp.arange(len(outputs)))


@compiled
def total_cost(problem: Problem, outputs: Array, actions: Array) -> Array:
    """T·J, for T + 1 outputs."""
    return jnp.sum(_by_step(lambda y, u, t: _cost_at(problem, y, u, t), outputs, actions))


@compiled
def cost_terms(problem: Problem, outputs: Array, actions: Array) -> Expansion:
    """The derivatives at each of T + 1 steps."""
    return _by_step(
        lambda y, u, t: expand(lambda y, u: _cost_at(problem, y, u, t), y, u, cautious=True), outputs, actions
    )


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("tij,tj->ti", matrices, vectors)


def _conjugate_gradients(
    times: Callable[[np.ndarray], np.ndarray], guess: Callable[[np.ndarray], np.ndarray], target: np.ndarray
) -> np.ndarray:
    """Solve times(x) = target roughly, where `guess` roughly inverts `times`."""
    solution, direction = np.zeros_like(target), guess(target)
    first = left = np.vdot(target, direction)
    for _ in range(_GRADIENT_STEPS):
        if left <= 1e-6 * first:
            break
        if (bend := np.vdot(direction, product := times(direction))) <= 0:
            return solution if solution.any() else direction
        solution, target = solution + left / bend * direction, target - left / bend * product
        before, left = left, np.vdot(target, hint := guess(target))
        direction = hint + left / before * direction
    return solution


@attrs.frozen(eq=False)
class Forecast:
    """What other actions would cost, reckoned from one trial.

    Attributes:
        problem: The task.
        actions: That trial's, (T, du).
        outputs: What they are expected to give again, (T + 1, dy).
        transfer: The spectrum of the impulse response.
        penalty: The Hessian, as a filter, of what is added to the cost for a change of the actions.
    """

    problem: Problem
    actions: np.ndarray
    outputs: np.ndarray
    transfer: np.ndarray
    penalty: np.ndarray

    def _answer(self, change: np.ndarray) -> np.ndarray:
        return np.pad(filtered(self.transfer, change), ((1, 0), (0, 0)))

    def _pull(self, on_outputs: np.ndarray, on_actions: np.ndarray, change: np.ndarray) -> np.ndarray:
        return filtered(adjoint(self.transfer), on_outputs[1:]) + on_actions[:-1] + filtered(self.penalty, change)

    def outputs_of(self, actions: np.ndarray) -> np.ndarray:
        return self.outputs + self._answer(actions - self.actions)

    def cost_of(self, actions: np.ndarray) -> float:
        """J, with the penalty."""
        change = actions - self.actions
        total = float(total_cost(self.problem, self.outputs_of(actions), actions))
        return (total + np.vdot(change, filtered(self.penalty, change)) / 2) / len(actions)

    def _newton_step(self, actions: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        c = to_numpy(cost_terms(self.problem, self.outputs_of(actions), actions))
        slope = self._pull(c.x, c.u, actions - self.actions)
        endless = adjoint(self.transfer) @ c.xx.mean(axis=0) @ self.transfer + c.uu.mean(axis=0) + self.penalty
        own = np.abs(np.einsum("fii->i", endless)) / len(endless) + 1e-300
        inverse = np.linalg.inv(endless + np.diag(1e-10 * own))
        # An action that a short step would take to its limit goes there, and the others answer.
        nudged = np.clip(actions - slope / own, low, high)
        held = ((nudged == low) | (nudged == high)) & (np.abs(nudged - actions) <= 1e-3 * np.abs(actions).max(axis=0))

        def times(change: np.ndarray) -> np.ndarray:
            y, u = self._answer(change), np.pad(change, ((0, 1), (0, 0)))
            pulls = _times(c.xx, y) + _times(c.ux.swapaxes(1, 2), u), _times(c.ux, y) + _times(c.uu, u)
            return ~held * self._pull(*pulls, change)

        free = _conjugate_gradients(times, lambda target: ~held * filtered(inverse, target), ~held * -slope)
        return np.where(held, nudged - actions, free)

    def best_actions(self) -> np.ndarray:
        """A minimiser of `cost_of`; never worse than the trial's own actions."""
        low, high = self.problem.limits or np.outer([-1, 1], np.full(self.problem.du, np.inf))
        cost = self.cost_of(actions := np.clip(self.actions, low, high))
        for _ in range(_NEWTON_STEPS):
            step, before = self._newton_step(actions, low, high), cost
            for share in 0.5 ** np.arange(25):
                if (lower := self.cost_of(tried := np.clip(actions + share * step, low, high))) < cost:
                    actions, cost = tried, lower
                    break
            if before - cost <= _TOLERANCE * share * abs(cost):
                break
        return actions
