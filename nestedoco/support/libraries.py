"""Tell a library's code, which its name identifies, from code that the user edits."""

import functools
import sys
from pathlib import Path
from typing import Any

OUR_PACKAGES = ("nestedoco", "nestedoco_control", "nestedoco_cli")


@functools.lru_cache(maxsize=4096)
def _is_in_site(file: str) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)


def is_library(module: str | None) -> bool:
    package = (module or "__main__").partition(".")[0]
    if package in sys.stdlib_module_names or package in OUR_PACKAGES:
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or getattr(sys.modules.get(module or ""), "__file__", "")
    return package != "__main__" and _is_in_site(file or "")


def library_name(value: Any) -> str | None:
    """The name under which a library offers this function or class."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str) and is_library(module)):
        return None
    importable = isinstance(value, type) or getattr(sys.modules.get(module), name, None) is value
    return f"{module}.{name}" if importable else None
