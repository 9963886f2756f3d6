"""Refuse a function that reads past the end of a table. JAX raises nothing there, and repeats the last row."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics.rewriting import replaced
from nestedoco.numerics.snapshots import is_traced
from nestedoco.numerics.tracing import compiled
from nestedoco.support.checks import InputError
from nestedoco.support.types import Array, Tree

_ROUNDING = 1e-12  # two compilations of one formula may differ by this share


def _altered(values: Array, inside: Array) -> Array:
    return jnp.where(inside, values, ~values if values.dtype == bool else jnp.nan_to_num(values) + 1)


def _checked_read(equation: Any) -> Callable[..., Array] | None:
    """A read that gives another value out of bounds. One for which the user chose what happens there is kept."""
    read, options = equation.primitive, equation.params

    def sliced(table: Array, *starts: Array) -> Array:
        bounds = zip(starts, options["slice_sizes"], table.shape, strict=True)
        inside = jnp.array([(start >= 0) & (start + size <= length) for start, size, length in bounds]).all()
        return _altered(read.bind(table, *starts, **options), inside)

    def gathered(table: Array, indices: Array) -> Array:
        filling = {**options, "mode": jax.lax.GatherScatterMode.FILL_OR_DROP, "fill_value": False}
        return _altered(read.bind(table, indices, **options), read.bind(jnp.ones_like(table, bool), indices, **filling))

    if read.name not in ("dynamic_slice", "gather") or not isinstance(equation.invars[0].aval.dtype, np.dtype):
        return None
    if read.name == "dynamic_slice":
        return jax.jit(sliced)
    fill = options["fill_value"]
    chosen = options["mode"] == jax.lax.GatherScatterMode.CLIP or not (fill is None or np.isnan(fill))
    return None if chosen else jax.jit(gathered)


@compiled
def _overruns(function: Callable[..., Array], point: Tree, counters: tuple[Array, ...]) -> Array:
    """For each value of the counters, whether the result depends on a read out of bounds."""
    traced = jax.make_jaxpr(lambda *at: jnp.asarray(function(*point, *at), float))(*(c[0] for c in counters))
    if (checked := replaced(traced, _checked_read)) is traced:
        return jnp.zeros(len(counters[0]), bool)

    def differs(*at: Array) -> Array:
        one, other = (jax.core.eval_jaxpr(version.jaxpr, version.consts, *at)[0] for version in (traced, checked))
        return ~jnp.isclose(one, other, rtol=_ROUNDING, atol=0, equal_nan=True).all()

    return jax.lax.map(lambda at: differs(*at), counters)


def generic_point(*sizes: int) -> list[np.ndarray]:
    """Vectors at which no term of a function vanishes, and at which roots and logarithms are defined."""
    return [np.linspace(0.6, 0.9, size) for size in sizes]


def check_tables(function: Callable[..., Array], name: str, point: Tree, **counts: int) -> None:
    """Raise `InputError` if `function(*point, *counters)` runs out of a table before a counter reaches its count."""
    for noun, count in counts.items():
        overruns = _overruns(function, point, tuple(np.arange(count) * (other == noun) for other in counts))
        # What is out of bounds from the start is indexed by the state, of which `point` is no real value.
        if not is_traced(overruns) and (overruns := np.asarray(overruns)).any() and not overruns[0]:
            raise InputError(
                f"{name} reads past the end of a table from {noun} {np.argmax(overruns)} on, but there are {count} "
                f"{noun}s. Lengthen the table, or hold its last row by clipping the index with jnp.minimum"
            )
