"""Nonlinear control problems."""

from collections.abc import Callable
from typing import Any

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.tracing import Node, snapshot
from nestedoco.support.checks import InputError, real_array, vector_of
from nestedoco.support.types import Array
from nestedoco_control.modelling.costs import (
    QuadraticCost,
    check_cost,
    stage_cost,
    takes,
    traced_shape,
    varies_by_trial,
)
from nestedoco_control.modelling.linear_model import LinearModel, as_dynamics
from nestedoco_control.modelling.schedules import as_plan
from nestedoco_control.modelling.sizes import as_horizon, check_trial

Dynamics = Callable[[Array, Array, Array], Array]


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _as_pair(limits: Any) -> tuple[Any, Any] | None:
    if limits is None:
        return None
    if hasattr(limits, "columns"):  # its rows could be the edges, and so could its columns
        raise InputError("limits must be a pair (low, high), not a table: give two of its columns or rows")
    try:
        low, high = limits
    except (TypeError, ValueError):
        raise InputError(f"limits must be a pair (low, high), not {limits!r:.80}") from None
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    return (jnp.asarray(low, float), jnp.asarray(high, float)) if _is_traced((low, high)) else (low, high)


def _action_size(model: Any, u_init: Any, limits: Any, cost: Any, horizon: int, dx: int) -> int:
    if isinstance(cost, QuadraticCost):
        return cost.R.shape[-1]
    if isinstance(model, LinearModel):
        return model.B.shape[1]
    if u_init is None:
        if limits is None:
            raise InputError("the number of actions is not known: give u_init, of shape (du,) or (T, du)")
        return max(1, *(np.size(edge) for edge in limits))
    shape = jnp.shape(jnp.asarray(u_init)) if _is_traced(u_init) else real_array(u_init, "u_init").shape
    if 0 in shape:
        raise InputError("u_init is empty")
    if shape == (horizon,) and horizon > dx and not any(np.size(edge) == horizon for edge in limits or ()):
        raise InputError(
            f"u_init has {horizon} entries, which could be steps or actions: give it the shape ({horizon}, 1) for one "
            f"action at each step, or (1, {horizon}) for {horizon} actions"
        )
    is_column = len(shape) == 2 and shape[1] == 1 and shape[0] != horizon
    return 1 if not shape else shape[0] if is_column else shape[-1]


def check_dynamics(dynamics: Any, name: str, dx: int, du: int) -> None:
    """Raise `InputError` unless this is a function from a state and an action of these sizes to the next state."""
    if isinstance(dynamics, LinearModel) and dynamics.B.shape != (dx, du):
        raise InputError(f"{name}'s numbers of states and actions are {dynamics.B.shape}, but the problem's {dx, du}")
    if not callable(dynamics) or not takes(dynamics, 3):
        raise InputError(f"{name} must be a function f(x, u, t), not {dynamics!r:.80}")
    shape = traced_shape(dynamics, name, np.zeros(dx), np.zeros(du), np.int64(0))
    if np.prod(shape) != dx or dx not in (1, *shape):
        hint = ". x and u are flat vectors, so flatten any column that is added to them" * (len(shape) == 2)
        raise InputError(f"{name} returns shape {shape}, but the state x0 has shape ({dx},){hint}")


def _as_limits(limits: Any, du: int) -> tuple[Array, Array] | None:
    if limits is None:
        return None
    if _is_traced(limits):
        return jnp.broadcast_to(limits[0], du), jnp.broadcast_to(limits[1], du)
    low, high = (real_array(edge, "limits", infinite=True).ravel() for edge in limits)
    if not {low.size, high.size} <= {1, du}:
        raise InputError(f"limits has sizes {low.size} and {high.size}, but the number of actions is {du}")
    low, high = low + np.zeros(du), high + np.zeros(du)
    if (empty := (low > high) | np.isposinf(low) | np.isneginf(high)).any():
        k = np.argmax(empty)
        raise InputError(f"limits allow no action: entry {k} has low = {low[k]:g} and high = {high[k]:g}")
    return low, high


@attrs.frozen(eq=False, init=False)
class Problem(Node):
    """A task to repeat, and a model of the machine that is to do it.

    It is a snapshot: its functions keep the values that they read when it was built.

    Args:
        model: f(x, u, t) → the next state, in `jax.numpy`, for t = 0 … T − 1. Or a `LinearModel`, or a
            discrete-time state-space model of python-control or SciPy.
        cost: c(x, u, t) → a scalar, in `jax.numpy`; or a `QuadraticCost`.
        x0: The start, (dx,).
        horizon: The number of steps T.
        u_init: A first guess at the actions, (du,) or (T, du). Zero by default, if du is otherwise known.
        limits: (low, high), each a number, (du,) or None. They hold for every applied action.
        terminal_cost: A function of the last state. It is added to the sum of the stage costs before that is
            divided by T to give J.
    """

    model: Dynamics
    cost: Callable[..., Array]
    x0: Array
    horizon: int
    u_init: Array
    limits: tuple[Array, Array] | None
    terminal_cost: Callable[[Array], Array] | None

    def __init__(
        self,
        model: Any,
        cost: Callable[..., Array],
        x0: Any,
        horizon: int,
        u_init: Any = None,
        limits: Any = None,
        terminal_cost: Callable[[Array], Array] | None = None,
    ) -> None:
        horizon, limits = as_horizon(horizon), _as_pair(limits)
        x0 = jnp.ravel(jnp.asarray(x0, float)) if _is_traced(x0) else vector_of(x0, "x0")
        model, dx = as_dynamics(model), len(x0)
        du = _action_size(model, u_init, limits, cost, horizon, dx)
        check_trial(horizon, dx, du)
        if _is_traced(u_init):
            u_init = jnp.broadcast_to(jnp.asarray(u_init, float), (horizon, du))
        else:
            u_init = as_plan(np.zeros(du) if u_init is None else u_init, "u_init", horizon, du)
        x, u, t = np.zeros(dx), np.zeros(du), np.int64(0)
        model, cost, terminal_cost = snapshot(model, x, u, t), snapshot(cost, x, u, t), snapshot(terminal_cost, x)
        check_dynamics(model, "the model", dx, du)
        check_cost(cost, dx, du, horizon)
        if varies_by_trial(cost):
            raise InputError("the cost of a Problem must be the same in every trial: it may depend on x, u and t only")
        if terminal_cost is not None:
            if not callable(terminal_cost) or not takes(terminal_cost, 1):
                raise InputError(f"terminal_cost must be a function of the last state, not {terminal_cost!r:.80}")
            if np.prod(traced_shape(terminal_cost, "terminal_cost", np.zeros(dx))) != 1:
                raise InputError("terminal_cost must be a scalar: sum its terms")
        self.__attrs_init__(model, cost, x0, horizon, u_init, _as_limits(limits, du), terminal_cost)

    @property
    def dx(self) -> int:
        """The number of states."""
        return self.x0.shape[-1]

    @property
    def du(self) -> int:
        """The number of actions."""
        return self.u_init.shape[-1]

    def advance(self, x: Array, u: Array, t: Array) -> Array:
        """The model's next state, as a vector."""
        return jnp.asarray(self.model(x, u, t), x.dtype).reshape(x.shape)

    def stage_cost(self, x: Array, u: Array, t: Array) -> Array:
        """The cost of one step, as a scalar."""
        return stage_cost(self.cost, x, u, t)

    def final_cost(self, x: Array) -> Array:
        """The terminal cost, or zero."""
        return jnp.asarray(0.0 if self.terminal_cost is None else self.terminal_cost(x), x.dtype).reshape(())

    def clip(self, u: Array) -> Array:
        """The nearest action within the limits."""
        return u if self.limits is None else jnp.clip(u, *self.limits)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with these attributes changed, unchecked."""
        changed = object.__new__(Problem)
        changed.__attrs_init__(**{**attrs.asdict(self, recurse=False), **changes})
        return changed
