"""Compute cells. Whatever goes wrong in one becomes its outcome."""

import functools
import importlib.metadata
import platform
import traceback
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import jax
import numpy as np

from nestedoco.support.checks import InputError
from nestedoco.sweeps.grid import Case


@attrs.frozen(eq=False)
class Outcome:
    """A cell's measures, each a number or a curve, or else its error; and the versions that computed it."""

    measures: Mapping[str, np.ndarray]
    versions: Mapping[str, str]
    error: str | None = None
    trace: str = ""


class Job(NamedTuple):
    """Cells that are computed in one call. The key names their case in the store."""

    key: str
    case: Case
    seeds: Sequence[int]


@functools.cache
def versions() -> dict[str, str]:
    ours = importlib.metadata.version("nestedoco")
    return {"nestedoco": ours, "jax": jax.__version__, "numpy": np.__version__, "python": platform.python_version()}


def failure(error: BaseException) -> Outcome:
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return Outcome({}, versions(), " ".join(cause.split())[:1000], "".join(traceback.format_exception(error)))


def _measure(name: Any, value: Any) -> np.ndarray:
    try:
        array = np.array(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if not isinstance(name, str) or array.dtype.kind not in "biuf" or array.ndim > 1 or not array.size:
        raise InputError(f"each measure must be a named number or curve of numbers, not {name!r}: {value!r:.80}")
    if np.isnan(array).any():
        raise InputError(f"{name} holds NaN")
    return array.astype(np.float64)


def _outcome(result: Any) -> Outcome:
    named = result if isinstance(result, Mapping) and result else {"value": result}
    return Outcome({name: _measure(name, value) for name, value in named.items()}, versions())


def _call(case: Case, seeds: Sequence[int]) -> list[Any]:
    if case.batch is None:
        return [case.function(seed=seed, **case.arguments) for seed in seeds]
    results = case.function(seeds=list(seeds), **case.arguments)
    if isinstance(results, Mapping):  # as from `jax.vmap`
        results = [dict(zip(results, row, strict=True)) for row in zip(*results.values(), strict=True)]
    if not hasattr(results, "__len__") or len(results) != len(seeds):
        raise InputError(f"a vectorised function must return one result for each seed, not {results!r:.80}")
    return list(results)


def compute(case: Case, seeds: Sequence[int]) -> list[Outcome]:
    """An outcome for each seed. JAX is in float64, wherever this runs."""
    try:
        with jax.enable_x64(True):
            return [_outcome(result) for result in _call(case, seeds)]
    except (Exception, SystemExit) as error:
        if len(seeds) == 1:
            return [failure(error)]
    # One bad seed must not take its batch with it.
    return [outcome for seed in seeds for outcome in compute(case, [seed])]
