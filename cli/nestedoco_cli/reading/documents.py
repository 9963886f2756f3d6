"""TOML files, read through getters whose messages name the file, the section and the key."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from nestedoco.support.checks import InputError, real_array
from nestedoco_cli.reading.text import read_text, suggest

FORMAT = 1
MAX_TOML_BYTES = 20_000_000
REQUIRED: Any = object()

# Mistakes that the parser's own message does not explain.
_HINTS = {
    r"[“”‘’]": "Use straight quotes",
    r'"[^"]*\\': "Write a path with / or in 'single quotes'",
    r"=\s*[+-]?\d+,\d": "Write decimals with a point",
    r"[−–]": "Write a minus as -",
    r"[\s\[,=-]\.\d|\d\.(?!\d)": "A decimal point needs a digit on each side",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case",
    r"=\s*[^\W\d]": "Put text in quotes",
}


def read_toml(path: str | Path) -> "Section":
    """The top level of a TOML file."""
    text = read_text(path, limit=MAX_TOML_BYTES)
    # Text copied from a page is spaced with no-break spaces. Those in strings are the user's own.
    text = re.sub(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|\u00a0""", lambda match: match[1] or " ", text)
    try:
        values = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its brackets too deeply") from None
    except ValueError as error:
        raise _syntax_error(path, text, str(error)) from None
    top = Section(Path(path), values)
    if (version := top.whole("format", FORMAT, least=1)) > FORMAT:
        raise top.error("format", f"{version} is newer than this nestedoco reads (format {FORMAT}). Upgrade it")
    values.pop("format", None)
    return top


class Section:
    """One TOML table. A getter returns its `default`, unchecked, when the key is absent."""

    def __init__(self, path: Path, values: dict[str, Any], name: str = "") -> None:
        self.path, self._values, self._name = path, values, name

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def error(self, key: str, message: str) -> InputError:
        """An error that reads `room.toml: [model] A <message>`."""
        return InputError(f"{self._place(key)} {message}")

    def allow(self, *keys: str) -> None:
        """Refuse any other key, so that a misspelt one is not silently ignored."""
        for key in self._values:
            if key not in keys:
                raise self.error(key, f"is not a known key. {suggest(key, keys, 'keys')}")

    def section(self, key: str, required: bool = True) -> "Section":
        name = f"{self._name}.{key}" if self._name else key
        if required and key not in self:
            raise InputError(f"{self.path}: the section [{name}] is missing")
        values = self.raw(key, {})
        if not isinstance(values, dict):
            raise self._wrong(key, f"a section, headed [{name}]")
        return Section(self.path, values, name)

    def raw(self, key: str, default: Any = REQUIRED) -> Any:
        if key not in self and default is REQUIRED:
            raise self.error(key, "is missing")
        return self._values.get(key, default)

    def array(self, key: str, default: Any = REQUIRED, infinite: bool = False) -> np.ndarray:
        """A number or nested lists of them, as float64. So is the default, unless it is None."""
        value = self.raw(key, default)
        if key not in self:
            return value if default is None else np.array(value, dtype=np.float64)
        pending = [value]
        while pending:
            if isinstance(item := pending.pop(), list) and item:
                pending.extend(reversed(item))
            elif type(item) not in (int, float):
                raise self.error(key, f"must hold only numbers, not {_show(item)}")
        return real_array(value, self._place(key), infinite=infinite)

    def number(
        self, key: str, default: Any = REQUIRED, *, least: float | None = None, most: float | None = None
    ) -> float:
        value = self.raw(key, default)
        if key not in self:
            return value
        if type(value) not in (int, float):
            raise self._wrong(key, "a number")
        self._check_range(key, least, most)
        return float(self.array(key))

    def whole(self, key: str, default: Any = REQUIRED, *, least: int | None = None, most: int | None = None) -> int:
        value = self.raw(key, default)
        if key not in self:
            return value
        if not (type(value) is int or (type(value) is float and value.is_integer())):
            raise self._wrong(key, "a whole number")
        self._check_range(key, least, most)
        return int(value)

    def text(self, key: str, default: Any = REQUIRED) -> str:
        value = self.raw(key, default)
        if key not in self:
            return value
        if not _is_text(value):
            raise self._wrong(key, "some text in quotes")
        return value.strip()

    def texts(self, key: str, default: Any = REQUIRED) -> list[str]:
        """One string or a list of them, as a list."""
        value = self.raw(key, default)
        if key not in self:
            return value
        items = value if isinstance(value, list) else [value]
        if not items or not all(map(_is_text, items)):
            raise self._wrong(key, "some text in quotes, or a list of such")
        return [item.strip() for item in items]

    def flag(self, key: str, default: Any = REQUIRED) -> bool:
        value = self.raw(key, default)
        if key in self and not isinstance(value, bool):
            raise self._wrong(key, "true or false")
        return value

    def file(self, key: str, default: Any = REQUIRED) -> Path:
        """A path, taken from the TOML file's directory."""
        if key not in self:
            return self.raw(key, default)
        self.text(key)
        # In double quotes, TOML reads the \t of "data\trial.csv" as a tab.
        name = self.raw(key).translate({ord(c): "/" + e for c, e in zip("\b\t\n\f\r", "btnfr", strict=True)})
        return self.path.parent / os.path.expanduser(name.strip().replace("\\", "/"))

    def _place(self, key: str) -> str:
        return f"{self.path}: [{self._name}] {key}" if self._name else f"{self.path}: {key}"

    def _wrong(self, key: str, wanted: str) -> InputError:
        return self.error(key, f"must be {wanted}, not {_show(self.raw(key))}")

    def _check_range(self, key: str, least: float | None, most: float | None) -> None:
        if least is not None and self.raw(key) < least:
            raise self._wrong(key, f"at least {least}")
        if most is not None and self.raw(key) > most:
            raise self._wrong(key, f"at most {most}")


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _show(value: Any) -> str:
    if isinstance(value, str):
        return f"the text {value!r:.60}"
    return str(value).lower() if isinstance(value, bool) else f"{value!s:.60}"


def _syntax_error(path: str | Path, text: str, message: str) -> InputError:
    lines = text.rstrip().split("\n")
    # Before Python 3.14 the line is only in the message, and the end of the file has none.
    cause, _, place = message.partition(" (at ")
    found = re.search(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    code = line.partition("#")[0]
    hint = next((f". {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, code)), "")
    return InputError(f"{path}: line {number} is not valid TOML ({cause}): {line:.80}{hint}")
