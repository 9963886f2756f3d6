"""Subgradients of norms, where automatic differentiation gives NaN.

JAX picks a subgradient of `abs` and `maximum` by itself. A norm is a root of a sum that is stationary where it is
zero, and there the chain rule multiplies infinity by zero. That point is the norm's minimum, so zero is a subgradient.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nestedoco.support.types import Array, Tree

_POWERS = {"sqrt": jax.lax.sqrt, "cbrt": jax.lax.cbrt, "pow": jax.lax.pow}


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _probed(power: Callable[..., Array], base: Array, *exponent: Array) -> Array:
    return power(base, *exponent)


@_probed.defjvp
def _hold_kinks(power: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The power, made a constant where it is a root of a stationary zero. The probe's tangent shows where that is."""
    kink = (primals[0] == 0) & (tangents[0] == 0)
    if len(primals) > 1:
        kink &= (primals[1] > 0) & (primals[1] < 1)

    def held(base: Array, *exponent: Array) -> Array:
        return jnp.where(kink, 0, power(jnp.where(kink, 1, base), *exponent))

    return jax.jvp(held, primals, tangents)


def _with_probes(node: Any) -> Any:
    """A jaxpr, or a parameter of one of its equations, with every power probed. The same object, if it has none."""
    if type(node) is tuple:
        parts = tuple(map(_with_probes, node))
        return node if all(new is old for new, old in zip(parts, node, strict=True)) else parts
    if hasattr(node, "consts"):
        return node if (jaxpr := _with_probes(node.jaxpr)) is node.jaxpr else node.replace(jaxpr=jaxpr)
    if hasattr(node, "eqns"):
        return node if (new := _with_probes(old := tuple(node.eqns))) is old else node.replace(eqns=list(new))
    if not hasattr(node, "primitive") or node.primitive.name.startswith("custom_"):  # those bring their own derivative
        return node
    if power := _POWERS.get(node.primitive.name):
        call = jax.make_jaxpr(partial(_probed, power))(*(operand.aval for operand in node.invars)).eqns[0]
        return node.replace(primitive=call.primitive, params=call.params)
    values = _with_probes(old := tuple(node.params.values()))
    return node if values is old else node.replace(params=dict(zip(node.params, values, strict=True)))


def subdifferentiable(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same function of pytrees, in which a norm has zero derivatives at zero.

    A derivative that is truly infinite, as that of √x at 0, stays so. The two are told apart by a directional
    derivative in all the arguments, so close over whatever is not to be differentiated.
    """

    def wrapper(*arguments: Tree) -> Array:
        traced = jax.make_jaxpr(function)(*arguments)
        probed, leaves = _with_probes(traced), [jnp.asarray(leaf) for leaf in jax.tree.leaves(arguments)]

        def evaluate(*leaves: Array) -> Array:
            return jax.core.eval_jaxpr(probed.jaxpr, probed.consts, *leaves)[0]

        if probed is traced:
            return evaluate(*leaves)
        rng = np.random.default_rng(0)  # any direction in general position will do
        return jax.jvp(evaluate, leaves, [rng.uniform(1, 2, leaf.shape).astype(leaf.dtype) for leaf in leaves])[0]

    return wrapper
