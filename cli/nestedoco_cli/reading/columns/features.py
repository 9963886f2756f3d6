"""A column as features. No target is looked at here, so none leaks into a prediction."""

import logging
from collections import Counter
from collections.abc import Iterable

import attrs
import numpy as np

from nestedoco import InputError
from nestedoco.meta.tasks import LARGEST
from nestedoco_cli.reading import numerals
from nestedoco_cli.reading.columns import dates
from nestedoco_cli.reading.sheets import name_key
from nestedoco_cli.reading.tables import Table

MAX_LEVELS = 50  # of a text column; rarer ones share the column's base level

_log = logging.getLogger(__name__)


class AmbiguousDatesError(InputError):
    """Every date in a column can be read with the day first or with the month first."""


def words(table: Table, name: str) -> list[str]:
    """A text column, with "" for a missing cell. Among words, "none" and "-" are values."""
    cells = table.texts(name, allow_empty=True)
    gaps = {cell for cell in set(cells) if numerals.is_missing(cell) and cell.casefold() not in ("none", "-")}
    return ["" if cell in gaps else cell for cell in cells]


def note_look_alikes(table: Table, name: str, values: Iterable[str]) -> None:
    """They may be one value typed in two ways, or two codes, so they are neither merged nor passed over."""
    spellings: dict[str, str] = {}
    for value in values:
        if (first := spellings.setdefault(name_key(value).rstrip("."), value)) != value:
            _log.warning(
                f"{table.path}: {first!r:.60} and {value!r:.60} count as different values of the column {name!r}. "
                "If they are one, spell them alike"
            )
            return


def numbers(table: Table, name: str) -> np.ndarray:
    """A column of numbers, with NaN for a missing one."""
    values = table.numbers_or_nan(name)
    if (huge := np.flatnonzero(np.abs(values) > LARGEST)).size:
        raise InputError(
            f"{table.where(huge[0], name)} holds {values[huge[0]]:g}, whose square is too large to work with. "
            "If it stands for a missing value, empty the cell"
        )
    return values


def _dates(table: Table, name: str, preferred: str | None) -> tuple[np.ndarray, str | None] | None:
    """A column of dates as serials, and the order of day and month if it shows one. None for any other column."""
    cells = table.texts(name, allow_empty=True)
    given = [cell for cell in dict.fromkeys(cells) if not numerals.is_simple(cell) and not numerals.is_missing(cell)]
    readings = {order: {cell: dates.days(cell, order) for cell in given} for order in dates.ORDERS}
    written = [cell for cell in given if any(reading[cell] is not None for reading in readings.values())]
    if not written:
        return None
    serials = {cell: value for cell in set(cells) if (value := dates.serial(cell)) is not None}
    counts = Counter({cell: times for cell, times in Counter(cells).items() if not numerals.is_missing(cell)})
    if 2 * sum(counts[cell] for cell in (*written, *serials)) < counts.total():
        return None
    failures = {
        order: [cell for cell in counts if cell not in serials and reading.get(cell) is None]
        for order, reading in readings.items()
    }
    if not (orders := [order for order in dates.ORDERS if not failures[order]]):
        cell = min(failures.values(), key=len)[0]
        raise InputError(f"{table.where(cells.index(cell), name)} holds {cell!r:.60}, which is no date like the others")
    order: str | None = orders[0]
    if len(orders) > 1:
        doubtful = [cell for cell in written if readings["dmy"][cell] != readings["mdy"][cell]]
        if doubtful and not preferred and not all(map(dates.is_dotted, doubtful)):
            raise AmbiguousDatesError(
                f"{table.where(cells.index(doubtful[0]), name)} holds {doubtful[0]!r:.60}, which may have the day or "
                "the month first: give --dates dmy or --dates mdy"
            )
        order = preferred or (orders[0] if doubtful else None)
    values = readings[order or orders[0]] | serials
    return np.array([values.get(cell) for cell in cells], float), order


@attrs.frozen
class Quantity:
    """A column of numbers or dates.

    Attributes:
        filling: What stands in for a missing value.
        flagged: Whether a second feature says that it does.
        order: Of day and month, in dates that do not show it.
    """

    name: str
    filling: float
    flagged: bool
    order: str | None

    @property
    def feature_names(self) -> list[str]:
        return [self.name, f"{self.name} is missing"][: 1 + self.flagged]

    def encode(self, table: Table) -> np.ndarray:
        found = _dates(table, self.name, self.order)
        values = found[0] if found else numbers(table, self.name)
        if (gaps := np.isnan(values)).any():
            first = table.where(int(np.argmax(gaps)), self.name)
            _log.warning(f"{first} is missing ({gaps.sum()} in all); the column's median stands in")
        return np.column_stack([np.where(gaps, self.filling, values), gaps][: 1 + self.flagged])


@attrs.frozen
class Category:
    """A column of text, with a feature for each of its `levels`."""

    name: str
    levels: tuple[str, ...]

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels]

    def encode(self, table: Table) -> np.ndarray:
        cells = words(table, self.name)
        note_look_alikes(table, self.name, dict.fromkeys([*self.levels, *cells]))
        if others := [cell for cell in dict.fromkeys(cells) if cell not in self.levels]:
            _log.warning(
                f"{table.path}: {len(others)} rare or new values of the text column {self.name!r}, "
                f"such as {others[0]!r:.60}, are not told apart"
            )
        return np.array(cells, object)[:, None] == np.array(self.levels, object)


Feature = Quantity | Category


def describe(table: Table, name: str, rows: np.ndarray, order: str | None) -> Feature | None:
    """How to encode a column, going by these rows. None if it tells them nothing apart."""
    cells = np.array(words(table, name), object)[rows]
    if not any(cells):
        _log.warning(f"{table.path}: the column {name!r} is empty, and is left out")
        return None
    try:
        found = _dates(table, name, order)
        found = found or ((numbers(table, name), None) if table.is_numeric(name) else None)
    except AmbiguousDatesError as error:
        _log.warning(f"{error}. Without that, the column counts as text")
        found = None
    except InputError as error:
        raise InputError(f"{error}. To do without the column, pass it to --ignore") from None
    if found:
        values = found[0][rows]
        known = values[~np.isnan(values)]
        if known.size and (known.size < values.size or np.ptp(known)):
            return Quantity(name, float(np.median(known)), known.size < values.size, found[1])
        return None
    counts = Counter(cells)
    levels = [level for level, times in counts.most_common(MAX_LEVELS) if 1 < times < len(cells)]
    if not levels and len(counts) > 1:
        _log.warning(f"{table.path}: no value of the text column {name!r} repeats, so it is left out")
    return Category(name, tuple(levels)) if levels else None
