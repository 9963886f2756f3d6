"""Functions that a file names as "module:function"."""

import contextlib
import functools
import importlib
import sys
import traceback
import types
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from nestedoco import InputError
from nestedoco_cli.reading.documents import Section
from nestedoco_cli.reading.text import read_bytes, suggest


@contextlib.contextmanager
def _importing_from(directory: Path) -> Iterator[None]:
    sys.path.insert(0, entry := str(directory.resolve()))
    try:
        yield
    finally:
        sys.path.remove(entry)


def _run(path: Path) -> types.ModuleType:
    """A file as a module of its own. An import would confuse it with any other file of its name."""
    module = types.ModuleType(f"{path.stem}_{uuid.uuid4().hex}")
    module.__file__, sys.modules[module.__name__] = str(path), module  # dataclasses look their module up
    try:
        exec(compile(read_bytes(path), path, "exec"), vars(module))
    finally:
        del sys.modules[module.__name__]
    return module


class UserCode:
    """Finds modules beside a file, or else among the installed packages, and runs each once."""

    def __init__(self) -> None:
        self.files: dict[Path, types.ModuleType] = {}

    def function(self, section: Section, key: str) -> Callable[..., Any]:
        name, _, attribute = (part.strip() for part in section.text(key).rpartition(":"))
        if not name or not attribute:
            raise section.error(key, f'must be written as "module:function", not {section.text(key)!r:.60}')
        module = self._module(section, key, name)
        try:
            function = functools.reduce(getattr, attribute.split("."), module)
        except AttributeError:
            known = [own for own, value in vars(module).items() if callable(value) and not own.startswith("_")]
            raise section.error(
                key, f"names {attribute}, which {name} lacks. {suggest(attribute, known, 'functions')}"
            ) from None
        if not callable(function):
            raise section.error(key, f"names {attribute}, which is not a function")
        return function

    def _module(self, section: Section, key: str, name: str) -> types.ModuleType:
        directory = section.path.parent
        path = directory / (name if name.endswith(".py") else f"{name}.py")
        try:
            with _importing_from(directory):
                if not path.is_file():
                    return importlib.import_module(name)
                if path not in self.files:
                    self.files[path] = _run(path)
                return self.files[path]
        except (Exception, SystemExit) as error:
            if isinstance(error, ModuleNotFoundError) and not path.is_file() and name.startswith(error.name or ""):
                raise section.error(key, f"names {name}, but there is no {path} and no such package") from None
            raise section.error(key, f"names {name}, which fails to load: {self.explain(error, path)}") from None

    def explain(self, error: BaseException, *others: Path) -> str:
        """An error in one line, with the place in the user's own files."""
        own = {str(path) for path in (*self.files, *others)}
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in own]
        place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}{place}"

    @contextlib.contextmanager
    def first_call(self) -> Iterator[None]:
        """Report whatever the user's functions raise as bad input."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"a function that it names fails: {self.explain(error)}") from None
