"""A user's table: named columns, read as numbers or text, with messages that point at a cell."""

import logging
import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from nestedoco.support.checks import InputError
from nestedoco_cli.reading import numerals
from nestedoco_cli.reading.sheets import Row, Sheet, is_units, name_key, read_sheet
from nestedoco_cli.reading.text import suggest

_TOTAL = re.compile(
    r"((.+ |sub-?)?totals?|totale|totaal|sum|summe|somme|suma|gesamt|итого|合计|合計"
    r"|mean|average|avg)[:.]?",
    re.IGNORECASE,
)

_log = logging.getLogger(__name__)


def read_table(path: str | Path, needed: Sequence[str] = ()) -> "Table":
    """The table in a CSV or .xlsx file, which must have the `needed` columns and at least one row."""
    sheet = read_sheet(Path(path), needed)
    table = Table(Path(path), sheet)
    for name in needed:
        table.find(name)
    if not len(table):
        raise InputError(f"{sheet.source} has no data below the header in row {sheet.header.number}")
    return table


class Table:
    """Columns by name. Only the cells of a column that is asked for are checked.

    A `sifted` sheet's body holds nothing but data, in rows of the header's length.
    """

    def __init__(self, path: Path, sheet: Sheet, *, sifted: bool = False) -> None:
        self.path = path
        self._source, self._separator = sheet.source, sheet.separator
        self._positions = [i for i, name in enumerate(sheet.header.cells) if name]
        self.names = tuple(sheet.header.cells[i] for i in self._positions)
        self._rows = sheet.body if sifted else _without_totals(sheet.source, _data_rows(sheet, self._positions))
        for i, name in enumerate(sheet.header.cells):
            if not name and any(any(row.cells[i : i + 1]) for row in self._rows):
                _log.warning(f"{sheet.source}: column {i + 1} has no name and was left out")

    def __len__(self) -> int:
        return len(self._rows)

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.names)

    def find(self, name: str) -> str:
        """The header's spelling of `name`. Case, spaces and underscores matter only to break a tie."""
        found = [own for own in self.names if own == name.strip()]
        found = found or [own for own in self.names if name_key(own) == name_key(name)]
        if not found:
            raise InputError(f"{self._source} has no column {name!r}. {suggest(name, self.names, 'columns')}")
        if len(found) > 1:
            raise InputError(
                f"{self._source}: {len(found)} columns match {name!r} "
                f"({', '.join(map(repr, found))}). Give each its own name"
            )
        return found[0]

    def where(self, row_index: int, name: str) -> str:
        """The place of a cell, to begin a message with. `row_index` counts data rows from 0."""
        return f"{self._source}: row {self._rows[row_index].number}, column {self.find(name)!r}"

    def texts(self, name: str, *, allow_empty: bool = False) -> list[str]:
        position = self._positions[self.names.index(self.find(name))]
        cells = [row.cells[position] for row in self._rows]
        if numerals.UNCALCULATED in cells:
            raise InputError(
                f"{self.where(cells.index(numerals.UNCALCULATED), name)} is a formula whose result was not saved. "
                "Open the workbook in a spreadsheet program, and save it again"
            )
        if not allow_empty and "" in cells:
            raise InputError(f"{self.where(cells.index(''), name)} is empty")
        return cells

    def is_numeric(self, name: str) -> bool:
        """Whether the column is meant as numbers: at least half of the values that it has are."""
        counts = Counter(self.texts(name, allow_empty=True))
        if all(map(numerals.is_simple, counts)):
            return True
        given = {cell: n for cell, n in counts.items() if not numerals.is_missing(cell)}
        return 2 * sum(n for cell, n in given.items() if numerals.is_quantity(cell)) >= sum(given.values())

    def numbers(self, name: str) -> np.ndarray:
        """The column as finite float64 numbers, shape (rows,)."""
        return self._parsed(name, self.texts(name))

    def numbers_or_nan(self, name: str) -> np.ndarray:
        """As `numbers`, but with NaN for a cell that says that it is missing. Any other word is refused."""
        cells = self.texts(name, allow_empty=True)
        gaps = set(filter(numerals.is_missing, set(cells)))
        values = self._parsed(name, ["0" if cell in gaps else cell for cell in cells])
        return np.where([cell in gaps for cell in cells], np.nan, values)

    def samples(self, name: str) -> np.ndarray:
        """As `numbers`, but with NaN for an empty cell, and for a word among numbers."""
        cells = self.texts(name, allow_empty=True)
        words = {cell for cell in set(cells) if not numerals.is_finite(cell)}
        lost = np.array([cell in words for cell in cells])
        if lost.all() and not all(map(numerals.is_missing, words)):
            return self._parsed(name, [cell if not numerals.is_missing(cell) else "0" for cell in cells])
        return np.where(lost, np.nan, self._parsed(name, ["0" if cell in words else cell for cell in cells]))

    def _parsed(self, name: str, cells: list[str]) -> np.ndarray:
        distinct = list(dict.fromkeys(cells))
        if all(map(numerals.is_simple, distinct)) and any(map(numerals.mark_shown, distinct)):
            return np.array(cells, dtype=np.float64)

        def refuse(cell: str, cause: str) -> InputError:
            return InputError(f"{self.where(cells.index(cell), name)} holds {cell!r:.60}, {cause}")

        readings = {mark: [numerals.parse(cell, mark) for cell in distinct] for mark in numerals.MARKS}
        for cell, point, comma in zip(distinct, *readings.values(), strict=True):
            value = comma if point is None else point
            if value is None or not math.isfinite(value):
                units = cell == cells[0] and not any(map(numerals.is_number, self._rows[0].cells))
                raise refuse(cell, "which is not a finite number" + ". If the row holds units, delete it" * units)
        marks = [mark for mark, values in readings.items() if None not in values]
        if not marks:
            first, second = (distinct[i] for i in sorted(values.index(None) for values in readings.values()))
            raise refuse(second, f"but {first!r} above it has the other decimal mark. Use one throughout")
        mark = marks[0]
        if len(marks) == 2 and readings["."] != readings[","]:
            doubtful = next(filter(numerals.is_ambiguous, distinct))
            if not (mark := self._decimal_mark("," if "," in doubtful else ".")):
                whole = re.sub(r"[.,]", "", doubtful)
                raise refuse(doubtful, f"which is ambiguous: write {whole}, or {doubtful}0 for a decimal")
        values = dict(zip(distinct, readings[mark], strict=True))
        return np.array([values[cell] for cell in cells], dtype=np.float64)

    def matrix(self, names: Sequence[str]) -> np.ndarray:
        """Several columns of numbers, shape (rows, len(names))."""
        return np.column_stack([np.empty((len(self), 0)), *map(self.numbers, names)])

    def _decimal_mark(self, written: str) -> str:
        """The mark for a column that shows none, as in 1,234. Empty if the file does not tell."""
        # Spreadsheets separate by semicolons where the comma is decimal. Elsewhere a point is the norm.
        usual = "," if self._separator == ";" else "."
        # A workbook's stored numbers all come with a point, whatever its locale. Only text has a comma.
        shown = self._marks_shown if self._separator else self._marks_shown - {"."}
        marks = shown | ({usual} & {written})
        return next(iter(marks)) if len(marks) == 1 else ""

    @cached_property
    def _marks_shown(self) -> set[str]:
        cells = {cell for row in self._rows for cell in row.cells}
        return set(filter(None, map(numerals.mark_shown, cells)))


def _data_rows(sheet: Sheet, positions: list[int]) -> list[Row]:
    """The rows of the body less blanks, comments, units and repeated headers, checked for length."""
    source, header, width = sheet.source, sheet.header.cells, positions[-1] + 1
    rows: list[Row] = []
    blank, repeats = None, []
    for row in sheet.body:
        number, cells = row
        if not any(cells):
            blank = blank or number
        elif _repeats(cells, header[:width]):
            repeats.append(number)
        elif not _is_comment(cells, len(header)):
            if blank and len(positions) == 1:
                raise InputError(
                    f"{source}: row {blank}, column {header[width - 1]!r} is empty. "
                    "Fill in the value, or delete the row if none is missing"
                )
            if len(cells) != len(header) and (len(cells) < width or any(cells[width:])):
                cause = (
                    f"it ends before column {next(filter(None, header[len(cells) :]))!r}"
                    if len(cells) < width
                    else f"it goes on after column {header[width - 1]!r}. Quote cells that hold the separator"
                )
                raise InputError(f"{source}: row {number} does not have the header's {width} cells: {cause}")
            rows.append(row)
    if repeats:
        _log.warning(f"{source}: the header is repeated, first in row {repeats[0]}; the repeats were left out")
    if len(rows) > 1 and is_units(rows[0].cells) and _heads_numbers(*rows[:2]):
        _log.warning(f"{source}: row {rows.pop(0).number} holds units and was left out")
    marked = [row for row in rows if row.cells[0].startswith("#") and numerals.is_number(row.cells[0][1:])]
    if marked and 2 * sum(numerals.is_number(row.cells[0]) for row in rows) >= len(rows):
        raise InputError(f"{source}: row {marked[0].number} may be commented out. Delete it, or its #")
    return rows


def _heads_numbers(upper: Row, lower: Row) -> bool:
    pairs = zip(upper.cells, lower.cells, strict=False)
    return any(not numerals.is_missing(above) and numerals.is_number(below) for above, below in pairs)


def _repeats(cells: list[str], header: list[str]) -> bool:
    return len(cells) >= len(header) and all(
        cell.casefold() == name.casefold() for cell, name in zip(cells, header, strict=False)
    )


def _is_comment(cells: list[str], width: int) -> bool:
    """Whether a row is a remark, unlike one for the task #1 or one that begins with #N/A."""
    first = cells[0]
    return (
        first.startswith(("#", "```"))
        and (first == "#" or not numerals.is_missing(first))
        and not any(map(numerals.is_number, cells[1:]))
        and (first.startswith("# ") or len(cells) != width or not any(cells[1:]))
    )


def _without_totals(source: str, rows: list[Row]) -> list[Row]:
    """Drop the totals below a table and refuse those within it, but keep a category called Total."""
    labels = [next(filter(None, row.cells)) for row in rows]
    counts = Counter(labels)
    totals = set(filter(_TOTAL.fullmatch, counts))
    end = len(rows)
    while end > 1 and labels[end - 1] in totals and counts[labels[end - 1]] == 1:
        end -= 1
        _log.warning(f"{source}: row {rows[end].number} ({labels[end]!r}) is a summary and was left out")
    start = 0
    for i, row in enumerate(rows[:end]):
        if labels[i] in totals:
            column = row.cells.index(labels[i])
            if numerals.is_number(rows[0].cells[column]) or _adds_up(rows[start:i], row):
                raise InputError(f"{source}: row {row.number} ({labels[i]!r}) is a total. Delete it")
            start = i + 1
    # Without a label the match may be chance, so the row stays.
    if end > 3 and _adds_up(rows[: end - 1], rows[end - 1]):
        _log.warning(f"{source}: row {rows[end - 1].number} is the sum of those above. If a total, delete it")
    return rows[:end]


def _adds_up(rows: list[Row], total: Row) -> bool:
    """Whether each number in `total` is the sum of its column in `rows`, and not trivially so."""
    shown = set(map(numerals.mark_shown, total.cells))
    for mark in [mark for mark in numerals.MARKS if mark in shown] or numerals.MARKS:
        summed = False
        for i, cell in enumerate(total.cells):
            if (value := numerals.parse(cell, mark)) is not None:
                counts = Counter(row.cells[i] for row in rows if i < len(row.cells))
                terms = [(term, n) for text, n in counts.items() if (term := numerals.parse(text, mark))]
                if not math.isclose(sum(term * n for term, n in terms), value, rel_tol=1e-4):
                    break
                summed |= len(terms) > 1
        else:
            if summed:
                return True
    return False
