"""Limits on the actions: the same at every step, (du,), or given for each step, (T, du)."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.snapshots import is_traced
from nestedoco.support.checks import InputError, real_array, same_vector
from nestedoco.support.types import Array

Limits = tuple[Array, Array]


def as_pair(limits: Any) -> Limits | None:
    """The low and the high edge as arrays, of any shape."""
    if limits is None:
        return None
    if hasattr(limits, "columns"):  # its rows could be the edges, and so could its columns
        raise InputError("limits must be a pair (low, high), not a table: give two of its columns or rows")
    try:
        low, high = limits
    except (TypeError, ValueError):
        raise InputError(f"limits must be a pair (low, high), not {limits!r:.80}") from None
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    if is_traced((low, high)):
        return jnp.asarray(low, float), jnp.asarray(high, float)
    return real_array(low, "limits", infinite=True), real_array(high, "limits", infinite=True)


def _by_action(edge: Array, horizon: int, du: int) -> Array | None:
    """An edge that broadcasts to (T, du), or None. A column of du entries is one for each action, as everywhere."""
    if edge.size == 1 or same_vector(edge.shape, (du,)):
        return edge.ravel()
    if edge.shape in ((horizon, 1), (horizon, du)) or (du == 1 and edge.shape == (horizon,)):
        return edge.reshape(horizon, -1)
    return None


def as_limits(pair: Limits | None, horizon: int, du: int) -> Limits | None:
    """Both edges in one shape, checked."""
    if pair is None:
        return None
    low, high = (_by_action(edge, horizon, du) for edge in pair)
    if low is None or high is None:
        raise InputError(
            f"limits has sizes {pair[0].size} and {pair[1].size}, but the number of actions is {du}: each edge must "
            f"be a number or have the shape ({du},), or ({horizon}, {du}) for limits at each step"
        )
    zeros = np.zeros(np.broadcast_shapes(low.shape, high.shape, (du,)))
    low, high = low + zeros, high + zeros
    if not is_traced(pair) and (empty := (low > high) | np.isposinf(low) | np.isneginf(high)).any():
        at = tuple(np.argwhere(empty)[0])
        place = f"entry {at[-1]}" + f" at step {at[0]}" * (low.ndim == 2)
        raise InputError(f"limits allow no action: {place} has low = {low[at]:g} and high = {high[at]:g}")
    return low, high


def limits_at(limits: Limits, t: Array) -> Limits:
    """Those of step t, or of each of several steps."""
    low, high = limits
    return limits if low.ndim == 1 else (jnp.asarray(low)[t], jnp.asarray(high)[t])


def is_free(limits: Limits | None, u: Array, t: Array) -> Array:
    """Which entries of step t's action are not saturated."""
    if limits is None:
        return np.ones(u.shape, bool)
    low, high = limits_at(limits, t)
    return (low < u) & (u < high)
