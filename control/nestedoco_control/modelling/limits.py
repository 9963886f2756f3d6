"""Limits on the actions and on their rates: the same at every step, (du,), or given for each step, (T, du)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.snapshots import is_traced
from nestedoco.numerics.tracing import compiled, to_numpy
from nestedoco.support.checks import InputError, real_array, same_vector
from nestedoco.support.types import Array

Limits = tuple[Array, Array]

_ROUNDING = 1e-12  # of an action's largest limit: ten steps of 0.1 do reach 1


def as_pair(limits: Any, name: str = "limits") -> Limits | None:
    """The low and the high edge as arrays, of any shape."""
    if limits is None:
        return None
    if hasattr(limits, "columns"):  # its rows could be the edges, and so could its columns
        raise InputError(f"{name} must be a pair (low, high), not a table: give two of its columns or rows")
    try:
        low, high = limits
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (low, high), not {limits!r:.80}") from None
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    if is_traced((low, high)):
        return jnp.asarray(low, float), jnp.asarray(high, float)
    return real_array(low, name, infinite=True), real_array(high, name, infinite=True)


def _by_action(edge: Array, horizon: int, du: int) -> Array | None:
    """An edge that broadcasts to (T, du), or None. A column of du entries is one for each action, as everywhere."""
    if edge.size == 1 or same_vector(edge.shape, (du,)):
        return edge.ravel()
    if edge.shape in ((horizon, 1), (horizon, du)) or (du == 1 and edge.shape == (horizon,)):
        return edge.reshape(horizon, -1)
    return None


def _in_one_shape(pair: Limits, name: str, horizon: int, du: int) -> Limits:
    low, high = (_by_action(edge, horizon, du) for edge in pair)
    if low is None or high is None:
        raise InputError(
            f"{name} has sizes {pair[0].size} and {pair[1].size}, but the number of actions is {du}: each edge must "
            f"be a number or have the shape ({du},), or ({horizon}, {du}) for limits at each step"
        )
    zeros = np.zeros(np.broadcast_shapes(low.shape, high.shape, (du,)))
    return low + zeros, high + zeros


def _first(wrong: np.ndarray, low: Array, high: Array) -> str:
    at = tuple(np.argwhere(wrong)[0])
    return f"entry {at[-1]}" + f" at step {at[0]}" * (low.ndim == 2) + f" has low = {low[at]:g} and high = {high[at]:g}"


def as_limits(pair: Limits | None, horizon: int, du: int) -> Limits | None:
    """Both edges in one shape, checked."""
    if pair is None:
        return None
    low, high = _in_one_shape(pair, "limits", horizon, du)
    if not is_traced(pair) and (empty := (low > high) | np.isposinf(low) | np.isneginf(high)).any():
        raise InputError(f"limits allow no action: {_first(empty, low, high)}")
    return low, high


def as_rate_limits(rates: Any, horizon: int, du: int) -> Limits | None:
    """Both edges in one shape, checked."""
    if (pair := as_pair(rates, "rate_limits")) is None:
        return None
    low, high = _in_one_shape(pair, "rate_limits", horizon, du)
    if not is_traced(pair) and (restless := (low > 0) | (high < 0)).any():
        raise InputError(
            f"rate_limits must let an action stay as it is, with low <= 0 <= high, but {_first(restless, low, high)}"
        )
    return low, high


@compiled
def _narrowed(limits: Limits, rates: Limits) -> Limits:
    def backward(reach: Limits, step: tuple[Array, ...]) -> tuple[Limits, Limits]:
        low, high, fall, rise = step
        low, high = jnp.maximum(low, reach[0]), jnp.minimum(high, reach[1])
        return (_moved(low, -rise), _moved(high, -fall)), (low, high)

    steps = tuple(jnp.broadcast_arrays(*limits, *rates))
    return jax.lax.scan(backward, (steps[0][-1], steps[1][-1]), steps, reverse=True)[1]


def within_reach(limits: Limits | None, rates: Limits | None) -> Limits | None:
    """Each step's limits, narrowed to the actions from which the rates can reach those of all later steps.

    That rules out no plan, and feedback that is clipped step by step never meets a dead end.
    """
    if limits is None or rates is None or limits[0].ndim == 1:
        return limits
    if is_traced(narrowed := _narrowed(limits, rates)):
        return narrowed
    low, high = to_numpy(narrowed)
    if (empty := low - high > _ROUNDING * np.abs(np.nan_to_num(limits, posinf=0, neginf=0)).max(axis=(0, 1))).any():
        step, entry = np.argwhere(empty)[-1]
        raise InputError(
            f"limits and rate_limits clash: from within its limits at step {step}, entry {entry} of the action cannot "
            "change fast enough to keep the later ones"
        )
    return np.clip(np.minimum(low, high), *limits), np.clip(high, *limits)


def limits_at(limits: Limits, t: Array) -> Limits:
    """Those of step t, or of each of several steps."""
    low, high = limits
    return limits if low.ndim == 1 else (jnp.asarray(low)[t], jnp.asarray(high)[t])


def _moved(start: Array, change: Array) -> Array:
    """start + change, rounded so that it is no further from the start than that."""
    end = start + change
    overshoots = jnp.abs(end - start) > jnp.abs(change)
    return end * jnp.where(overshoots, 1 - jnp.finfo(end.dtype).eps * jnp.sign(end * change), 1)


def allowed(limits: Limits | None, rates: Limits | None, t: Array, last: Array | None) -> Limits | None:
    """The least and the greatest action of step t, after the action `last`. Step 0 has none before it."""
    edges = limits and limits_at(limits, t)
    if rates is None or last is None:
        return edges
    fall, rise = (_moved(jnp.asarray(last), change) for change in limits_at(rates, t))
    low, high = jnp.where(t > 0, fall, -jnp.inf), jnp.where(t > 0, rise, jnp.inf)
    # The limits prevail, should a logged action have left them.
    return (low, high) if edges is None else (jnp.clip(low, *edges), jnp.clip(high, *edges))


def is_free(edges: Limits | None, u: Array) -> Array:
    """Which entries of an action are not saturated."""
    return np.ones(u.shape, bool) if edges is None else (edges[0] < u) & (u < edges[1])
