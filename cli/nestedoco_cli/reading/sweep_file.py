"""Read a sweep file."""

import functools
import inspect
import typing
from collections.abc import Callable, Collection
from pathlib import Path
from types import NoneType
from typing import Any

import attrs

import nestedoco as no
import nestedoco_control as nc
from nestedoco_cli.reading.documents import Section, read_toml
from nestedoco_cli.reading.problem_file import SimulatedStudy, read_simulated_study
from nestedoco_cli.reading.text import suggest
from nestedoco_control.experiments.scenarios import NOISES
from nestedoco_control.experiments.sweeps import MAX_CELL_TRIALS, method_classes, options_of
from nestedoco_control.experiments.systems.catalogue import CATALOGUE


@attrs.frozen(eq=False)
class SweepFile:
    """The arguments that a file gives `nestedoco_control.sweep`, and the files that they came from."""

    arguments: dict[str, Any]
    sources: tuple[Path, ...]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _blocks(file: Section, key: str) -> list[Section]:
    blocks = _listed(file.raw(key, []))
    if not all(isinstance(block, dict) for block in blocks):
        raise file.error(key, f"must be a section, headed [[{key}]]")
    return [Section(file.path, block, f"{key} {number}") for number, block in enumerate(blocks, 1)]


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _choice(section: Section, key: str, choices: Collection[str], kind: str) -> str:
    """The name that is meant, whatever its letter case and its separators."""
    word, known = section.text(key), {_plain(choice): choice for choice in choices}
    if _plain(word) not in known:
        raise section.error(key, f"{word!r:.60} is not known. {suggest(word, list(choices), kind)}")
    return known[_plain(word)]


def _values(section: Section, key: str) -> list[Any]:
    """The values to sweep for a key."""
    if not (values := _listed(section.raw(key))):
        raise section.error(key, "is an empty list, so there is nothing to sweep")
    return [value.strip() if isinstance(value, str) else value for value in values]


def _problem(block: Section, read_study: Callable[[Path], SimulatedStudy]) -> tuple[dict[str, Any], tuple[Path, ...]]:
    block.allow("system", "mismatch", "file", "name", *NOISES)
    if ("system" in block) == ("file" in block):
        raise block.error("needs", "either system or file")
    entry: dict[str, Any] = {key: _values(block, key) for key in ("mismatch", *NOISES) if key in block}
    for key in entry.keys() & NOISES:
        if not all(type(number) in (int, float) for level in entry[key] for number in _listed(level)):
            raise block.error(key, f"must hold only numbers, not {block.raw(key)!r:.60}")
    if "system" in block:
        system = _choice(block, "system", CATALOGUE, "systems")
        return {"name": block.text("name", system), "system": system, **entry}, ()
    if "mismatch" in block:
        raise block.error("mismatch", "is for a built-in system, not for a file")
    study = read_study(path := block.file("file"))
    if not study.is_disturbed and not entry:
        raise block.error(
            "file",
            f"names {path.name}, which has no [disturbance]. A sweep simulates its model, so there would be nothing "
            "to learn: add that section, or give process_noise or sensor_noise here",
        )
    return {"name": block.text("name", path.stem), **study.entry, **entry}, study.sources


def _classes_for(field: attrs.Attribute) -> dict[str, type]:
    """The public classes that an option takes, such as the learners. There are none for a number or a flag."""
    kinds = typing.get_args(field.type) or (field.type,)
    bases = tuple(kind for kind in kinds if inspect.isclass(kind) and kind.__module__.startswith("nestedoco"))
    public = {name: getattr(package, name) for package in (no, nc) for name in package.__all__}
    classes = {
        name: cls
        for name, cls in public.items()
        if inspect.isclass(cls) and issubclass(cls, bases) and attrs.has(cls) and not inspect.isabstract(cls)
    }
    return {**classes, "none": NoneType} if bases and NoneType in kinds else classes


def _object(block: Section, key: str, value: Any, classes: dict[str, type]) -> Any:
    """From its class's name, or from a table of that name and options."""
    table = Section(block.path, value if isinstance(value, dict) else {"name": value}, f"method.{key}")
    cls = classes[_choice(table, "name", classes, "choices")]
    options = {} if cls is NoneType else options_of(cls)
    table.allow("name", *options)
    try:
        return cls(**{option: table.raw(option) for option in options if option in table})
    except (TypeError, ValueError, OverflowError) as error:
        raise block.error(key, f"cannot be used: {error}") from None


def _method(block: Section) -> dict[str, Any]:
    classes = method_classes()
    if "name" not in block:  # it may be misspelt
        block.allow("name", *(option for cls in classes.values() for option in options_of(cls)))
    name = _choice(block, "name", classes, "methods")
    fields = options_of(classes[name])
    block.allow("name", *fields)
    entry: dict[str, Any] = {key: _values(block, key) for key in fields if key in block}
    for key in entry:
        if choices := _classes_for(fields[key]):
            entry[key] = [_object(block, key, value, choices) for value in entry[key]]
    return {"name": name, **entry}


def read_sweep(path: Path) -> SweepFile:
    file = read_toml(path)
    file.allow("trials", "seeds", "problem", "method")
    trials = file.whole("trials", None, least=1, most=MAX_CELL_TRIALS)
    seeds = file.raw("seeds") if isinstance(file.raw("seeds", 1), list) else file.whole("seeds", 1, least=1)
    methods, read_study = [_method(block) for block in _blocks(file, "method")], functools.cache(read_simulated_study)
    if not (problems := [_problem(block, read_study) for block in _blocks(file, "problem")]):
        raise no.InputError(f"{path}: the section [[problem]] is missing")
    arguments = {"problems": [entry for entry, _ in problems], "trials": trials, "seeds": seeds}
    sources = (path, *(source for _, sources in problems for source in sources))
    return SweepFile({**arguments, "methods": methods} if methods else arguments, sources)
