"""Run pure code compiled where JAX can trace it, and on the host where it cannot.

A function marked `compiled` is traced once per structure of its arguments. If something in it needs concrete
numbers (a cvxpy set, a learner written in NumPy), it runs eagerly instead, and the control flow of this
module turns into Python loops. Host callbacks would keep the scan, but JAX may run them on another thread,
where the float64 switch is off.
"""

import contextvars
import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar, cast

import attrs
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from nestedoco.numerics import xla
from nestedoco.support.types import Array, Tree

P = ParamSpec("P")
R = TypeVar("R")

NEEDS_CONCRETE_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)

_on_host = contextvars.ContextVar("on_host", default=False)
_tracing = contextvars.ContextVar("tracing", default=False)


class Node:
    """Makes every attrs subclass a pytree, so that new numbers in it need no new compilation."""

    __slots__ = ()

    @classmethod
    def __attrs_init_subclass__(cls) -> None:
        names = [field.name for field in attrs.fields(cast(Any, cls))]

        def unflatten(_: None, children: Any) -> Any:
            # Going round __init__ keeps converters and validators away from tracers.
            node = object.__new__(cls)
            for name, child in zip(names, children, strict=True):
                object.__setattr__(node, name, child)
            return node

        jax.tree_util.register_pytree_node(cls, lambda node: ([getattr(node, n) for n in names], None), unflatten)


class _ByIdentity:
    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def is_array(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array)


def _key(leaf: object) -> Hashable:
    # Plain values compare by value (the type keeps 1 apart from True), and so do bound methods.
    by_value = isinstance(leaf, bool | int | float | str) or hasattr(leaf, "__self__")
    return (type(leaf), leaf) if by_value else _ByIdentity(leaf)


def partition(tree: Tree) -> tuple[list[Array], Hashable]:
    """Split a pytree into its arrays and a hashable skeleton that holds everything else."""
    leaves, structure = jax.tree.flatten(tree)
    keys = tuple(None if is_array(leaf) else _key(leaf) for leaf in leaves)
    return [leaf for leaf, key in zip(leaves, keys, strict=True) if key is None], (structure, keys)


def combine(arrays: list[Array], skeleton: Any) -> Tree:
    """Undo `partition`."""
    structure, keys = skeleton
    supply = iter(arrays)
    leaves = [next(supply) if k is None else k.value if isinstance(k, _ByIdentity) else k[1] for k in keys]
    return jax.tree.unflatten(structure, leaves)


def to_numpy(tree: R) -> R:
    """Copy results off the device. Scalars become NumPy scalars."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()] if isinstance(leaf, jax.Array) else leaf, tree)


def _in_mode(host: bool, function: Callable[..., R], args: Any, kwargs: Any) -> R:
    host_token, tracing_token = _on_host.set(host), _tracing.set(not host)
    try:
        return function(*args, **kwargs)
    finally:
        _on_host.reset(host_token)
        _tracing.reset(tracing_token)


def on_host() -> bool:
    """Whether the calling function is being run on the host, since it could not be traced."""
    return _on_host.get()


def is_transformed() -> bool:
    """Whether the caller is inside `jit` or `vmap`. The arguments cannot tell: a function may close over a tracer."""
    here = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return here != jax.extend.core.get_opaque_trace_state()


@jax.jit
def _to_jax(arrays: list[Array]) -> list[Array]:
    """Several times faster than `jnp.asarray` or `device_put` on each."""
    return arrays


def trace_only(function: Callable[..., R], *args: Any) -> R:
    """Call a function inside a compilation of your own, with no fallback to the host."""
    return _in_mode(False, function, args, {})


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a pure function of pytrees, or run it on the host if it cannot be traced.

    Arrays among the arguments are traced; all other leaves are constants. Where float64 is switched off, the
    function still computes in float64, and returns NumPy arrays, since JAX would round its own on next use.
    """
    untraceable: set[Hashable] = set()

    def traced(arrays: list[Array], skeleton: Hashable) -> R:
        return _in_mode(False, function, *combine(arrays, skeleton))

    traced.__name__ = function.__name__
    jit = functools.cache(lambda options: jax.jit(traced, static_argnums=1, compiler_options=dict(options)))

    def dispatch(arrays: list[Array], skeleton: Hashable, jitted: Callable[..., R]) -> R:
        if not (untraceable and skeleton in untraceable):
            try:
                return jitted(arrays, skeleton)
            except NEEDS_CONCRETE_VALUES:
                untraceable.add(skeleton)
        return _in_mode(True, function, *combine(_to_jax(arrays), skeleton))

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if _tracing.get():
            return function(*args, **kwargs)
        arrays, skeleton = partition((args, kwargs))
        if any(isinstance(array, jax.core.Tracer) for array in arrays):
            return dispatch(arrays, skeleton, jit(()))  # the caller's own transformation compiles it
        if jax.enable_x64.value:
            return dispatch(arrays, skeleton, jit(xla.options))
        with jax.enable_x64(True):
            return to_numpy(dispatch(arrays, skeleton, jit(xla.options)))

    return wrapper


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run a driver with JAX in float64, and hand back NumPy arrays."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return to_numpy(function(*args, **kwargs))

    return wrapper


def take(tree: Tree, index: Any) -> Tree:
    """Index every leaf along its first axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: list[Tree]) -> Tree:
    """Stack concrete pytrees along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`where`, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def scan(step: Callable[[Tree, Tree], tuple[Tree, Tree]], carry: Tree, inputs: Tree) -> tuple[Tree, Tree]:
    """`lax.scan`, or a Python loop on the host."""
    if not _on_host.get():
        return jax.lax.scan(step, carry, inputs)
    inputs, outputs = to_numpy(inputs), []
    for index in range(len(jax.tree.leaves(inputs)[0])):
        carry, output = step(carry, take(inputs, index))
        outputs.append(output)
    return carry, jax.tree.map(jnp.asarray, stack(outputs))


def each(function: Callable[..., Tree], *inputs: Tree, batch: int | None = None) -> Tree:
    """Map over the first axis: vectorised (`batch` items at a time, to bound memory), or a Python loop."""
    if _on_host.get() or batch == 1:
        return scan(lambda _, item: (None, function(*item)), None, inputs)[1]
    if batch is None or batch >= len(jax.tree.leaves(inputs)[0]):
        return jax.vmap(function)(*inputs)
    return jax.lax.map(lambda item: function(*item), inputs, batch_size=batch)


def while_loop(going: Callable[[R], Array], step: Callable[[R], R], state: R) -> R:
    """`lax.while_loop`, or a Python loop on the host."""
    if not _on_host.get():
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def cond(condition: Array, if_true: Callable[[], R], if_false: Callable[[], R]) -> R:
    """`lax.cond`, or a Python branch on the host."""
    if not _on_host.get():
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()
