"""Straight-line C on doubles, built one operation at a time."""

import functools
import re
import textwrap
from collections.abc import Iterable, Sequence

from nestedoco_control.export import literals

Entry = float | str  # a number that is known at export, or the name of one in C

_LONGEST = 20_000  # statements: loops are unrolled, and a target's memory is small
_NAME = re.compile(r"\bv\d+\b")
_VARIABLE = re.compile(r"\b[a-z]")  # any name, an argument's included
_UNKNOWN = "?"


class UntranslatableError(Exception):
    """Its message says what the function does that C cannot follow."""


def _spelled(entry: Entry) -> str:
    text = entry if isinstance(entry, str) else literals.number(entry)
    return f"({text})" if text.startswith("-") else text


class Listing:
    """The body of a function. Equal expressions are computed once, and those that no result needs are left out."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}

    def _named(self, expression: str) -> str:
        if len(self._names) > _LONGEST:
            raise UntranslatableError(f"takes more than {_LONGEST} operations")
        return self._names.setdefault(expression, f"v{len(self._names)}")

    def compute(self, form: str, *operands: Entry) -> str:
        return self._named(form.format(*map(_spelled, operands)))

    def array(self, entries: Iterable[Entry]) -> str:
        return self._named(f"{{{', '.join(map(_spelled, entries))}}}")

    def unknown(self, operation: str) -> str:
        """The result of an operation that C lacks. That matters only if it is needed."""
        return self._named(_UNKNOWN + operation)

    def product(self, a: Entry, b: Entry) -> Entry:
        return 0.0 if 0 in (a, b) else a if b == 1 else b if a == 1 else self.compute("{} * {}", a, b)

    def sum(self, *terms: Entry) -> Entry:
        return functools.reduce(functools.partial(self.compute, "{} + {}"), [t for t in terms if t != 0] or [0.0])

    def choice(self, index: Entry, *cases: Entry) -> Entry:
        chosen = cases[0]
        for k, case in enumerate(cases[1:], 1):
            chosen = case if case == chosen else self.compute(f"{{}} >= {k} ? {{}} : {{}}", index, case, chosen)
        return chosen

    def solve(self, rows: list[list[Entry]]) -> list[Entry]:
        """Gauss-Jordan elimination with partial pivoting, on the rows of a matrix followed by the right-hand side."""
        for k in range(len(rows)):
            for i in (i for i in range(k + 1, len(rows)) if rows[i][k] != 0):
                swap = self.compute("fabs({}) > fabs({})", rows[i][k], rows[k][k])
                pairs = list(zip(rows[k], rows[i], strict=True))
                rows[k] = [self.choice(swap, a, b) for a, b in pairs]
                rows[i] = [self.choice(swap, b, a) for a, b in pairs]
            scale = self.compute("1 / {}", rows[k][k])
            pivot = rows[k] = [self.product(scale, entry) for entry in rows[k]]
            for i in (i for i in range(len(rows)) if i != k and rows[i][k] != 0):
                factor = self.compute("-{}", rows[i][k])
                rows[i] = [self.sum(a, self.product(factor, b)) for a, b in zip(rows[i], pivot, strict=True)]
        return [row[-1] for row in rows]

    def body(self, results: Sequence[Entry]) -> str:
        """The statements that write these to `result`."""
        lines = [f"result[{k}] = {_spelled(entry)};" for k, entry in enumerate(results)][::-1]
        needed = set(_NAME.findall(" ".join(lines)))
        for expression, name in reversed(self._names.items()):
            if name not in needed:
                continue
            if expression.startswith(_UNKNOWN):
                raise UntranslatableError(f"uses the operation {expression.removeprefix(_UNKNOWN)}")
            needed.update(_NAME.findall(expression))
            is_array = expression.startswith("{")
            storage = "static " * (is_array and not _VARIABLE.search(expression))
            lines.append(f"{storage}const double {name}{'[]' * is_array} = {expression};")
        wrapper = textwrap.TextWrapper(literals.WIDTH, " " * 4, " " * 8, break_on_hyphens=False)
        return "\n".join(map(wrapper.fill, reversed(lines)))
