"""Prove from its operations that a function is a polynomial, and of which degree."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from nestedoco.support.types import Array, Tree

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "concatenate", "stack", "unstack", "split"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "pad"),
    # An index or a condition that depends on the point is no polynomial already, being rounded or compared.
    *("gather", "dynamic_slice", "select_n"),
}


def _of_equation(equation: Any, inputs: Sequence[float]) -> float:
    name = equation.primitive.name
    if not any(inputs):
        return 0
    if name in _LINEAR:
        return max(inputs)
    if name in ("mul", "dot_general"):
        return sum(inputs)
    if name == "square":
        return 2 * inputs[0]
    if name == "integer_pow" and equation.params["y"] > 0:
        return equation.params["y"] * inputs[0]
    if name == "div" and not inputs[1]:
        return inputs[0]
    if name == "convert_element_type" and equation.params["new_dtype"] == jnp.float64:
        return inputs[0]
    if name in ("jit", "pjit"):
        return _of_program(equation.params["jaxpr"].jaxpr, inputs)
    return math.inf


def _of_program(jaxpr: Any, inputs: Sequence[float]) -> float:
    degrees = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for equation in jaxpr.eqns:
        result = _of_equation(equation, [degrees.get(id(variable), 0) for variable in equation.invars])
        degrees.update(dict.fromkeys(map(id, equation.outvars), result))
    return max(degrees.get(id(variable), 0) for variable in jaxpr.outvars)


def degree(function: Callable[[Array, Tree], Array], point: Array, data: Tree) -> float:
    """An upper bound on the degree of function(point, data) in the point, for all data. Infinite if none is found."""
    jaxpr = jax.make_jaxpr(function)(point, data).jaxpr
    return _of_program(jaxpr, [1] + [0] * (len(jaxpr.invars) - 1))
