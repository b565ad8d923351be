"""Clock times and dates become elapsed time."""

import datetime as dt
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from saemkit._arguments import require_choice
from saemkit._errors import DataError
from saemkit.data import _cells
from saemkit.data._dataset import Dataset
from saemkit.data._dates import LEAP_DAY, Date, Stamp, date_of, day_number, stamp_of
from saemkit.data._roles import Choice, require_column

ORDERS = ("dmy", "mdy", "ymd", "ydm")
UNITS = {"min": 60, "h": 3600, "days": 86400}

# NONMEM's names. Its DATE is month first, but other people's need not be.
_DATE_COLUMNS = {"date": None, "dat1": "dmy", "dat2": "ymd", "dat3": "ydm"}
_OF_DAYS = re.compile(r".*(day|date).*|.*(?<!stu)(?<!bo)dy|dat[123].*|tag|jour|dia", re.IGNORECASE)
_OF_VISITS = re.compile(r".*(visit|week|month).*|wk|vis", re.IGNORECASE)
_DAY, _YEAR = UNITS["days"], 365 * UNITS["days"]

Floats = NDArray[np.float64]


class Clock(NamedTuple):
    """The options of `read_data` that have these names."""

    date: Choice = None
    date_order: str | None = None
    time_unit: str = "h"
    time_of_day: bool | None = None


def with_elapsed_time(data: Dataset, clock: Clock, split_ids: bool) -> Dataset:
    """With `split_ids`, an ID that returns after another starts a clock of its own."""
    require_choice("time_unit", clock.time_unit, list(UNITS))
    require_choice("date_order", clock.date_order or ORDERS[0], ORDERS)
    column, table = data._roles["id"], data._table
    runs = (table[column] != table[column].shift()).cumsum() if split_ids else table[column]
    timed = _elapsed(replace(data, _table=table.assign(**{column: runs})), clock)
    timed = replace(timed, _table=timed._table.assign(**{column: table[column]}))
    # NONMEM takes II as hours and minutes too.
    if (name := data._roles.get("ii")) and table[name].dtype == object:
        stamps = _stamps(data, name)
        if stamps and not any(x.date for x in stamps):
            intervals = np.array([x.seconds for x in stamps]) / UNITS[clock.time_unit]
            timed = replace(timed, _table=timed._table.assign(**{name: intervals}))
    return timed


def _elapsed(data: Dataset, clock: Clock) -> Dataset:
    column, dated = data._roles["time"], _date_column(data, clock.date)
    hours = _cells.typed(data._table[column].astype(object))
    if hours.dtype == float and not (dated and clock.date):
        return _without_dates(data, clock, hours.to_numpy(), is_time_of_day=False)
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
        column, dates = dated, [date_of(cell) for cell in data._table[dated]]
    if any(dates):
        elapsed, reading = _from_dates(data, column, dates, seconds, clock.date_order)
    else:
        is_time_of_day = _is_time_of_day(data, seconds, clock.time_of_day)
        data = _without_dates(data, clock, seconds / 3600, is_time_of_day)
        elapsed, reading = _from_clock(data, seconds, is_time_of_day)
    time = data._roles["time"]
    return replace(
        data,
        _table=data._table.assign(**{time: elapsed / UNITS[clock.time_unit]}),
        _units={**data._units, time: clock.time_unit},
        _reading_notes=(*data._reading_notes, f"{time} is now in {clock.time_unit} {reading}."),
    )


def _may_lack_colons(times: "pd.Series[float]") -> bool:
    is_clock = times.between(0, 2400) & (times % 100).isin(range(60))
    return bool(is_clock.all() and times.median() >= 100)


def _check_one_form(data: Dataset, column: str, stamps: list[Stamp]) -> None:
    if len({x.has_zone for x in stamps if x.seconds == x.seconds}) > 1:
        raise DataError(
            f"Some times in {column!r} have a time zone, and some none. Give all or none."
        )
    timed = np.array([":" in str(cell) for cell in data._table[column]])
    if timed.any() and (untimed := np.array([bool(x.date) for x in stamps]) & ~timed).any():
        raise DataError(
            f"A date in {column!r} has no time of day ({data._locate(untimed)}), though others "
            "have. If it was midnight, add 00:00."
        )
    # A workbook's time is a share of a day, which shows as such if its cell has lost its format.
    stored = np.array([isinstance(x, _cells.StoredNumber) for x in data._table[column]])
    if timed.any() and (bare := stored & np.array([x.seconds != 0 for x in stamps])).any():
        raise DataError(
            f"Among the clock times in {column!r} is a number, which may count hours or days "
            f"({data._locate(bare)}). Write it as the others are."
        )


def _date_column(data: Dataset, date: Choice) -> str | None:
    if date is not None:
        return require_column(date, data._columns, "date=") if date else None
    free = [name for name in data._columns if name not in data._roles.values()]
    return next((name for name in free if _nonmem_name(name)), None)


def _nonmem_name(column: str) -> str:
    """NONMEM uses a date that is dropped, as in DAT1=DROP."""
    return next((x for x in column.casefold().split("=") if x in _DATE_COLUMNS), "")


def _without_dates(data: Dataset, clock: Clock, hours: Floats, is_time_of_day: bool) -> Dataset:
    """Asks about a column of days if the times may be hours of those days, or else names it."""
    time, notes = data._roles["time"], list(data._reading_notes)
    for name in data._columns if clock.date is None else []:
        if (days := _days_in(data, name)) is None:
            if is_time_of_day:
                _check_one_day(data, name)
            continue
        rows = pd.DataFrame({"day": days, "hour": hours, "course": _courses(data)}).dropna()
        rows = rows.sort_values(["day", "hour"])
        steps = rows.groupby("course").diff()
        moves, is_in_a_day = steps["day"] > 0, rows["hour"].between(0, 24).all()
        # Were they days or weeks, a day would seldom have two times. Elapsed hours start near 0.
        are_hours = "amt" in data._roles or 4 * (steps["hour"][~moves] > 0).sum() > moves.sum()
        goes_back = (moves & (steps["hour"] < 0)).any() and (are_hours or _nonmem_name(name))
        starts_late = are_hours and rows["hour"].groupby(data._ids[rows.index]).min().median() > 1
        if moves.any() and (is_time_of_day or (is_in_a_day and (goes_back or starts_late))):
            raise DataError(
                f"{name} changes within a subject ({data._locate(rows.index[moves])}), and {time} "
                f"may be the time of day. Pass date={name!r} if it is the time on that day, or "
                f"date=False to leave {name} out."
            )
        disagrees = is_in_a_day and ((steps["hour"] - 24 * steps["day"]).abs() >= 24).any()
        changes = (rows["day"].groupby(data._ids[rows.index]).nunique() > 1).any()
        if changes and (is_time_of_day or disagrees or data._table[name].dtype != float):
            notes.append(
                f"{name} is not used. If {time} is the time on that day, pass date={name!r}."
            )
    return replace(data, _reading_notes=tuple(notes))


def _check_one_day(data: Dataset, name: str) -> None:
    """Labels such as Day 3 or Week 2 show that days pass, but give no count to rely on."""
    if name in data._roles.values() or not (_OF_DAYS.fullmatch(name) or _OF_VISITS.fullmatch(name)):
        return
    labels = _cells.labels(data._table[name])
    if (
        moves := labels.notna() & (labels != labels.groupby(_courses(data)).transform("first"))
    ).any():
        raise DataError(
            f"{name} changes within a subject ({data._locate(moves.to_numpy())}), and "
            f"{data._roles['time']} may be the time of day. Pass date= a column of dates or of "
            "days' numbers, or date=False if no day passes."
        )


def _days_in(data: Dataset, name: str) -> Floats | None:
    """Each row's day, if the column holds dates, or is named for days and holds whole numbers."""
    cells = data._table[name].dropna()
    if name in data._roles.values() or cells.empty:
        return None
    first = str(cells.iloc[0]).removesuffix(".0")  # Any six digits would pass for a packed date.
    if not _OF_DAYS.fullmatch(name) and (len(date_of(first)) < 3 or re.fullmatch(r"\d{6}", first)):
        return None
    dates = {cell: date_of(cell) for cell in set(map(str, cells))}
    readings = [{k: day_number(x, order) for k, x in dates.items()} for order in ORDERS[:3]]
    days = min(readings, key=lambda x: np.nan_to_num(np.ptp(list(x.values())), nan=np.inf))
    if np.isnan(list(days.values())).any():
        return None
    return np.asarray(cells.astype(object).map(str).map(days).reindex(data._table.index), float)


def _courses(data: Dataset) -> Any:
    """Numbers the runs of rows in which time should not start again."""
    keys = pd.DataFrame({role: _filled_labels(data, role) for role in ("id", "occasion")})
    resets = pd.Series(np.isin(data._role("evid"), (3, 4))).groupby(keys["id"]).cumsum()
    return keys.assign(resets=resets).groupby(["id", "occasion", "resets"]).ngroup()


def _stamps(data: Dataset, column: str) -> list[Stamp] | None:
    cells = data._table[column].tolist()
    known = {cell: stamp_of(cell) for cell in set(cells)}
    if not (rows := [k for k, cell in enumerate(cells) if known[cell] is None]):
        return [known[cell] for cell in cells]  # type: ignore[misc]
    if any(x and (x.date or ":" in str(cell)) for cell, x in known.items()):
        raise DataError(
            f"Column {column!r} has {str(cells[rows[0]])!r}, which is not a time "
            f"({data._locate(rows)}). Write it as 8:30, or as 2024-03-01 08:30."
        )
    return None


def _from_dates(
    data: Dataset, column: str, dates: list[Date], seconds: Floats, order: str | None
) -> tuple[Floats, str]:
    order = order or _DATE_COLUMNS.get(_nonmem_name(column))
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
            f"Column {column!r} has {str(data._table[column][rows].iloc[0])!r}, which is not a "
            f"date like the others ({data._locate(rows)}). Write every one as 2024-03-01."
        )
    (order, elapsed), *others = _plausible(data, column, readings, has_years).items()
    for other, rival in others:
        if not np.allclose(elapsed, rival, 0, 1, equal_nan=True):
            row = int(np.argmax((days[order] != days[other]) & ~np.isnan(seconds)))
            form = "%d %B %Y" if has_years else "%d %B"
            both = [dt.date.fromordinal(int(days[x][row])).strftime(form) for x in (order, other)]
            raise DataError(
                f"{data._table[column][row]} may mean {both[0]} or {both[1]} "
                f"({data._locate([row])}). Give date_order={order!r} for the first, or "
                f"date_order={other!r} for the second."
            )
    if not has_years:
        _check_that_years_are_moot(data, column, days[order])
    how = f"the dates of {column} read as {order}" if parts > 1 else f"{column} counting days"
    return elapsed, f"since each subject's earliest row, with {how}"


def _plausible(
    data: Dataset, column: str, readings: dict[str, Floats], has_years: bool
) -> dict[str, Floats]:
    """The readings that are left, where the rows themselves rule some out."""
    spans = {order: np.nanmax(elapsed) for order, elapsed in readings.items()}
    if not has_years:  # That is NONMEM's form, whose DATE has the month first.
        is_nonmems = _nonmem_name(column) and spans.get("mdy") == min(spans.values())
        return {"mdy": readings["mdy"]} if is_nonmems else readings
    # With short years, a wrong order leaps by years. But so do yearly visits, in the usual orders.
    brief = {order: x for order, x in readings.items() if spans[order] < _YEAR}
    if "ymd" not in readings or not brief:
        return readings
    if list(brief) != ["ymd"]:
        return brief
    in_order = {order: x for order, x in readings.items() if not (_steps(data, x) < 0).any()}
    return in_order if "ymd" in in_order else readings


def _check_that_years_are_moot(data: Dataset, column: str, days: Floats) -> None:
    by_subject, leap = pd.Series(days).groupby(data._ids), LEAP_DAY.toordinal()
    first, last = by_subject.transform("min"), by_subject.transform("max")
    is_leap = pd.Series(days == leap).groupby(data._ids).transform("any")
    if (doubtful := (last - first > 183) | ((first < leap) & (last > leap) & ~is_leap)).any():
        raise DataError(
            f"The dates in {column!r} have no year, and may run past the end of February or of "
            f"a year ({data._locate(doubtful.to_numpy())}). Add the year."
        )


def _is_time_of_day(data: Dataset, seconds: Floats, stated: bool | None) -> bool:
    """Durations start within the first hour, or else run beyond a day's bounds."""
    if stated is not None:
        return stated
    is_in_a_day = 0 <= np.nanmin(seconds) <= np.nanmax(seconds) < _DAY
    starts = seconds - _since_first(data, seconds, ["occasion"])
    return bool(is_in_a_day and np.nanmax(starts) >= 3600)


def _from_clock(data: Dataset, seconds: Floats, is_time_of_day: bool) -> tuple[Floats, str]:
    if not is_time_of_day:
        return seconds, "as given. If it is the time of day, pass time_of_day=True"
    if (back := _steps(data, seconds) < 0).any():
        raise DataError(
            f"The clock goes back ({data._locate(back)}). If that is a later day, add a column "
            "DATE. If the times are durations, pass time_of_day=False."
        )
    start = "occasion" if "occasion" in data._roles else "subject"
    return (
        _since_first(data, seconds, ["occasion"]),
        f"since each {start}'s earliest row. If it is a duration, pass time_of_day=False",
    )


def _since_first(data: Dataset, seconds: Floats, within: list[str]) -> Floats:
    keys = [_filled_labels(data, role) for role in ("id", *within)]
    return np.asarray(seconds - pd.Series(seconds).groupby(keys).transform("min"))


def _filled_labels(data: Dataset, role: str) -> Any:
    """A dose with no occasion must share the clock of the samples that follow it."""
    labels = pd.Series(data._labels(role)).replace("", None).groupby(data._labels("id")).bfill()
    return labels.groupby(data._labels("id")).ffill().to_numpy(object, na_value="")


def _steps(data: Dataset, values: Any) -> Floats:
    """From the row before of the same subject, occasion and output."""
    keys = [data._labels("id"), _filled_labels(data, "occasion"), data._labels("dvid")]
    series = pd.Series(values, dtype=float)
    return np.asarray(series - series.groupby(keys).ffill().groupby(keys).shift())
