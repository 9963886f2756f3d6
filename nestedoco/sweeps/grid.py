"""Grids of parameters and seeds, counted before they are built."""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from nestedoco.support.checks import InputError, count

MAX_CELLS = 100_000
MAX_SEED = 2**32 - 1
SEEDS_AT_ONCE = 32  # bounds the memory of a vectorised call, and the work that an interruption loses
_SHOWN = 8  # items of a list, in its label

Label: TypeAlias = str | bool | int | float | None
Axes: TypeAlias = Mapping[str, Any]


@attrs.frozen(eq=False)
class Case:
    """A point of the grid. With a seed, it is a cell.

    Attributes:
        labels: What the table shows for it. They play no part in finding its stored cells.
        function: Takes `seed` and the arguments.
        arguments: By keyword.
        batch: If set, the function takes `seeds` instead, at most this many, and returns a result for each.
    """

    labels: Mapping[str, Label]
    function: Callable[..., Any]
    arguments: Mapping[str, Any]
    batch: int | None = None


def label_of(value: Any) -> Label:
    """A value as a table shows it. An attrs object, such as a learner, shows the options that are not its defaults."""
    if isinstance(value, np.generic) or (hasattr(value, "shape") and hasattr(value, "tolist")):
        value = value.tolist()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if attrs.has(type(value)):
        options = [
            f"{field.alias}={label}"
            for field in attrs.fields(type(value))
            if field.init and field.repr and (label := label_of(getattr(value, field.name))) != field.default
        ]
        return f"{type(value).__name__}({', '.join(options)})"
    if isinstance(value, list | tuple):
        return f"[{', '.join(str(label_of(item)) for item in value[:_SHOWN])}{', …' * (len(value) > _SHOWN)}]"
    if isinstance(value, dict):
        return f"{{{describe({name: label_of(item) for name, item in value.items()})}}}"
    return getattr(value, "__name__", type(value).__name__)


def describe(labels: Mapping[str, Label]) -> str:
    """Labels in a line, such as `step=0.1, rounds=100`."""
    return ", ".join(f"{name}={label}" for name, label in labels.items() if label is not None)


def _is_axis(values: Any) -> bool:
    return isinstance(values, list | tuple | range) or bool(getattr(values, "ndim", 0))


def _length(values: Any) -> int:
    if isinstance(values, range):  # `len` overflows on a huge one
        return max(0, -((values.start - values.stop) // values.step))
    return len(values) if _is_axis(values) or isinstance(values, Mapping) else 1


def size(axes: Axes) -> int:
    """The number of combinations."""
    for name, values in axes.items():
        if isinstance(values, Iterator | set | frozenset):
            raise InputError(f"the values of {name} must be in a list, not a {type(values).__name__}")
        if not _length(values):
            raise InputError(f"{name} has no values to sweep")
    return math.prod(map(_length, axes.values()))


def _choices(values: Any) -> list[tuple[Label, Any]]:
    if isinstance(values, Mapping):
        return [(label_of(label), value) for label, value in values.items()]
    return [(label_of(value), value) for value in (values if _is_axis(values) else [values])]


def combinations(axes: Axes) -> Iterator[tuple[dict[str, Label], dict[str, Any]]]:
    """The labels and the values of each combination. An axis is a list, a mapping from labels, or one value."""
    for chosen in itertools.product(*map(_choices, axes.values())):
        pairs = dict(zip(axes, chosen, strict=True))
        yield {name: pair[0] for name, pair in pairs.items()}, {name: pair[1] for name, pair in pairs.items()}


def seeds_for(cases: int, seeds: int | Sequence[int]) -> list[int]:
    """The seeds as a list, once the grid is known to be small enough to build."""
    listed: Any = seeds if _is_axis(seeds) else range(count(seeds, "seeds"))
    if (cells := cases * size({"seeds": listed})) > MAX_CELLS:
        raise InputError(
            f"the grid has {cells:,} cells ({cases:,} for each of {_length(listed):,} seeds), "
            f"but the limit is {MAX_CELLS:,}. Split the sweep"
        )
    chosen = [count(seed, "each of the seeds", least=0) for seed in listed]
    if max(chosen) > MAX_SEED:
        raise InputError(f"each of the seeds must be at most {MAX_SEED}, not {max(chosen)}")
    if len(set(chosen)) < len(chosen):
        raise InputError("seeds lists a seed twice, which would make the error bands too narrow")
    return chosen
