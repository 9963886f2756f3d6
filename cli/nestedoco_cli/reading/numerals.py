"""Numbers as people write them, with either decimal mark."""

import math
import re

MARKS = ".,"
UNCALCULATED = "#UNCALCULATED!"  # Stands for a formula with no stored result. Like #REF!, it counts as missing.

# Not NFKC, which would turn 10² into 102.
_PLAIN = str.maketrans(
    {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
    | dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f'\u2019", " ")
)
_GRAMMAR = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{group}]\d\d)*(?:[{group}]\d{{3}})+|(?: \d{{3}})+))"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_SIMPLE = re.compile(r"[+-]?[0-9]+(?:\.[0-9]*)?(?:[eE][+-]?[0-9]{1,2})?")
_NEGATIVE = re.compile(r"\(([\d., ]+)\)|([\d., ]+)-|- ([\d., ]+)")
_MISSING = re.compile(r"|-+|—|\?+|\.|#+|#n/a|#\S+[!?]|n/?a|n\.a\.|null|none|missing|[+-]?(nan|inf|infinity|∞)")
_QUANTITY = re.compile(r"[-+<>~]?[$€£¥]? ?-?\d[\d., ]*(?:[%$€£¥]|°\w?| [^\W\d]\S{0,4})?")
_DATE = re.compile(r"\d{1,4}\. ?\d\d?\. ?\d{1,4}\.?")


def parse(cell: str, mark: str) -> float | None:
    """The value of `cell` if `mark` is the decimal mark, or None if it is then no number."""
    cell = cell.translate(_PLAIN).strip()
    if negative := _NEGATIVE.fullmatch(cell):
        cell = "-" + "".join(negative.groups("")).strip()
    if not _GRAMMAR[mark].fullmatch(cell):
        return None
    return float(cell.replace(" ", "").replace(MARKS.replace(mark, ""), "").replace(",", "."))


def is_simple(cell: str) -> bool:
    """Whether `cell` is a finite number as programs write them. Most are, and this is quick to tell."""
    return len(cell) < 100 and bool(_SIMPLE.fullmatch(cell))


def is_number(cell: str) -> bool:
    return is_simple(cell) or any(parse(cell, mark) is not None for mark in MARKS)


def is_finite(cell: str) -> bool:
    values = (parse(cell, mark) for mark in MARKS)
    return is_simple(cell) or any(value is not None and math.isfinite(value) for value in values)


def is_ambiguous(cell: str) -> bool:
    """Whether `cell` is a different number with each mark, like 1,234."""
    return len({parse(cell, mark) for mark in MARKS} - {None}) == 2


def is_missing(cell: str) -> bool:
    """Whether `cell` is empty, or is what people and programs write where a number is lacking."""
    return bool(_MISSING.fullmatch(cell.translate(_PLAIN).casefold()))


def is_quantity(cell: str) -> bool:
    """Whether `cell` is meant as a number, if perhaps with a unit."""
    return is_number(cell) or bool(_QUANTITY.fullmatch(cell.translate(_PLAIN)) and not _DATE.fullmatch(cell))


def mark_shown(cell: str) -> str | None:
    """The only decimal mark with which `cell` is a number, if there is one."""
    marks = [mark for mark in MARKS if parse(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None
