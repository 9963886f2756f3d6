"""Call one small pure step many times, with the least overhead."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics import xla
from nestedoco.numerics.points import flatten, unflatten
from nestedoco.numerics.snapshots import Call, with_calls
from nestedoco.numerics.tracing import combine, partition, trace_only
from nestedoco.support.types import Array, Tree

Forms = tuple[jax.ShapeDtypeStruct, ...]

_LARGE = 4096  # entries; cutting a larger array out of a vector at each call costs more than handing it over


def _forms(arrays: Sequence[Array]) -> Forms:
    return tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)


def _unpack(vector: Array, forms: Sequence[Any]) -> list[Array]:
    return [part.astype(form.dtype) for part, form in zip(unflatten(vector, list(forms)), forms, strict=True)]


def _pack(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(array).astype(float) for array in arrays])


def _split(arrays: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    return [a for a in arrays if a.size <= _LARGE], [a for a in arrays if a.size > _LARGE]


@functools.lru_cache(maxsize=64)
def _compile(
    step: Callable[..., tuple[Tree, Array]],
    constants: tuple[Forms, Hashable],
    state: tuple[Forms, Any],
    sizes: tuple[int, int],
) -> Callable[..., Array]:
    (fixed, skeleton), (leaves, structure), (inputs, outputs) = constants, state, sizes
    small, large = _split(fixed)

    def packed(carried: Array, given: Array, held: Array, *apart: Array) -> Array:
        def advance(_: Array, carried: Array) -> Array:
            supplies = iter(_unpack(held[1:], small)), iter(apart)
            arrays = [next(supplies[form.size > _LARGE]) for form in fixed]
            before = jax.tree.unflatten(structure, _unpack(carried[outputs:], leaves))
            after, output = trace_only(step, combine(arrays, skeleton), before, given)
            return _pack([output, *jax.tree.leaves(after)])

        # Under `tune_xla` a loop becomes one kernel. This one runs once, which the compiler must not know.
        return jax.lax.fori_loop(0, held[0].astype(int), advance, carried)

    lengths = outputs + sum(form.size for form in leaves), inputs, 1 + sum(form.size for form in small)
    return jax.jit(packed, compiler_options=dict(xla.known_options())).lower(*map(np.zeros, lengths), *large).compile()


class PackedStep:
    """step(constants, state, input) → (state, output), compiled ahead of time, in float64.

    Handing JAX an array costs about a microsecond, and flattening a pytree of attrs values far more. So the small
    constants travel as one vector, and the state as another that holds the output too.

    The examples fix the forms, and equal forms share one compilation; `input` and `output` are vectors. Call the
    constructor with float64 switched on.
    """

    def __init__(
        self, step: Callable[..., tuple[Tree, Array]], constants: Tree, state: Tree, inputs: int, outputs: int
    ) -> None:
        leaves, self._structure = jax.tree.flatten(jax.tree.map(np.asarray, state))
        self._leaves, self._outputs = _forms(leaves), outputs

        def attempt(calls: Sequence[Call]) -> tuple[Sequence[Call], Callable[..., Array]]:
            fixed, skeleton = partition(constants, calls)
            return calls, _compile(step, (_forms(fixed), skeleton), (self._leaves, self._structure), (inputs, outputs))

        self._calls, self._call = with_calls(attempt)
        self.load(constants, state)

    def load(self, constants: Tree, state: Tree) -> None:
        """Start again, from values of the same forms."""
        small, large = _split([np.array(array) for array in partition(constants, self._calls)[0]])
        self._held = jax.device_put([flatten([np.ones(1), *small]), *large])
        self._carried = flatten(
            [np.zeros(self._outputs), *(np.asarray(leaf, float) for leaf in jax.tree.leaves(state))]
        )

    def __call__(self, given: np.ndarray) -> np.ndarray:
        self._carried = self._call(self._carried, given, *self._held)
        return np.asarray(self._carried)[: self._outputs].copy()

    @property
    def state(self) -> Tree:
        return jax.tree.unflatten(self._structure, _unpack(np.array(self._carried)[self._outputs :], self._leaves))
