"""Digests of functions and values: the same in every process, and different once anything that they use changes."""

import copyreg
import functools
import hashlib
import inspect
import os
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nestedoco.numerics.freezing import FrozenModule
from nestedoco.numerics.snapshots import Snapshot
from nestedoco.sets.cvx.cvxpy_set import CvxpySet
from nestedoco.support.checks import InputError
from nestedoco.support.libraries import is_library, is_own_import, library_name
from nestedoco.sweeps.bytecode import CLOSURE_LOADS, GLOBAL_LOADS, Import, dotted_names, imports

# Generated, filled in on first use, or different in each process.
_CLASS_NOISE = {"_abc_impl", "__hash__", "__repr__", "__annotate_func__", "__annotate__"}


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None


class Fingerprints:
    """Digests values, each only once.

    Attributes:
        own_modules: The user's modules whose code was met. A worker elsewhere cannot import them.
    """

    def __init__(self) -> None:
        self.own_modules: set[str] = set()
        self._file_digest = functools.cache(_file_digest)
        self._known: dict[int, tuple[Any, str]] = {}  # holding the value keeps its id from being reused

    def of(self, value: Any) -> str:
        if id(value) not in self._known:
            self._known[id(value)] = value, self._digest(value)
        return self._known[id(value)][1]

    def _digest(self, root: Any) -> str:
        digest, pending = hashlib.sha256(), [root]
        seen: dict[int, tuple[int, Any]] = {}
        modules: list[types.ModuleType] = []
        strict = True
        while pending or modules:
            if not pending:  # a module may hold much that is not used, so none of its members is refused
                pending, strict = [_members(modules.pop())], False
            value = pending.pop()
            if value is None or value is Ellipsis or type(value) in (bool, int, float, complex):
                data = ascii(value).encode()
            elif type(value) is str:  # it may name a data file. Code, as in `__file__`, is known by what it does
                data = ascii((value, None if value.endswith(".py") else self._file_digest(value))).encode()
            elif type(value) is bytes:
                data = value
            elif id(value) in seen:
                data = b"again %d" % seen[id(value)][0]
            else:
                if type(value) not in (tuple, frozenset):  # whether equal constants are shared is up to Python
                    seen[id(value)] = len(seen), value
                if isinstance(value, types.ModuleType) and self._is_own(value.__name__):
                    modules.append(value)
                try:
                    parts = self._parts(value)
                except Exception:
                    if strict:
                        raise
                    parts = []
                pending.extend(reversed(parts))
                data = b"%d parts" % len(parts)
            digest.update(f"{type(value).__name__} {len(data)} ".encode())
            digest.update(data)
        return digest.hexdigest()

    def _parts(self, value: Any) -> list[Any]:
        if type(value) in (list, tuple):
            return list(value)
        if type(value) in (dict, types.MappingProxyType):
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(map(self._digest, value))
        if isinstance(value, jax.Array):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            return [str(value.dtype), np.asarray(jax.random.key_data(value) if is_key else value)]
        if type(value) in (np.ndarray, np.memmap) or isinstance(value, np.generic):
            return [str(value.dtype), value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()]
        if isinstance(value, Path):
            return [str(value), self._file_digest(str(value))]
        if type(value) is CvxpySet:  # its other attributes are caches, and cvxpy's serial numbers
            return [value.shape, value._conic]
        if type(value) is Snapshot:  # its traces hold what it read but could not copy
            return [value.__wrapped__, [value.trace(form)[1] for form in value.forms]]
        if isinstance(value, types.CodeType):
            signature = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
            return [value.co_code, value.co_consts, value.co_names, value.co_exceptiontable, signature]
        if isinstance(value, types.ModuleType):
            source = getattr(value, "__file__", None) if self._is_own(value.__name__) else None
            return [value.__name__, source and self._file_digest(source)]
        if name := library_name(value):
            return [name]
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, functools.cached_property):
            return [value.func]
        wraps = (callable(value) or isinstance(value, classmethod)) and hasattr(value, "__wrapped__")
        if wraps and is_library(type(value).__module__):  # as `jax.jit` does; `custom_jvp` also holds its rule
            return [value.__wrapped__, *filter(callable, getattr(value, "__dict__", {}).values())]
        return _state(value)

    def _is_own(self, module: str) -> bool:
        if own := not is_library(module):
            self.own_modules.add(module)
        return own

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        code, scope = function.__code__, function.__globals__
        closure = [_contents(cell) for cell in function.__closure__ or ()]
        defaults = function.__defaults__, function.__kwdefaults__
        if not self._is_own(scope.get("__name__", "__main__")):
            return [scope["__name__"], code.co_qualname, defaults, closure]
        cells = dict(zip(code.co_freevars, closure, strict=True))
        used = [
            self._reached(variables.get(name), attributes)
            for variables, loads in ((scope, GLOBAL_LOADS), (cells, CLOSURE_LOADS))
            for name, *attributes in dotted_names(code, loads)
        ]
        return [code, defaults, vars(function), used, [self._imported(line, scope) for line in imports(code)]]

    def _reached(self, value: Any, attributes: list[str]) -> Any:
        """What a dotted name reads of a user's module. If that is a module itself, any of its members may be used."""
        for name in attributes:
            is_module = isinstance(value, types.ModuleType | FrozenModule)
            if not (is_module and self._is_own(value.__name__) and name in vars(value)):
                break
            value = vars(value)[name]
        return value

    def _imported(self, line: Import, scope: dict[str, Any]) -> types.ModuleType | None:
        """The user's module that an import inside a function gives, in the precision that a cell would give it."""
        try:
            with jax.enable_x64(True):
                is_own = line.level or is_own_import(line.module)
                return __import__(line.module, scope, None, line.names, line.level) if is_own else None
        except (Exception, SystemExit):  # the cell will say what is wrong, if it gets there
            return None

    def _class_parts(self, cls: type) -> list[Any]:
        self._is_own(cls.__module__)
        members = {
            name: member
            for name, member in vars(cls).items()
            if name not in _CLASS_NOISE
            and (inspect.isfunction(member) or not name.startswith("__"))
            and (isinstance(member, property) or not inspect.isdatadescriptor(member))
        }
        return [cls.__qualname__, cls.__bases__, members]


def _members(module: types.ModuleType) -> dict[str, Any]:
    return {name: member for name, member in sorted(vars(module).items()) if not name.startswith("__")}


def _file_digest(path: str) -> str | None:
    if not os.path.isfile(path):
        return None
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:  # a cell that needs it cannot read it either, and will say so
        return None


def _state(value: Any) -> list[Any]:
    """What `copy` would rebuild the value from."""
    reduce = copyreg.dispatch_table.get(type(value))
    try:
        state = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception as error:
        raise InputError(
            f"the sweep uses a {type(value).__name__}, and cannot tell whether that changes between runs ({error}). "
            "Create it inside the function, or pass its contents"
        ) from None
    return [state] if isinstance(state, str) else [list(p) if isinstance(p, Iterator) else p for p in state]
