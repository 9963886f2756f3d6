"""Turn what users pass into float64 arrays, or say what is wrong with it."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nestedoco.tracing import Array, Tree


class InputError(ValueError):
    """Something given to the library cannot be used. The message names the cause."""


def real_array(value: Any, name: str, *, infinite: bool = False) -> np.ndarray:
    """A float64 copy of `value`, free of NaN, and of infinities unless they are allowed."""
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers in rows of equal length, not {value!r:.80}") from None
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        place = f" at index {list(index)}" if index else ""
        raise InputError(f"{name} holds {'NaN' if np.isnan(array[index]) else array[index]}{place}")
    return array


def vector_of(value: Any, name: str, size: int | None = None) -> np.ndarray:
    """A vector, from a list, a column or a single number."""
    array = real_array(value, name)
    if not array.size or array.size not in (1, *array.shape) or size not in (None, array.size):
        wanted = "a vector" if size is None else f"a vector of size {size}"
        raise InputError(f"{name} has shape {array.shape}, but must be {wanted}")
    return array.ravel()


def _is_numbers(node: Any) -> bool:
    if not isinstance(node, list | tuple) or hasattr(node, "_fields"):
        return False
    return all(
        isinstance(item, int | float | np.number) or (isinstance(item, list) and _is_numbers(item)) for item in node
    )


def map_arrays(convert: Callable[[Any], Array], tree: Any) -> Tree:
    """Convert each leaf of a pytree, reading a nested list of plain numbers as one array."""
    return jax.tree.map(convert, tree, is_leaf=_is_numbers)


def real_tree(value: Any, name: str, *, infinite: bool = False) -> Tree:
    """`real_array` for each leaf of a pytree."""
    if value is None:
        raise InputError(f"{name} must be real numbers, not None")
    return map_arrays(lambda leaf: real_array(leaf, name, infinite=infinite), value)


def number(value: Any, name: str, *, positive: bool = False) -> np.float64:
    """One finite number that is at least zero, or above zero."""
    array = real_array(value, name)
    if array.size != 1:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
    if array.item() < 0 or (positive and array.item() == 0):
        raise InputError(f"{name} must be {'above' if positive else 'at least'} 0, not {array.item():g}")
    return np.float64(array.item())


def count(value: Any, name: str, *, least: int = 1) -> int:
    """A whole number of at least `least`."""
    try:
        whole = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        whole = None
    if whole is None or isinstance(value, bool) or whole < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return whole


def dimensions(value: Any) -> tuple[int, ...]:
    """An array shape, from a whole number or a sequence of them."""
    return tuple(count(size, "each size in a shape") for size in (value if np.ndim(value) else [value]))
