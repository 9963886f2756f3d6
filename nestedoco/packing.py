"""Call one small pure step many times, with the least overhead."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.points import flatten, unflatten
from nestedoco.tracing import Array, Tree, combine, partition, trace_only


def _unpack(vector: Array, like: Sequence[Any]) -> list[Array]:
    return [part.astype(form.dtype) for part, form in zip(unflatten(vector, list(like)), like, strict=True)]


def _pack(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(array).astype(float) for array in arrays])


class PackedStep:
    """step(constants, state, input) → (state, output), compiled ahead of time, in float64.

    Handing JAX an array costs about a microsecond, and flattening a pytree of attrs values far more. So the
    constants travel as one vector, and the state as another that holds the output too.

    The examples fix the forms; `input` and `output` are vectors. Call the constructor with float64 switched on.
    """

    def __init__(
        self, step: Callable[..., tuple[Tree, Array]], constants: Tree, state: Tree, inputs: int, outputs: int
    ) -> None:
        fixed, skeleton = partition(constants)
        self._leaves, self._structure = jax.tree.flatten(jax.tree.map(np.asarray, state))
        self._outputs = outputs

        def packed(held: Array, carried: Array, given: Array) -> Array:
            state = jax.tree.unflatten(self._structure, _unpack(carried[outputs:], self._leaves))
            state, output = trace_only(step, combine(_unpack(held, fixed), skeleton), state, given)
            return _pack([output, *jax.tree.leaves(state)])

        self.load(constants, state)
        self._call = jax.jit(packed).lower(self._held, self._carried, np.zeros(inputs)).compile()

    def load(self, constants: Tree, state: Tree) -> None:
        """Start again, from values of the same forms."""
        self._held = jax.device_put(flatten([np.asarray(array, float) for array in partition(constants)[0]]))
        self._carried = flatten(
            [np.zeros(self._outputs), *(np.asarray(leaf, float) for leaf in jax.tree.leaves(state))]
        )

    def __call__(self, given: np.ndarray) -> np.ndarray:
        self._carried = self._call(self._held, self._carried, given)
        return np.asarray(self._carried)[: self._outputs].copy()

    @property
    def state(self) -> Tree:
        return jax.tree.unflatten(self._structure, _unpack(np.array(self._carried)[self._outputs :], self._leaves))
