"""Angles and quaternions: several values stand for one attitude, and differences need the nearest of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.snapshots import is_traced
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array

_UNIT = 0.01  # a quaternion typed with two digits is this close to unit length
_NEAR_A_TURN = 0.1  # of 2π: what a wrapped angle may have moved, unforeseen, in the same step


def _as_entries(value: Any, name: str, dx: int, width: int) -> tuple[int, ...]:
    entries = np.ravel(np.array(() if value is None else value, object))
    if not all(isinstance(k, int | np.integer) and not isinstance(k, bool) and 0 <= k <= dx - width for k in entries):
        raise InputError(f"{name} must list whole numbers from 0 to {dx - width}, for {dx} states, not {value!r:.80}")
    return tuple(map(int, entries))


def as_rotations(angles: Any, quaternions: Any, x0: Array) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """A problem's `angles` and `quaternions`, checked."""
    angles, quaternions = _as_entries(angles, "angles", len(x0), 1), _as_entries(quaternions, "quaternions", len(x0), 4)
    used = [*angles, *(first + k for first in quaternions for k in range(4))]
    if len(set(used)) < len(used):
        raise InputError("angles and quaternions name an entry twice. Of a quaternion, name only the first of its four")
    for first in () if is_traced(x0) else quaternions:
        if abs((length := np.linalg.norm(x0[first : first + 4])) - 1) > _UNIT:
            raise InputError(f"entries {first} to {first + 3} of x0 are no unit quaternion: their norm is {length:.3g}")
    return angles, quaternions


def nearest(
    value: Array, target: Array, angles: tuple[int, ...], quaternions: tuple[int, ...], reading: Array | None = None
) -> Array:
    """The equivalent of a state, or of a linear `reading` of one, that is nearest to the target."""
    reading = np.eye(len(value)) if reading is None else reading
    if angles:
        period = 2 * np.pi * jnp.abs(reading[:, np.array(angles)]).max(axis=1)
        value -= period * jnp.round((value - target) / jnp.where(period > 0, period, jnp.inf))
    for first in quaternions:
        own = reading[:, first : first + 4].any(axis=1)
        value = jnp.where(own & (jnp.sum(own * value * target) < 0), -value, value)
    return value


def linear_part(output: Callable[[Array], Array], x0: Array) -> Array:
    """The Jacobian of those outputs that are linear in the state, with zeros for the others."""
    here, there = (jax.jacfwd(output)(x0 + np.linspace(k, k + 0.5, len(x0))) for k in (0.3, 0.9))
    return jnp.where(jnp.isclose(here, there, rtol=1e-9, atol=0).all(axis=1, keepdims=True), here, 0.0)


def undeclared_wraps(measurements: np.ndarray) -> np.ndarray:
    """The entries that jump by 2π from one step to the next, between steps in which they move far less."""
    moves = np.diff(measurements, axis=0) / (2 * np.pi)
    padded = np.pad(moves, ((1, 1), (0, 0)), mode="reflect" if len(moves) > 1 else "constant")
    turns = (np.abs(np.abs(moves - neighbour) - 1) < _NEAR_A_TURN for neighbour in (padded[:-2], padded[2:]))
    jumps = (np.abs(moves) > 0.5) & np.logical_or(*turns)
    within_a_turn = np.ptp(measurements, axis=0) < 2 * np.pi * (1 + _NEAR_A_TURN)
    return np.flatnonzero(jumps.any(axis=0) & within_a_turn)
