"""Clock times and dates become elapsed time."""

import datetime as dt
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from saemkit._arguments import require_choice
from saemkit._errors import DataError
from saemkit.data import _cells
from saemkit.data._dataset import Dataset
from saemkit.data._roles import Choice, require_column

ORDERS = ("dmy", "mdy", "ymd", "ydm")
UNITS = {"min": 60, "h": 3600, "days": 86400}

# NONMEM's names. Its DATE is month first, but other people's need not be.
_DATE_COLUMNS = {"date": None, "dat1": "dmy", "dat2": "ymd", "dat3": "ydm"}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PART = r"(\d{1,4}|[a-z]{3,9})"
_STAMP = re.compile(
    rf"""
    (?P<date> {_PART}[-/.\ ]{_PART}(?:[-/.\ ]|,\ )(\d{{1,4}})
        | (\d{{1,2}})([a-z]{{3}})(\d{{2}}|\d{{4}}) )?  # Or SAS's 01MAR2024.
    (?: (?(date)(?:[\ t:]|,\ )\s*)
        (?P<sign>-?)(?P<h>\d{{1,6}}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?
        \s*(?P<half>[ap]m)?\s*(?P<zone>z|[-+]\d\d:?\d\d)? )?
    """,
    re.ASCII | re.VERBOSE,
)
_DAY, _YEAR = UNITS["days"], 365 * UNITS["days"]

Floats = NDArray[np.float64]


class Clock(NamedTuple):
    """The options of `read_data` that have these names."""

    date: Choice = None
    date_order: str | None = None
    time_unit: str = "h"
    time_of_day: bool | None = None


class _Stamp(NamedTuple):
    date: tuple[str, ...] = ()
    seconds: float = np.nan
    has_zone: bool = False


def with_elapsed_time(data: Dataset, clock: Clock, split_ids: bool) -> Dataset:
    """With `split_ids`, an ID that returns after another starts a clock of its own."""
    column, table = data._roles["id"], data._table
    runs = (table[column] != table[column].shift()).cumsum() if split_ids else table[column]
    timed = _elapsed(replace(data, _table=table.assign(**{column: runs})), clock)
    return replace(timed, _table=timed._table.assign(**{column: table[column]}))


def _elapsed(data: Dataset, clock: Clock) -> Dataset:
    require_choice("time_unit", clock.time_unit, list(UNITS))
    require_choice("date_order", clock.date_order or ORDERS[0], ORDERS)
    column, dated = data._roles["time"], _date_column(data, clock.date)
    is_numeric = data._table[column].dtype == float
    if is_numeric and not (dated and clock.date):
        _check_unused_date(data, dated)
        return data
    stamps = _stamps(data, column)
    if stamps is None:
        return data  # Text of another kind, which is refused as such.
    seconds, dates = np.array([x.seconds for x in stamps]), [x.date for x in stamps]
    if len({x.has_zone for x in stamps if x.seconds == x.seconds}) > 1:
        raise DataError(
            f"Some times in {column!r} have a time zone, and some none. Give all or none."
        )
    timed = np.array([":" in str(cell) for cell in data._table[column]])
    if timed.any() and (untimed := np.array(list(map(bool, dates))) & ~timed).any():
        raise DataError(
            f"A date in {column!r} has no time of day ({data._locate(untimed)}), though others "
            "have. If it was midnight, add 00:00."
        )
    if dated and not any(dates):
        column, dates = dated, [_date_of(cell) for cell in data._table[dated]]
    if any(dates):
        elapsed, reading = _from_dates(data, column, dates, seconds, clock.date_order)
    else:
        elapsed, reading = _from_clock(data, seconds, clock.time_of_day)
    time = data._roles["time"]
    return replace(
        data,
        _table=data._table.assign(**{time: elapsed / UNITS[clock.time_unit]}),
        _units={**data._units, time: clock.time_unit},
        _reading_notes=(*data._reading_notes, f"{time} is now in {clock.time_unit} {reading}."),
    )


def _date_column(data: Dataset, date: Choice) -> str | None:
    if date is not None:
        return require_column(date, data._columns, "date=") if date else None
    free = [name for name in data._columns if name not in data._roles.values()]
    return next((name for name in free if name.casefold() in _DATE_COLUMNS), None)


def _check_unused_date(data: Dataset, dated: str | None) -> None:
    if dated and data._table[data._roles["time"]].between(0, 24).all():
        back = (_steps(data, data._role("time")) < 0) & ~np.isin(data._role("evid"), (3, 4))
        if (doubtful := back & (_steps(data, pd.factorize(data._table[dated])[0]) != 0)).any():
            raise DataError(
                f"Time goes back where {dated} changes ({data._locate(doubtful)}). Pass "
                f"date={dated!r} if it is the hour of that day, or date=False if it is elapsed."
            )


def _stamps(data: Dataset, column: str) -> list[_Stamp] | None:
    cells = data._table[column].tolist()
    known = {cell: _stamp(cell) for cell in set(cells)}
    if not (rows := [k for k, cell in enumerate(cells) if known[cell] is None]):
        return [known[cell] for cell in cells]  # type: ignore[misc]
    if any(x and (x.date or ":" in str(cell)) for cell, x in known.items()):
        raise DataError(
            f"Column {column!r} has {str(cells[rows[0]])!r}, which is not a time "
            f"({data._locate(rows)}). Write it as 8:30, or as 2024-03-01 08:30."
        )
    return None


def _stamp(cell: Any) -> _Stamp | None:
    if _cells.is_missing(cell) or not np.isnan(_cells.as_number(cell)):
        return _Stamp((), 3600 * _cells.as_number(cell))
    if not (match := _STAMP.fullmatch(str(cell).strip().casefold())):
        return None
    date = tuple(filter(None, match.groups()[1:7]))
    hours = int(match["h"] or 0)
    if (match["half"] and not 1 <= hours <= 12) or (date and (hours > 24 or match["sign"])):
        return None
    hours = hours % 12 + 12 * (match["half"] == "pm") if match["half"] else hours
    seconds = 3600 * hours + 60 * int(match["m"] or 0) + float(match["s"] or 0)
    if (zone := match["zone"]) and zone != "z":
        seconds -= int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[-2:]))
    return _Stamp(date, -seconds if match["sign"] else seconds, bool(zone))


def _date_of(cell: Any) -> tuple[str, ...]:
    """A number alone counts days, as in NONMEM."""
    if _cells.is_missing(cell):
        return ()
    return ((stamp := _stamp(cell)) and stamp.date) or (str(cell),)


def _from_dates(
    data: Dataset, column: str, dates: list[tuple[str, ...]], seconds: Floats, order: str | None
) -> tuple[Floats, str]:
    order = order or _DATE_COLUMNS.get(column.casefold())
    readings, unread = {}, {}
    for tried in [order] if order else ORDERS[:3]:
        known = {date: _day_number(date, tried) for date in set(dates)}
        days = np.array([known[date] for date in dates])
        unread[tried] = np.isnan(days) & ~np.isnan(seconds)
        if not unread[tried].any():
            readings[tried] = _since_first(data, (days - np.nanmin(days)) * _DAY + seconds, [])
    if not readings:
        rows = min(unread.values(), key=np.sum)
        raise DataError(
            f"Column {column!r} has {str(data._table[column][rows].iloc[0])!r}, which is not a "
            f"date like the others ({data._locate(rows)}). Write every one as 2024-03-01."
        )
    if len(readings) > 1 and "ymd" in readings:  # With short years, a wrong order leaps by years.
        readings = {k: x for k, x in readings.items() if np.nanmax(x) < _YEAR} or readings
    (order, elapsed), *others = readings.items()
    for other, rival in others:
        if not np.allclose(elapsed, rival, 0, 1, equal_nan=True):
            twofold = [_day_number(x, order) != _day_number(x, other) for x in dates]
            date = dates[row := int(np.argmax(twofold & ~np.isnan(seconds)))]
            both = [dt.date.fromordinal(int(_day_number(date, x))) for x in (order, other)]
            raise DataError(
                f"{data._table[column][row]} may mean {both[0]:%d %B %Y} or {both[1]:%d %B %Y} "
                f"({data._locate([row])}). Give date_order={order!r} for the first, or "
                f"date_order={other!r} for the second."
            )
    return elapsed, f"since each subject's earliest row, with the dates of {column} read as {order}"


def _day_number(date: tuple[str, ...], order: str) -> float:
    if len(date) < 3:
        day = _cells.as_number(date[0]) if date else np.nan
        return day if day % 1 == 0 else np.nan
    parts = dict(zip(order, date, strict=True))
    with suppress(ValueError):
        if len(parts["d"]) <= 2 and len(parts["y"]) in (2, 4):
            month = int(parts["m"]) if parts["m"].isdigit() else _MONTHS.index(parts["m"][:3]) + 1
            year = int(parts["y"])
            year += 0 if len(parts["y"]) == 4 else 1900 if year > 68 else 2000
            return dt.date(year, month, int(parts["d"])).toordinal()
    return np.nan


def _from_clock(data: Dataset, seconds: Floats, time_of_day: bool | None) -> tuple[Floats, str]:
    elapsed = _since_first(data, seconds, ["occasion"])
    if time_of_day is None:
        # Durations start within the first hour, or else run beyond a day's bounds.
        is_in_a_day = 0 <= np.nanmin(seconds) <= np.nanmax(seconds) < _DAY
        time_of_day = bool(is_in_a_day and np.nanmax(seconds - elapsed) >= 3600)
    if not time_of_day:
        return seconds, "as given. If it is the time of day, pass time_of_day=True"
    if (back := _steps(data, seconds) < 0).any():
        raise DataError(
            f"The clock goes back ({data._locate(back)}). If that is a later day, add a column "
            "DATE. If the times are durations, pass time_of_day=False."
        )
    start = "occasion" if "occasion" in data._roles else "subject"
    return (
        elapsed,
        f"since each {start}'s earliest row. If it is a duration, pass time_of_day=False",
    )


def _since_first(data: Dataset, seconds: Floats, within: list[str]) -> Floats:
    keys = [data._labels(role) for role in ("id", *within)]
    return np.asarray(seconds - pd.Series(seconds).groupby(keys).transform("min"))


def _steps(data: Dataset, values: Any) -> Floats:
    """From the row before of the same subject, occasion and output."""
    keys = [data._labels(role) for role in ("id", "occasion", "dvid")]
    series = pd.Series(values, dtype=float)
    return np.asarray(series - series.groupby(keys).ffill().groupby(keys).shift())
