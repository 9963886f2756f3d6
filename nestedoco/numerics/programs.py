"""Split a traced function into its operations, which equal functions share, and its numbers.

JAX promises no stable form for a traced function. So the caller of this module does without it, should reading one
fail.
"""

import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nestedoco.support.types import Array, Tree

_ORDERS = 3  # custom derivative rules are compared this far, which is one order more than any method takes
_EXACT = 2**53  # a larger integer would not survive being packed among floats


class _Step(NamedTuple):
    """One operation. Its inputs and outputs are places in a table of values."""

    equation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["_Body", ...]


class _Body(NamedTuple):
    inputs: tuple[int, ...]
    steps: tuple[_Step, ...]
    outputs: tuple[int, ...]


def apply_equation(equation: Any, *values: Array) -> list[Array]:
    primitive = equation.primitive
    options = primitive.get_bind_params(equation.params)
    functions, options = options if isinstance(options, tuple) else ((), options)  # older JAX gives them apart
    with equation.ctx.manager:
        result = primitive.bind(*functions, *values, **options)
    return list(result) if primitive.multiple_results else [result]


def _scan(options: Any, values: list[Array], body: Callable[..., list[Array]]) -> list[Array]:
    fixed, carried = options["num_consts"], options["num_carry"]

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*values[:fixed], *carry, *row)
        return results[:carried], results[carried:]

    settings = {name: options[name] for name in ("length", "reverse", "unroll")}
    carry, rows = jax.lax.scan(step, values[fixed : fixed + carried], values[fixed + carried :], **settings)
    return [*carry, *rows]


def _while(options: Any, values: list[Array], going: Any, body: Any) -> list[Array]:
    first = options["cond_nconsts"]
    second = first + options["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: going(*values[:first], *carry)[0],
        lambda carry: body(*values[first:second], *carry),
        values[second:],
    )


def _switch(options: Any, values: list[Array], *branches: Any) -> list[Array]:
    return jax.lax.switch(values[0], branches, *values[1:])


_CONTROL_FLOW: dict[str, Callable[..., list[Array]]] = {"scan": _scan, "while": _while, "cond": _switch}


def _bodies(equation: Any) -> Sequence[Any]:
    """The bodies of a loop or a branch, whose numbers are the user's too."""
    options = equation.params
    match equation.primitive.name:
        case "scan" if {"num_consts", "num_carry"} <= options.keys():
            return [options["jaxpr"]]
        case "while" if {"cond_nconsts", "body_nconsts"} <= options.keys():
            return [options["cond_jaxpr"], options["body_jaxpr"]]
        case "cond" if options.keys() == {"branches"}:
            return options["branches"]
    return []


def _run(body: _Body, table: dict[int, Array], *arguments: Array) -> list[Array]:
    table = table | dict(zip(body.inputs, arguments, strict=True))
    for equation, inputs, outputs, bodies in body.steps:
        values = [table[place] for place in inputs]
        if bodies:
            parts = [lambda *given, part=part: _run(part, table, *given) for part in bodies]
            results = _CONTROL_FLOW[equation.primitive.name](equation.params, values, *parts)
        else:
            results = apply_equation(equation, *values)
        table.update(zip(outputs, results, strict=True))
    return [table[place] for place in body.outputs]


class _Reader:
    """Numbers the values of a traced function, and notes in `key` all that tells it from another.

    Args:
        lifting: Whether its numbers are taken out. Otherwise they are part of the key.
        orders: How far to follow custom derivative rules.
    """

    def __init__(self, lifting: bool, orders: int = _ORDERS) -> None:
        self.key: list[Hashable] = []
        self.lifted: dict[int, Array] = {}
        self.fixed: dict[int, Array] = {}
        self._lifting, self._orders, self._size = lifting, orders, 0

    def _place(self, variable: Any) -> int:
        self.key.append(variable.aval)
        self._size += 1
        return self._size

    def _constant(self, variable: Any, value: Array, lifting: bool) -> int:
        place, dtype = self._place(variable), variable.aval.dtype
        if isinstance(value, jax.core.Tracer):
            self.lifted[place] = value
        elif lifting and _is_number(value, dtype):
            self.lifted[place] = np.array(value, dtype)
        else:
            self.fixed[place] = value
            self.key.append(self._identify(value))
        return place

    def read(self, traced: Any) -> _Body:
        jaxpr = getattr(traced, "jaxpr", traced)
        places = {variable: self._place(variable) for variable in jaxpr.invars}
        if hasattr(traced, "consts"):
            pairs = zip(jaxpr.constvars, traced.consts, strict=True)
            places |= {variable: self._constant(variable, value, self._lifting) for variable, value in pairs}
        else:
            places |= {variable: self._place(variable) for variable in jaxpr.constvars}

        def find(atom: Any, lifting: bool = self._lifting) -> int:
            return self._constant(atom, atom.val, lifting) if hasattr(atom, "val") else places[atom]

        steps = []
        for equation in jaxpr.eqns:
            # An exponent stays, since x ** 2.0 compiles to a product only if it is known.
            is_power = equation.primitive.name == "pow"
            inputs = tuple(find(a, self._lifting and not (is_power and k)) for k, a in enumerate(equation.invars))
            inner = _bodies(equation)
            bodies = tuple(map(self.read, inner))
            places |= {variable: self._place(variable) for variable in equation.outvars}
            steps.append(_Step(equation, inputs, tuple(places[variable] for variable in equation.outvars), bodies))
            self.key.append((equation.primitive, inputs, equation.ctx, *self._options(equation, inner)))
        outputs = tuple(map(find, jaxpr.outvars))
        self.key.append(outputs)
        return _Body(tuple(places[variable] for variable in jaxpr.invars), tuple(steps), outputs)

    def _options(self, equation: Any, bodies: Sequence[Any]) -> Iterator[Hashable]:
        for name, option in sorted(equation.params.items()):
            if name == "jvp_jaxpr_fun":
                yield self._rule(equation)
            elif option is not bodies and not any(option is body for body in bodies):
                yield name, self._identify(option)

    def _rule(self, equation: Any) -> Hashable:
        """A custom derivative is Python code, so it is told by what it computes."""
        if not self._orders:
            return None
        forms = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
        real = [k for k, form in enumerate(forms) if k >= equation.params["num_consts"] and form.dtype.kind in "fc"]

        def derivative(values: list[Array], tangents: list[Array]) -> Tree:
            def of_real(*given: Array) -> list[Array]:
                return apply_equation(
                    equation, *(dict(enumerate(values)) | dict(zip(real, given, strict=True))).values()
                )

            return jax.jvp(of_real, [values[k] for k in real], tangents)

        return _key_of(jax.make_jaxpr(derivative)(forms, [forms[k] for k in real]), self._orders - 1)

    def _identify(self, value: Any) -> Hashable:
        if hasattr(value, "eqns"):
            return _key_of(value, self._orders)
        if isinstance(value, tuple | list):
            return tuple(map(self._identify, value))
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        if isinstance(value, float) or hasattr(type(value), "__array__"):  # JAX has array types of its own
            return np.shape(value), np.asarray(value).dtype, np.asarray(value).tobytes()
        return value if isinstance(value, Hashable) else object()


def _is_number(value: Array, dtype: Any) -> bool:
    kind = getattr(dtype, "kind", None)
    return kind in ("f", "b") or (kind in ("i", "u") and bool(np.all(np.abs(np.asarray(value, float)) < _EXACT)))


# JAX's own functions, such as `jnp.where`, are traced once, and so are read once.
_keys: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def _key_of(traced: Any, orders: int) -> Hashable:
    known = _keys.setdefault(traced, {})
    if orders not in known:
        reader = _Reader(False, orders)
        reader.read(traced)
        known[orders] = object() if reader.lifted else tuple(reader.key)
    return known[orders]


class Program:
    """The operations of a traced function: run(numbers, arguments) → its result. Equal ones are one object."""

    def __init__(self, run: Callable[[Sequence[Array], Sequence[Array]], Tree]) -> None:
        self.run = run


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def split(traced: Any, result: Any) -> tuple[Program, list[Array]]:
    """A program and its numbers, from the outcome of `jax.make_jaxpr` and the structure of the function's result."""
    reader = _Reader(True)
    body, fixed, lifted = reader.read(traced), reader.fixed, reader.lifted
    # Handing JAX an array takes longer than a small model runs, so the scalars of one type travel as one vector.
    scalars: dict[Any, list[int]] = {}
    for place, value in lifted.items():
        if isinstance(value, np.ndarray) and not value.ndim:
            scalars.setdefault(value.dtype, []).append(place)
    groups = tuple(map(tuple, scalars.values()))
    whole = tuple(sorted(lifted.keys() - {place for group in groups for place in group}))
    numbers = [lifted[place] for place in whole] + [np.array([lifted[place] for place in group]) for group in groups]

    @jax.jit  # so that it is traced, differentiated and vectorised once, however often it is called
    def snapshot(numbers: Sequence[Array], arguments: Sequence[Array]) -> Tree:
        table = fixed | dict(zip(whole, numbers, strict=False))
        for group, vector in zip(groups, numbers[len(whole) :], strict=True):
            table |= {place: jax.lax.index_in_dim(vector, k, keepdims=False) for k, place in enumerate(group)}
        return jax.tree.unflatten(result, _run(body, table, *arguments))

    key = tuple(reader.key), whole, groups, result
    if (program := _programs.get(key)) is None:
        program = Program(snapshot)
        jax.eval_shape(snapshot, numbers, [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in traced.in_avals])
        _programs[key] = program  # only once it is known to run
    return program, numbers
