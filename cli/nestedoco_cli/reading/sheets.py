"""Split a CSV file or a workbook into rows of cells, and find the header among them."""

import csv
import importlib
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from nestedoco.support.checks import InputError
from nestedoco_cli.reading import numerals
from nestedoco_cli.reading.text import decode, read_bytes
from nestedoco_cli.reading.units import split_label

MAX_CELLS = 20_000_000
MAX_ROWS = 2_000_000
MAX_UNPACKED_BYTES = 500_000_000
HEAD_ROWS = 200  # How far down the header is looked for.

# On equal evidence the earlier one wins, which keeps the decimal commas of a single column whole.
_SEPARATORS = "\t;|, "
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')  # A writer's request that the formulas be worked out.
_UNIT = re.compile(
    r"[(\[].*[)\]]|%|°\w?|deg ?[CF]?|[CFK]|min|rpm|rad|bar"
    r"|[$€£¥]|EUR|USD|GBP|deg|sec|hrs?|days?|years?|ft|lbs?|psi|ppm|dB|ha|t|counts?|units?"
    r"|(?i:volts?|amps?|amperes?|watts?|seconds?|degrees?|radians?|celsius|kelvin|newtons?|inch(?:es)?|\w*met(?:er|re)s?)"
    r"|[GkMhcmµμun]?(?:Wh?|V|Ah?|N|Nm|J|Pa|Hz|Ω|mol|rad|bar|m|s|g|h|[lL])(?:\^?[23²³])?(?:[/·*]\S+)?"
)


class Row(NamedTuple):
    number: int  # As an editor shows it, from 1.
    cells: list[str]


class Sheet(NamedTuple):
    source: str  # For messages: the file, and the sheet of a workbook.
    separator: str  # Empty for a workbook.
    header: Row
    body: list[Row]
    preamble: Sequence[Row] = ()


def read_sheet(path: Path, needed: Sequence[str]) -> Sheet:
    """The header that best matches `needed`, and every row below it."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an .xls or password-protected workbook: save it as plain .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        source, rows = _best_sheet(path, data, needed)
        separator = ""
    else:
        source = str(path)
        separator, rows = _split(source, decode(data, path, needed), needed)
    header = _find_header(_head(rows), needed)
    if header is None:
        wanted = f" ({', '.join(needed)})" if needed else ""
        raise InputError(f"{source} has no header: add a first row that names the columns{wanted}")
    above = [row for row in rows if row.number < header.number]
    return Sheet(source, separator, header, rows[len(above) + 1 :], above)


def name_key(name: str) -> str:
    """What two spellings of one column name share. NumPy writes a # before a header."""
    # In an ASCII locale, a name from the command line arrives as escaped bytes.
    name = name.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
    return re.sub(r"^#(?=.)|[\s_]", "", unicodedata.normalize("NFKC", name).casefold())


def is_units(cells: list[str]) -> bool:
    """Whether a row has no number, and at least half of its words are units that we know. A dash means no unit."""
    words = [cell for cell in cells if cell not in ("", "-")]
    if any(map(numerals.is_number, words)):
        return False
    return 2 * sum(bool(_UNIT.fullmatch(word)) for word in words) >= len(words) > 0


def _head(rows: list[Row]) -> list[Row]:
    return list(islice((row for row in rows if any(row.cells)), HEAD_ROWS))


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _matches(row: Row, needed: Sequence[str]) -> int:
    names = [*row.cells, *(split_label(cell)[0] for cell in row.cells if cell.endswith(("]", ")")))]
    return len(set(map(name_key, needed)) & set(map(name_key, names)))


def _find_header(head: list[Row], needed: Sequence[str]) -> Row | None:
    """The row with most of the needed names, or else the fullest row of words above the data."""
    if named := [row for row in head if _matches(row, needed)]:
        return max(named, key=lambda row: (_matches(row, needed), _filled(row)))
    # The data begin at the first row with numbers in the usual places.
    places = [tuple(i for i, cell in enumerate(row.cells) if numerals.is_number(cell)) for row in head]
    usual = Counter(filter(None, reversed(places))).most_common(1)
    if not usual:
        return max(head, key=_filled, default=None)
    above = head[: places.index(usual[0][0])]

    def rank(row: Row) -> tuple[int, bool, bool, int]:
        words = sum(not (numerals.is_number(cell) or numerals.is_missing(cell)) for cell in row.cells)
        return words, not row.cells[0].startswith("#"), not is_units(row.cells), row.number

    return max((row for row in above if rank(row)[0]), key=rank, default=None)


def _evidence(rows: list[Row], needed: Sequence[str]) -> tuple[int, bool, int]:
    """How table-like `rows` are: needed names, whether columns line up, and numbers under the header."""
    head = _head(rows)
    if (header := _find_header(head, needed)) is None:
        return 0, False, sum(numerals.is_number(cell) for row in head for cell in row.cells)
    width, body = len(header.cells), [row.cells for row in head if row.number > header.number]
    aligned = sum(len(cells) >= _filled(header) and not any(cells[width:]) for cells in body)
    found = sum(numerals.is_number(cell) for cells in body for cell in cells[:width])
    return _matches(header, needed), width > 1 and 2 * aligned >= max(len(body), 1), found


def _trim(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.replace("\u00a0", " ").replace("\u200b", ""))
    return cell.strip()


def _check_size(source: str | Path, rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(f"{source} is larger than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")


def _split(source: str, text: str, needed: Sequence[str]) -> tuple[str, list[Row]]:
    """The separator, declared or best supported, and the rows that it gives."""
    _check_size(source, text.count("\n"), max(map(text.count, _SEPARATORS[:-1])))
    lines = io.StringIO(text).readlines()
    if declared := re.match(r'"?sep=(.)"?[,;\s]*$', lines[0], re.IGNORECASE):
        lines[0], separator = "\n", declared[1]
    else:
        scores = {}
        for candidate in _SEPARATORS:
            try:
                score = _evidence(_rows(source, lines[: 2 * HEAD_ROWS], candidate, whole=False), needed)
            except InputError:
                score = (0, False, 0)
            # Spaces occur in any title or name, so they count only where they make columns.
            if candidate != " " or score[1]:
                scores[candidate] = score
        separator = max(scores, key=scores.__getitem__)
    return separator, _rows(source, lines, separator)


def _rows(source: str, lines: list[str], separator: str, *, whole: bool = True) -> list[Row]:
    if separator == " ":
        lines = [line.strip().removeprefix("# ") + "\n" for line in lines]
    rows, start, size = [], 0, 0
    try:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        for cells in reader:
            if whole and reader.line_num > start + 1:
                # A stray quote would swallow the rows after it. Elsewhere, strictness only hurts.
                span = lines[start : reader.line_num]
                next(csv.reader(span, delimiter=separator, skipinitialspace=True, strict=True))
            size += len(cells)
            _check_size(source, start, size)
            rows.append(Row(start + 1, list(map(_trim, cells))))
            start = reader.line_num
    except csv.Error:
        raise InputError(f"{source}: row {start + 1} has a quote left open, or an overlong cell") from None
    return rows


def _best_sheet(path: Path, data: bytes, needed: Sequence[str]) -> tuple[str, list[Row]]:
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl's are about styles and extensions.
            sheets = {title: rows for title, rows in _worksheets(path, data) if rows}
    except InputError:
        raise
    except Exception:  # A damaged workbook can fail anywhere in the zip and XML parsers.
        raise InputError(
            f"{path} is not a readable .xlsx workbook: save it as .xlsx or CSV (.ods and .zip are not read)"
        ) from None
    if not sheets:
        raise InputError(f"{path} is empty")
    evidence = {title: _evidence(rows, needed) for title, rows in sheets.items()}
    scores = {title: (names, found > 0) for title, (names, _, found) in evidence.items()}
    best = [title for title in sheets if scores[title] == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0] == len(set(map(name_key, needed))):
        raise InputError(
            f"{path}: the table could be on sheet {' or '.join(map(repr, best))}. "
            "Hide the other sheets, or save the right one as CSV"
        )
    return f"{path} (sheet {best[0]!r})", sheets[best[0]]


def _worksheets(path: Path, data: bytes) -> Iterator[tuple[str, list[Row]]]:
    openpyxl = importlib.import_module("openpyxl")  # Slow to load, and seldom needed.

    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB")
    # A cell shows either its formula or its stored value, so a workbook with formulas is read twice.
    book, stored = (openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (False, True))
    stale = any(_RECALCULATE.search(archive.read(name)) for name in archive.namelist() if name.endswith("workbook.xml"))
    size = 0
    for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
        sheet.reset_dimensions()  # Some programs record a wrong extent.
        rows, width, formulas = [], 0, set()
        for number, cells in enumerate(sheet.rows, 1):
            width = max(width, len(cells))
            _check_size(path, number, size + number * width)
            rows.append(Row(number, [_spell(cell.value) for cell in cells]))
            formulas |= {(number - 1, i) for i, cell in enumerate(cells) if cell.data_type == "f"}
        if formulas:
            _fill_results(rows, formulas, stored[sheet.title], stale)
        size += len(rows) * width
        for row in rows:
            row.cells.extend([""] * (width - len(row.cells)))
        yield sheet.title, rows if _head(rows) else []


def _fill_results(rows: list[Row], formulas: set[tuple[int, int]], stored: Any, stale: bool) -> None:
    """Replace each formula by its stored result. Libraries that write workbooks store none, or a 0 for every one."""
    stored.reset_dimensions()
    results = {
        (k, i): cell for k, cells in enumerate(stored.rows) for i, cell in enumerate(cells) if (k, i) in formulas
    }
    placeholders = stale and not any(cell.value for cell in results.values())
    for (k, i), cell in results.items():
        missing = placeholders or (cell.value is None and cell.data_type != "str")  # The latter is empty text.
        rows[k].cells[i] = numerals.UNCALCULATED if missing else _spell(cell.value)


def _spell(value: object) -> str:
    text = "" if value is None else _trim(str(value))
    # A stored 1.234 is never a thousand and more, and 1.2340 says so.
    return text + "0" if isinstance(value, float) and numerals.is_ambiguous(text) else text
