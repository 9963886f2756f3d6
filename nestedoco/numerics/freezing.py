"""Copy a function together with all that it reads, so that it can be traced later with today's values.

`copy.deepcopy` stops at functions. This goes on through their globals, closures and defaults, and through the user's
objects and modules. What it cannot copy safely, such as a class with methods or an open file, is shared.

JAX remembers functions and NumPy arrays by identity, the latter with the precision in which it first met them. A copy
is new to it, and keeps our float64 away from the user's own arrays.
"""

import argparse
import contextlib
import copy
import enum
import functools
import inspect
import types
from typing import Any, TypeVar

import jax
import numpy as np

from nestedoco.support.libraries import is_library, library_name

T = TypeVar("T")

_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})
_ALWAYS_THERE = ("__dict__", "__weakref__")
_JITTED = type(jax.jit(lambda: None))


class _Globals(dict[str, Any]):
    """The globals that copied functions name. Any other, such as one that is defined later, is the module's."""

    def __init__(self, live: dict[str, Any]) -> None:
        super().__init__({name: live[name] for name in ("__name__", "__package__", "__builtins__") if name in live})
        self.live = live

    def __missing__(self, name: str) -> Any:
        return self.live[name]


class FrozenModule:
    """Likewise, the attributes of a user's module."""

    def __init__(self, live: Any) -> None:
        self.__wrapped__ = live

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "__wrapped__"), name)


def _names(code: types.CodeType) -> list[str]:
    """Every global and attribute that the code may read."""
    inner = (name for part in code.co_consts if isinstance(part, types.CodeType) for name in _names(part))
    return list(dict.fromkeys([*code.co_names, *inner]))


def _is_namespace(cls: type) -> bool:
    """Whether a user's class only holds values."""
    has_code = any(hasattr(member, "__get__") for name, member in vars(cls).items() if name not in _ALWAYS_THERE)
    return type(cls) is type and cls.__bases__ == (object,) and not has_code


def _is_class_value(instance: Any, name: str, member: Any) -> bool:
    """Whether the instance reads this value from its class. Its copy gets one of its own."""
    return (
        not (name.startswith("__") or hasattr(member, "__get__")) and inspect.getattr_static(instance, name) is member
    )


class _Copier:
    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}  # holding the original keeps its id from being reused

    def _keep(self, value: Any, twin: T) -> T:
        return self._copies.setdefault(id(value), (value, twin))[1]

    def __call__(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        return self._copies[id(value)][1] if id(value) in self._copies else self._keep(value, self._copy(value))

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, np.ndarray):
            return value if isinstance(value, np.memmap) else value.copy("K")
        if isinstance(value, jax.Array | enum.Enum | types.ModuleType | FrozenModule) or hasattr(kind, "__del__"):
            return value
        if kind in (tuple, set, frozenset):
            return kind(map(self, value))
        if isinstance(value, tuple):
            return kind._make(map(self, value)) if hasattr(kind, "_make") else value
        if isinstance(value, type):
            shared = is_library(value.__module__) or not _is_namespace(value)
            return value if shared else self._namespace(value)
        if kind is types.MethodType:
            return types.MethodType(self(value.__func__), self(value.__self__))
        if kind is functools.partial:
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if kind in (types.FunctionType, _JITTED):
            if library_name(value):
                return value
            return self(value.__wrapped__) if kind is _JITTED else self._function(value)
        holds_values = isinstance(value, dict | list | types.SimpleNamespace | argparse.Namespace)
        return self._object(value) if holds_values or callable(value) or not is_library(kind.__module__) else value

    def _namespace(self, cls: type) -> type:
        values = {name: self(member) for name, member in vars(cls).items() if name not in _ALWAYS_THERE}
        return type(cls.__name__, (cls,), values)

    def _object(self, value: Any) -> Any:
        try:
            twin = self._keep(value, copy.copy(value))
        except Exception:  # a lock, a handle, or whatever else refuses
            return value
        if twin is value:
            return value
        with contextlib.suppress(TypeError):  # it is read-only
            if isinstance(value, list):
                twin[:] = map(self, value)
            elif isinstance(value, dict):
                twin.clear()
                for key, item in value.items():
                    twin[self(key)] = self(item)
        own = getattr(value, "__dict__", None)
        state = {name: self(item) for name, item in (own or {}).items() if own is not value}
        for cls in type(value).__mro__:
            for name, member in vars(cls).items():
                if isinstance(member, types.MemberDescriptorType) and name not in _ALWAYS_THERE:
                    with contextlib.suppress(AttributeError):  # the slot is empty or read-only
                        member.__set__(twin, self(member.__get__(value)))
                elif not is_library(cls.__module__) and _is_class_value(value, name, member):
                    state[name] = self(member)
        if own is not None and vars(twin) is not own:
            vars(twin).update(state)
        return twin

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        code, live, cells = function.__code__, function.__globals__, function.__closure__ or ()
        names = [] if is_library(live.get("__name__")) else _names(code)
        scope = self._keep(live, _Globals(getattr(live, "live", live))) if names else live
        closure = tuple(self._keep(cell, types.CellType()) for cell in cells)
        twin = self._keep(function, types.FunctionType(code, scope, function.__name__, None, closure))
        twin.__qualname__, twin.__module__ = function.__qualname__, function.__module__
        twin.__defaults__, twin.__kwdefaults__ = self(function.__defaults__), self(function.__kwdefaults__)
        vars(twin).update(self(vars(function)))
        for cell, new in zip(cells, closure, strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                new.cell_contents = self._named(cell.cell_contents, names)
        scope.update({name: self._named(live[name], names) for name in names if name in live})
        return twin

    def _named(self, value: Any, names: list[str]) -> Any:
        """Of a user's module, the attributes with these names; any other value whole."""
        if not isinstance(value, types.ModuleType | FrozenModule) or is_library(value.__name__):
            return self(value)
        twin = self._copies.setdefault(-id(value), (value, FrozenModule(value)))[1]
        for name in vars(value).keys() & names:
            setattr(twin, name, self._named(vars(value)[name], [other for other in names if other != name]))
        return twin


def freeze(value: T) -> T:
    """A copy that no later change of a global, an attribute or an array reaches."""
    try:
        return _Copier()(value)
    except RecursionError:  # a chain of objects too long to follow
        return value
