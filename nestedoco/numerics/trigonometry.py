"""Compute each sine and cosine once.

XLA takes them for cheap, and fuses them into their consumers. In a Jacobian or a Hessian each is then computed anew
for every entry, though on a CPU it costs as much as dozens of products.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from nestedoco.numerics.rewriting import replaced
from nestedoco.support.types import Array, Tree


def _stored(equation: Any) -> Callable[[Array], Array] | None:
    def stored(angle: Array) -> Array:
        # XLA never repeats a division. This one is by 1, which it must not be able to tell.
        return equation.primitive.bind(angle, **equation.params) / jnp.where(jnp.isnan(angle), angle, 1)

    return jax.jit(stored) if equation.primitive.name in ("sin", "cos") else None


def with_stored_sines(derivatives: Callable[..., Tree], *arguments: Array) -> Tree:
    """`derivatives(*arguments)`, with each sine and cosine in it computed once."""
    traced, result = jax.make_jaxpr(derivatives, return_shape=True)(*arguments)
    stored = replaced(traced, _stored)
    return jax.tree.unflatten(jax.tree.structure(result), jax.core.eval_jaxpr(stored.jaxpr, stored.consts, *arguments))
