"""Evaluate a traced function with some of its primitives replaced."""

from collections.abc import Callable
from typing import Any

import jax


def replaced(node: Any, substitute: Callable[[Any], Callable[..., Any] | None]) -> Any:
    """A jaxpr, or a parameter of one of its equations, after substitution. The same object, if there was none to make.

    Args:
        node: What to search, down into loops and branches, but not into functions with their own derivative.
        substitute: For an equation, a function of its operands that traces to a single call; or None to keep it.
    """
    if type(node) is tuple:
        parts = tuple(replaced(part, substitute) for part in node)
        return node if all(new is old for new, old in zip(parts, node, strict=True)) else parts
    if hasattr(node, "consts"):
        return node if (jaxpr := replaced(node.jaxpr, substitute)) is node.jaxpr else node.replace(jaxpr=jaxpr)
    if hasattr(node, "eqns"):
        return node if (new := replaced(old := tuple(node.eqns), substitute)) is old else node.replace(eqns=list(new))
    if not hasattr(node, "primitive") or node.primitive.name.startswith("custom_"):
        return node
    if function := substitute(node):
        call = jax.make_jaxpr(function)(*(operand.aval for operand in node.invars)).eqns[0]
        return node.replace(primitive=call.primitive, params=call.params)
    values = replaced(old := tuple(node.params.values()), substitute)
    return node if values is old else node.replace(params=dict(zip(node.params, values, strict=True)))
