"""The channels of a log that is a table, as people, oscilloscopes, LabVIEW and TwinCAT Scope write it."""

import contextlib
import datetime
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nestedoco import InputError
from nestedoco_cli.reading import numerals
from nestedoco_cli.reading.sheets import Row, Sheet, is_units, name_key, read_sheet
from nestedoco_cli.reading.tables import Table
from nestedoco_cli.reading.text import suggest
from nestedoco_cli.reading.units import seconds, split_label

STEPS = "steps"  # the unit of a counter

_TIME = re.compile(r"(elapsed|rel|relative|date)?time(stamp)?|t|tout|elapsed|xvalue|x-axis|seconds?|zeit|temps|tiempo")
_COUNTER = re.compile(r"steps?|samples?|index|k|n|cycle")
_UNITS = re.compile(r"yunitlabel|(vertical)?units?")
_PERIOD = re.compile(r"deltax|sample(time|interval|period)")
_CLOCK_TIME = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_DAY = 86400.0


class Clock(NamedTuple):
    name: str
    times: np.ndarray
    unit: str  # empty if the log does not say


class Channel(NamedTuple):
    values: np.ndarray  # NaN where a sample is lost
    unit: str
    clocks: tuple[Clock, ...]  # that may be its own, the likeliest first


def short_name(name: str, names: Sequence[str]) -> str:
    """A lone u1, x1 or y1 may go without its number."""
    return name[0] if name in ("u1", "x1", "y1") and f"{name[0]}2" not in names else name


def time_unit(label: str) -> str | None:
    """None unless the label names a time; and then its unit, as in "time [ms]" or "time_ms", if it has one."""
    name, unit = split_label(label.lstrip("# "))
    if name != "T" and _TIME.fullmatch(name_key(name)):  # T is a temperature
        return unit or "s" * name_key(name).startswith("second")
    parts = re.fullmatch(r"(.+?)(?:[ _]in)?[ _/]+(\w+)", name)
    return parts[2] if parts and seconds(parts[2]) and time_unit(parts[1]) is not None else None


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if 0 <= column < len(row.cells) else ""


def _is_word(cell: str) -> bool:
    return not numerals.is_number(cell) and not numerals.is_missing(cell)


def _number(cell: str) -> float | None:
    return numerals.parse(cell, ".") or numerals.parse(cell, ",")


def _column(sheet: Sheet, *spellings: str) -> int:
    """Where a name is: as it is spelled, or else loosely, or else before a unit in brackets."""
    header = sheet.header.cells
    for name in spellings:
        for key in str.strip, name_key, lambda cell: name_key(split_label(cell)[0]):
            wanted = name.strip() if key is str.strip else name_key(name)
            if len(found := [k for k, cell in enumerate(header) if key(cell) == wanted]) > 1:
                raise InputError(f"{sheet.source}: {len(found)} columns match {name!r}. Give each its own name")
            if found:
                return found[0]
    names = list(filter(None, header))
    raise InputError(f"{sheet.source} has no column {spellings[0]!r}. {suggest(spellings[0], names, 'columns')}")


def _split_body(sheet: Sheet, columns: Sequence[int]) -> tuple[list[Row], list[Row]]:
    """The rows that describe the channels, and those that hold samples."""
    rows = [row for row in sheet.body if any(row.cells) and not row.cells[0].startswith("# ")]
    sample, width = rows[len(rows) // 2 :][:50], len(sheet.header.cells)
    numeric = [k for k in range(width) if 2 * sum(numerals.is_number(_cell(row, k)) for row in sample) > len(sample)]

    def is_sample(row: Row) -> bool:
        cells = [_cell(row, k) for k in sorted({*numeric, *columns})]
        # A label comes before its value, as in "SampleTime[ms] 20", whereas "Overload" takes one sample's place.
        return not _is_word(cells[0]) or (
            cells[0] == _cell(row, min(columns)) and sum(map(_is_word, cells)) == 1 < sum(map(bool, cells))
        )

    first = next((k for k, row in enumerate(rows) if is_sample(row) and not is_units(row.cells)), len(rows))
    return rows[:first], list(filter(is_sample, rows[first:]))


def _mended(sheet: Sheet, rows: list[Row], columns: Sequence[int]) -> list[Row]:
    """Rows of the header's length. One whose cells cannot be placed is lost, and so is a last number that was cut."""
    width, needed = len(sheet.header.cells), max(columns) + 1
    fits = [len(cells) >= needed and not any(cells[width:]) for _, cells in rows]
    fits[-1] = not any(rows[-1].cells[width:])  # the last row needs no action
    if 2 * sum(fits) < len(rows):
        number, cells = rows[fits.index(False)]
        raise InputError(f"{sheet.source}: row {number} has {len(cells)} cells, but the header has {width}")
    last = len(rows[-1].cells) - 1
    decimals = Counter(len(re.sub(r"^[^.,]*", "", _cell(row, last))) for row in rows[:-1])
    if len(decimals) == 1 and len(re.sub(r"^[^.,]*", "", rows[-1].cells[last])) < next(iter(decimals)):
        rows = [*rows[:-1], Row(rows[-1].number, rows[-1].cells[:last])]
    return [Row(row.number, [_cell(row, k) * fit for k in range(width)]) for row, fit in zip(rows, fits, strict=True)]


def _clock_times(cells: Sequence[str]) -> np.ndarray | None:
    """Dates with times, or times of day, in seconds."""
    with contextlib.suppress(ValueError, TypeError):
        moments = [datetime.datetime.fromisoformat(cell) if cell else None for cell in cells]
        first = next(filter(None, moments), None)
        return np.array([(moment - first).total_seconds() if moment and first else np.nan for moment in moments])
    times = np.full(len(cells), np.nan)
    for k, found in enumerate(map(_CLOCK_TIME.search, cells)):
        if found:
            hours = int(found[1]) % 12 + 12 * (found[4].lower() == "pm") if found[4] else int(found[1])
            times[k] = 3600 * hours + 60 * int(found[2]) + float((found[3] or "0").replace(",", "."))
    known = np.isfinite(times)
    times[known] = np.unwrap(times[known], period=_DAY)
    return times if known.any() else None


class _Export:
    """A sheet's samples, with whatever its other rows say about them."""

    def __init__(self, path: Path, sheet: Sheet, columns: Sequence[int]) -> None:
        self.sheet, self.columns = sheet, columns
        self.below, rows = _split_body(sheet, columns)
        if not rows:
            raise InputError(f"{sheet.source} holds no step of a trial below its header")
        header = sheet.header.cells
        self.names = [name if name and header.count(name) == 1 else f"{name} #{k + 1}" for k, name in enumerate(header)]
        mended = sheet._replace(header=Row(sheet.header.number, self.names), body=_mended(sheet, rows, columns))
        self.table = Table(path, mended, sifted=True)

    def stated(self, label: re.Pattern[str], column: int) -> tuple[str, str]:
        """What a labelled row says of a column, and the label's own unit."""
        for row in *self.below, *reversed(self.sheet.preamble):
            for place in column - 1, 0:
                name, unit = split_label(_cell(row, place))
                if label.fullmatch(name_key(name)) and (
                    value := _cell(row, column) or _cell(row, place + 1) * (label is _PERIOD)
                ):
                    return value, unit
        return "", ""

    def unit(self, column: int) -> str:
        rows = [row for row in self.below if _is_word(_cell(row, column)) and self._names_units(row)]
        unit = self.stated(_UNITS, column)[0] or "".join(_cell(row, column) for row in rows[-1:])
        unit = (unit or split_label(self.sheet.header.cells[column])[1]).strip("()[] ")
        return "" if numerals.is_missing(unit) or numerals.is_number(unit) else unit

    def _names_units(self, row: Row) -> bool:
        return is_units([_cell(row, k) for k in self.columns]) or is_units(row.cells)

    def _clock(self, column: int) -> Clock | None:
        label, name = self.sheet.header.cells[column], self.names[column]
        said = [label, *(_cell(row, column) for row in self.below)]
        if label == "Name":  # TwinCAT heads each channel's times so
            unit: str | None = "ms"
        elif "Sequence" in said or _COUNTER.fullmatch(name_key(label)):
            unit = STEPS
        else:
            unit = next((unit for unit in map(time_unit, said) if unit is not None), None)
        if unit is None:
            return None
        cells = self.table.texts(name, allow_empty=True)
        if any(":" in cell for cell in cells):
            return None if (times := _clock_times(cells)) is None else Clock(label, times, "s")
        if not any(map(numerals.is_number, cells)):
            return None
        times = self.table.samples(name)
        if unit == STEPS and (rigol := self._start_and_increment()):
            return Clock(label, rigol[0] + rigol[1] * times, "s")
        return Clock(
            label, times, unit or next((cell.strip("()[]") for cell in said if seconds(cell.strip("()[]"))), "")
        )

    def _start_and_increment(self) -> tuple[float, float] | None:
        """Rigol's oscilloscopes count their rows, and give these two once."""
        header = self.sheet.header.cells
        if self.below and "Start" in header and "Increment" in header:
            start, increment = (_number(_cell(self.below[0], header.index(name))) for name in ("Start", "Increment"))
            return (start or 0.0, increment) if increment else None
        return None

    def clocks(self, time: int | None) -> dict[int, Clock]:
        if time is not None:
            name = self.names[time]
            cells = self.table.texts(name, allow_empty=True)
            times = _clock_times(cells) if any(":" in cell for cell in cells) else None
            named = Clock(name, self.table.samples(name), self.unit(time)) if times is None else Clock(name, times, "s")
            return {time: self._clock(time) or named}
        others = (k for k in range(len(self.names)) if k not in self.columns)
        return {k: clock for k in others if (clock := self._clock(k))}

    def channel(self, column: int, clocks: dict[int, Clock]) -> Channel:
        values = self.table.samples(self.names[column])
        # Where channels have a time column each, it is the nearest on the left.
        order = sorted(clocks, key=lambda k: (clocks[k].unit == STEPS, k > column, abs(k - column)))
        own = [clocks[k] for k in order]
        period, unit = self.stated(_PERIOD, column)
        if (length := _number(period)) and not any(clock.unit != STEPS for clock in own):
            own.insert(0, Clock("the stated period", length * np.arange(len(values)), unit or "s"))
        return Channel(values, self.unit(column), tuple(own))


def read_channels(path: Path, names: Sequence[str], time: str | None) -> tuple[str, list[Channel]]:
    """The file as messages name it, and these channels of it. `time` names a time column that may not look like one."""
    spellings = [tuple(dict.fromkeys([name, short_name(name, names)])) for name in names]
    sheet = read_sheet(path, [name for each in spellings for name in each])
    columns = [_column(sheet, *each) for each in spellings]
    export = _Export(path, sheet, columns)
    clocks = export.clocks(None if time is None else _column(sheet, time))
    return sheet.source, [export.channel(column, clocks) for column in columns]
