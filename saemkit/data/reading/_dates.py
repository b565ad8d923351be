"""Dates and clock times as people write them, and which part of a date is the day."""

import datetime as dt
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from saemkit.data import _cells

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PART = r"(\d{1,4}|[a-z]{3,9})"
_STAMP = re.compile(
    rf"""
    (?P<date> {_PART}[-/.\ ]{_PART}(?:[-/.\ ]|,\ )(\d{{1,4}})
        | (\d{{1,2}})([a-z]{{3}})(\d{{2}}|\d{{4}}) )?  # Or SAS's 01MAR2024.
    (?: (?(date)(?:[\ t:]|,\ )\s*)
        (?P<sign>-?)(?P<h>\d{{1,6}}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?
        \s*(?P<half>[ap]m)?\s*(?P<zone>z|[-+]\d\d:?\d\d)? )?
    """,
    re.ASCII | re.VERBOSE,
)
_NO_YEAR = re.compile(rf"{_PART}[-/ ]{_PART}", re.ASCII)
_PACKED = re.compile(
    r"((?:19|20)\d\d)(0\d|1[0-2])(\d\d)|(\d\d?)(\d\d)((?:19|20)\d\d)|(\d\d)(\d\d)(\d\d)"
)
ORDERS = ("dmy", "mdy", "ymd", "ydm")
LEAP_DAY = dt.date(2024, 2, 29)  # Dates with no year are put in this one's.

Date = tuple[str, ...]  # Its parts as written: three, two with no year, or a day's number.


class Stamp(NamedTuple):
    date: Date = ()
    seconds: float = np.nan
    has_zone: bool = False


def stamp_of(cell: Any) -> Stamp | None:
    """A number counts hours. None for text of another kind."""
    if _cells.is_missing(cell) or not np.isnan(_cells.as_number(cell)):
        return Stamp((), 3600 * _cells.as_number(cell))
    if not (match := _STAMP.fullmatch(" ".join(str(cell).casefold().split()))):
        return None
    date = tuple(filter(None, match.groups()[1:7]))
    hours = int(match["h"] or 0)
    if (match["half"] and not 1 <= hours <= 12) or (date and (hours > 24 or match["sign"])):
        return None
    hours = hours % 12 + 12 * (match["half"] == "pm") if match["half"] else hours
    seconds = (
        3600 * hours + 60 * int(match["m"] or 0) + float((match["s"] or "0").replace(",", "."))
    )
    if (zone := match["zone"]) and zone != "z":
        seconds -= int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[-2:]))
    return Stamp(date, -seconds if match["sign"] else seconds, bool(zone))


def date_of(cell: Any) -> Date:
    """A number alone counts days, as in NONMEM, unless it is a date such as 20240301."""
    if _cells.is_missing(cell):
        return ()
    text = str(cell).strip().casefold().removesuffix(".0")
    if match := _NO_YEAR.fullmatch(text) or _PACKED.fullmatch(text):
        return tuple(filter(None, match.groups()))
    return ((stamp := stamp_of(cell)) and stamp.date) or (str(cell),)


def day_number(date: Date, order: str) -> float:
    """NaN if it is no date in this order."""
    if len(date) < 2:
        day = _cells.as_number(date[0]) if date else np.nan
        return day if day % 1 == 0 else np.nan
    fields = order if len(date) == 3 else order.replace("y", "")
    parts = {"y": str(LEAP_DAY.year)} | dict(zip(fields, date, strict=True))
    with suppress(ValueError):
        if len(parts["d"]) <= 2 and len(parts["y"]) in (2, 4):
            month = int(parts["m"]) if parts["m"].isdigit() else _MONTHS.index(parts["m"][:3]) + 1
            year = int(parts["y"])
            year += 0 if len(parts["y"]) == 4 else 1900 if year > 68 else 2000
            return dt.date(year, month, int(parts["d"])).toordinal()
    return np.nan
