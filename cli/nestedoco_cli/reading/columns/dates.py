"""Dates as Excel's serial numbers, so that a column means the same whether it shows dates, serials or both."""

import datetime
import re
import warnings

from dateutil import parser

from nestedoco_cli.reading import numerals

ORDERS = ("dmy", "mdy")

_EPOCH = datetime.datetime(1899, 12, 30)  # Excel's, for every date from March 1900
_SERIAL = re.compile(r"\d{5}([.,]\d+)?")  # from 1927 to 2173; a smaller number among dates is more likely a year
_YEAR_LAST = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?(?=$|[ T,])")
_YEAR_FIRST = re.compile(r"\d{4}[./-]\d\d?($|[./-]\d\d?)")
_MONTH_AND_YEAR = re.compile(r"\d\d?/\d{4}$")
_MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE)
_CJK = re.compile(r"(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]")
_DEFAULTS = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 1, 1)


def serial(cell: str) -> float | None:
    return float(cell.replace(",", ".")) if _SERIAL.fullmatch(cell) else None


def days(cell: str, order: str) -> float | None:
    """The serial number of a written date, or None if it is none with day and month in this order."""
    cell = _CJK.sub(r"\1-\2-\3", cell)
    parts = _YEAR_LAST.match(cell)
    is_like = parts or _YEAR_FIRST.match(cell) or _MONTH_AND_YEAR.match(cell) or _MONTH_NAME.search(cell)
    if not is_like or numerals.is_number(cell):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # a zone's unknown name is left out
            moment, other = (
                parser.parse(cell, default=day, dayfirst=bool(parts) and order == "dmy") for day in _DEFAULTS
            )
        moment = moment.replace(tzinfo=None) - (moment.utcoffset() or datetime.timedelta())
    except (ValueError, OverflowError):
        return None
    # The parser fills in a missing year, and swaps a day and a month that do not fit.
    if abs(moment.year - other.year) > 1 or (parts and other.day != int(parts[1 if order == "dmy" else 3])):
        return None
    return (moment - _EPOCH) / datetime.timedelta(days=1)


def is_dotted(cell: str) -> bool:
    """Whether it is written like 1.2.2024, which always has the day first."""
    return bool((parts := _YEAR_LAST.match(cell)) and parts[2] == ".")
