"""Digests of functions and values: the same in every process, and different once anything that they use changes."""

import copyreg
import dis
import functools
import hashlib
import inspect
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nestedoco.numerics.snapshots import Snapshot
from nestedoco.sets.cvx.cvxpy_set import CvxpySet
from nestedoco.support.checks import InputError
from nestedoco.support.libraries import is_library, library_name

# Generated, filled in on first use, or different in each process.
_CLASS_NOISE = {"_abc_impl", "__hash__", "__repr__", "__annotate_func__", "__annotate__"}


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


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
        self._known: dict[int, tuple[Any, str]] = {}  # holding the value keeps its id from being reused

    def of(self, value: Any) -> str:
        if id(value) not in self._known:
            self._known[id(value)] = value, self._digest(value)
        return self._known[id(value)][1]

    def _digest(self, root: Any) -> str:
        digest, pending = hashlib.sha256(), [root]
        seen: dict[int, tuple[int, Any]] = {}
        while pending:
            value = pending.pop()
            if value is None or value is Ellipsis or type(value) in (bool, int, float, complex, str):
                data = ascii(value).encode()
            elif type(value) is bytes:
                data = value
            elif id(value) in seen:
                data = b"again %d" % seen[id(value)][0]
            else:
                if type(value) not in (tuple, frozenset):  # whether equal constants are shared is up to Python
                    seen[id(value)] = len(seen), value
                parts = self._parts(value)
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
            return [str(value), _file_digest(value)]
        if type(value) is CvxpySet:  # its other attributes are caches, and cvxpy's serial numbers
            return [value.shape, value._conic]
        if type(value) is Snapshot:
            return [value.__wrapped__]
        if isinstance(value, types.CodeType):
            signature = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
            return [value.co_code, value.co_consts, value.co_names, value.co_exceptiontable, signature]
        if isinstance(value, types.ModuleType):
            source = getattr(value, "__file__", None) if self._is_own(value.__name__) else None
            return [value.__name__, source and _file_digest(Path(source))]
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
        if wraps and is_library(type(value).__module__):  # as `jax.jit` does
            return [value.__wrapped__]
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
        loads = [step for step in _instructions(code) if step.opname.startswith("LOAD") and step.opcode in dis.hasname]
        read = {step.argval for step in loads if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        used = [*closure, *(scope.get(name) for name in sorted(read))]
        names = sorted({step.argval for step in loads})
        return [code, defaults, [self._used_part(value, names) for value in used]]

    def _used_part(self, value: Any, names: list[str]) -> Any:
        """Of a user's module, the attributes with these names; any other value whole."""
        if not isinstance(value, types.ModuleType) or not self._is_own(value.__name__):
            return value
        present = [name for name in names if name in vars(value)]
        return {name: self._used_part(vars(value)[name], [n for n in names if n != name]) for name in present}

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


def _file_digest(path: Path) -> str | None:
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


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
