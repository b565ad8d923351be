"""Clock times and dates become elapsed time."""

import datetime as dt
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from saemkit._arguments import require_choice
from saemkit._errors import DataError
from saemkit.data import _cells
from saemkit.data._roles import Choice, require_column
from saemkit.data._study_table import StudyTable
from saemkit.data.reading._dates import LEAP_DAY, ORDERS, Date, Stamp, date_of, day_number, stamp_of
from saemkit.data.reading._days import DATE_COLUMNS, check_days, clock_labels, nonmem_name

UNITS = {"min": 60, "h": 3600, "days": 86400}

_DAY, _YEAR = UNITS["days"], 365 * UNITS["days"]

Floats = NDArray[np.float64]


class Clock(NamedTuple):
    """The options of `read_data` that have these names."""

    date: Choice = None
    date_order: str | None = None
    time_unit: str = "h"
    time_of_day: bool | None = None


def with_elapsed_time(data: StudyTable, clock: Clock, split_ids: bool) -> StudyTable:
    """With `split_ids`, an ID that returns after another starts a clock of its own."""
    require_choice("time_unit", clock.time_unit, list(UNITS))
    require_choice("date_order", clock.date_order or ORDERS[0], ORDERS)
    column, table = data.roles["id"], data.frame
    runs = (table[column] != table[column].shift()).cumsum() if split_ids else table[column]
    timed = _elapsed(replace(data, frame=table.assign(**{column: runs})), clock)
    timed = replace(timed, frame=timed.frame.assign(**{column: table[column]}))
    # NONMEM takes II as hours and minutes too.
    if (name := data.roles.get("ii")) and table[name].dtype == object:
        stamps = _stamps(data, name)
        if stamps and not any(x.date for x in stamps):
            intervals = np.array([x.seconds for x in stamps]) / UNITS[clock.time_unit]
            timed = replace(timed, frame=timed.frame.assign(**{name: intervals}))
    return timed


def _elapsed(data: StudyTable, clock: Clock) -> StudyTable:
    column, dated = data.roles["time"], _date_column(data, clock.date)
    cells = data.frame[column]
    hours = cells if cells.dtype == float else _cells.typed(cells.astype(object))
    if hours.dtype == float and not (dated and clock.date):
        return data if clock.date is not None else check_days(data, hours.to_numpy(), False)
    if hours.dtype == float and _may_lack_colons(hours.dropna()):
        raise DataError(
            f"{column} may hold clock times with no colon, such as {hours.max():04.0f}. Write them "
            "as 8:30. If they count the time since the start, pass date=False."
        )
    if (stamps := _stamps(data, column)) is None:
        return data  # Text of another kind, which is refused as such.
    _check_one_form(data, column, stamps)
    seconds, dates = np.array([x.seconds for x in stamps]), [x.date for x in stamps]
    if dated and not any(dates):
        column, dates = dated, [date_of(cell) for cell in data.frame[dated]]
    if any(dates):
        elapsed, reading = _from_dates(data, column, dates, seconds, clock.date_order)
    else:
        is_time_of_day = _is_time_of_day(data, seconds, clock.time_of_day)
        if clock.date is None:
            data = check_days(data, seconds / 3600, is_time_of_day)
        elapsed, reading = _from_clock(data, seconds, is_time_of_day)
    time = data.roles["time"]
    return replace(
        data,
        frame=data.frame.assign(**{time: elapsed / UNITS[clock.time_unit]}),
        units={**data.units, time: clock.time_unit},
        reading_notes=(*data.reading_notes, f"{time} is now in {clock.time_unit} {reading}."),
    )


def _may_lack_colons(times: "pd.Series[float]") -> bool:
    is_clock = times.between(0, 2400) & (times % 100).isin(range(60))
    return bool(is_clock.all() and times.median() >= 100)


def _check_one_form(data: StudyTable, column: str, stamps: list[Stamp]) -> None:
    if len({x.has_zone for x in stamps if x.seconds == x.seconds}) > 1:
        raise DataError(
            f"Some times in {column!r} have a time zone, and some none. Give all or none."
        )
    timed = np.array([":" in str(cell) for cell in data.frame[column]])
    if timed.any() and (untimed := np.array([bool(x.date) for x in stamps]) & ~timed).any():
        raise DataError(
            f"A date in {column!r} has no time of day ({data.locate(untimed)}), though others "
            "have. If it was midnight, add 00:00."
        )
    # A workbook's time is a share of a day, which shows as such if its cell has lost its format.
    stored = np.array([isinstance(x, _cells.StoredNumber) for x in data.frame[column]])
    if timed.any() and (bare := stored & np.array([x.seconds != 0 for x in stamps])).any():
        raise DataError(
            f"Among the clock times in {column!r} is a number, which may count hours or days "
            f"({data.locate(bare)}). Write it as the others are."
        )


def _date_column(data: StudyTable, date: Choice) -> str | None:
    if date is not None:
        return require_column(date, data.columns, "date=") if date else None
    free = [name for name in data.columns if name not in data.roles.values()]
    return next((name for name in free if nonmem_name(name)), None)


def _stamps(data: StudyTable, column: str) -> list[Stamp] | None:
    cells = data.frame[column].tolist()
    known = {cell: stamp_of(cell) for cell in set(cells)}
    if not (rows := [k for k, cell in enumerate(cells) if known[cell] is None]):
        return [known[cell] for cell in cells]  # type: ignore[misc]
    if any(x and (x.date or ":" in str(cell)) for cell, x in known.items()):
        raise DataError(
            f"Column {column!r} has {str(cells[rows[0]])!r}, which is not a time "
            f"({data.locate(rows)}). Write it as 8:30, or as 2024-03-01 08:30."
        )
    return None


def _from_dates(
    data: StudyTable, column: str, dates: list[Date], seconds: Floats, order: str | None
) -> tuple[Floats, str]:
    order = order or DATE_COLUMNS.get(nonmem_name(column))
    parts = max(map(len, dates))
    has_years = parts != 2
    readings, days, unread = {}, {}, {}
    for tried in [order] if order else ORDERS[: 2 + has_years]:
        known = {x: day_number(x, tried) for x in set(dates) if len(x) == parts}
        days[tried] = own = np.array([known.get(date, np.nan) for date in dates])
        unread[tried] = np.isnan(own) & ~np.isnan(seconds)
        if not unread[tried].any():
            readings[tried] = _since_first(data, (own - np.nanmin(own)) * _DAY + seconds, [])
    if not readings:
        rows = min(unread.values(), key=np.sum)
        raise DataError(
            f"Column {column!r} has {str(data.frame[column][rows].iloc[0])!r}, which is not a "
            f"date like the others ({data.locate(rows)}). Write every one as 2024-03-01."
        )
    (order, elapsed), *others = _plausible(data, column, readings, has_years).items()
    for other, rival in others:
        if not np.allclose(elapsed, rival, 0, 1, equal_nan=True):
            row = int(np.argmax((days[order] != days[other]) & ~np.isnan(seconds)))
            form = "%d %B %Y" if has_years else "%d %B"
            both = [dt.date.fromordinal(int(days[x][row])).strftime(form) for x in (order, other)]
            raise DataError(
                f"{data.frame[column][row]} may mean {both[0]} or {both[1]} "
                f"({data.locate([row])}). Give date_order={order!r} for the first, or "
                f"date_order={other!r} for the second."
            )
    if not has_years:
        _check_that_years_are_moot(data, column, days[order])
    how = f"the dates of {column} read as {order}" if parts > 1 else f"{column} counting days"
    return elapsed, f"since each subject's earliest row, with {how}"


def _plausible(
    data: StudyTable, column: str, readings: dict[str, Floats], has_years: bool
) -> dict[str, Floats]:
    """The readings that are left, where the rows themselves rule some out."""
    spans = {order: np.nanmax(elapsed) for order, elapsed in readings.items()}
    if not has_years:  # That is NONMEM's form, whose DATE has the month first.
        is_nonmems = nonmem_name(column) and spans.get("mdy") == min(spans.values())
        return {"mdy": readings["mdy"]} if is_nonmems else readings
    # With short years, a wrong order leaps by years. But so do yearly visits, in the usual orders.
    brief = {order: x for order, x in readings.items() if spans[order] < _YEAR}
    if "ymd" not in readings or not brief:
        return readings
    if list(brief) != ["ymd"]:
        return brief
    in_order = {order: x for order, x in readings.items() if not (_steps(data, x) < 0).any()}
    return in_order if "ymd" in in_order else readings


def _check_that_years_are_moot(data: StudyTable, column: str, days: Floats) -> None:
    by_subject, leap = pd.Series(days).groupby(data.ids), LEAP_DAY.toordinal()
    first, last = by_subject.transform("min"), by_subject.transform("max")
    is_leap = pd.Series(days == leap).groupby(data.ids).transform("any")
    if (doubtful := (last - first > 183) | ((first < leap) & (last > leap) & ~is_leap)).any():
        raise DataError(
            f"The dates in {column!r} have no year, and may run past the end of February or of "
            f"a year ({data.locate(doubtful.to_numpy())}). Add the year."
        )


def _is_time_of_day(data: StudyTable, seconds: Floats, stated: bool | None) -> bool:
    """Durations start within the first hour, or else run beyond a day's bounds."""
    if stated is not None:
        return stated
    is_in_a_day = 0 <= np.nanmin(seconds) <= np.nanmax(seconds) < _DAY
    starts = seconds - _since_first(data, seconds, ["occasion"])
    return bool(is_in_a_day and np.nanmax(starts) >= 3600)


def _from_clock(data: StudyTable, seconds: Floats, is_time_of_day: bool) -> tuple[Floats, str]:
    if not is_time_of_day:
        return seconds, "as given. If it is the time of day, pass time_of_day=True"
    if (back := _steps(data, seconds) < 0).any():
        raise DataError(
            f"The clock goes back ({data.locate(back)}). If that is a later day, add a column "
            "DATE. If the times are durations, pass time_of_day=False."
        )
    start = "occasion" if "occasion" in data.roles else "subject"
    return (
        _since_first(data, seconds, ["occasion"]),
        f"since each {start}'s earliest row. If it is a duration, pass time_of_day=False",
    )


def _since_first(data: StudyTable, seconds: Floats, within: list[str]) -> Floats:
    keys = [clock_labels(data, role) for role in ("id", *within)]
    return np.asarray(seconds - pd.Series(seconds).groupby(keys).transform("min"))


def _steps(data: StudyTable, values: Any) -> Floats:
    """From the row before of the same subject, occasion and output."""
    keys = [data.labels("id"), clock_labels(data, "occasion"), data.labels("dvid")]
    series = pd.Series(values, dtype=float)
    return np.asarray(series - series.groupby(keys).ffill().groupby(keys).shift())
