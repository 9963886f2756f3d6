"""Every public name is documented, and so is each of its arguments."""

import inspect
import re

import attrs
import pytest

from support.interface import PUBLIC


def arguments(value):
    if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return set()
    names = set(inspect.signature(value).parameters) - {"self"}
    if attrs.has(value) and "Attributes:" in value.__doc__:  # a result, whose private fields only the library fills
        names -= {field.alias for field in attrs.fields(value) if field.name.startswith("_")}
    return names


def undocumented(value):
    return arguments(value) - set(re.findall(r"^    \**(\w+):", inspect.cleandoc(value.__doc__), re.MULTILINE))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_its_arguments(name):
    assert PUBLIC[name].__doc__
    assert not undocumented(PUBLIC[name])


def test_a_method_that_lists_its_arguments_lists_them_all():
    classes = [value for value in PUBLIC.values() if inspect.isclass(value)]
    methods = [method for cls in classes for _, method in inspect.getmembers(cls, inspect.isroutine)]
    listing = [method for method in methods if "Args:" in (method.__doc__ or "")]
    assert listing
    assert [method.__qualname__ for method in listing if undocumented(method)] == []
