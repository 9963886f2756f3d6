"""What a function takes from outside itself, as its bytecode tells."""

import dis
import itertools
import types
from collections.abc import Iterator
from typing import NamedTuple

GLOBAL_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
CLOSURE_LOADS = ("LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")


class Import(NamedTuple):
    """An import statement, as the arguments of `__import__`."""

    level: int
    names: tuple[str, ...]
    module: str


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def dotted_names(code: types.CodeType, loads: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Each variable that these instructions load, followed by the attributes that are then read from it."""
    steps, names = list(_instructions(code)), set()
    for place, step in enumerate(steps):
        if step.opname in loads:
            attributes = itertools.takewhile(lambda later: later.opname in _ATTRIBUTES, steps[place + 1 :])
            names.add(tuple(part.argval for part in (step, *attributes)))
    return sorted(names)


def imports(code: types.CodeType) -> list[Import]:
    steps = list(_instructions(code))
    places = [place for place, step in enumerate(steps) if step.opname == "IMPORT_NAME"]
    return [Import(*(step.argval for step in steps[place - 2 : place + 1])) for place in places]
