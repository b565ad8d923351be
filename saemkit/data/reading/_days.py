"""Columns of days or visits beside a time that may be the time of day."""

import re
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import DataError
from saemkit.data import _cells
from saemkit.data._study_table import StudyTable
from saemkit.data.reading._dates import ORDERS, date_of, day_number

# NONMEM's names. Its DATE is month first, but other people's need not be.
DATE_COLUMNS = {"date": None, "dat1": "dmy", "dat2": "ymd", "dat3": "ydm"}
_OF_DAYS = re.compile(r".*(day|date).*|.*(?<!stu)(?<!bo)dy|dat[123].*|tag|jour|dia", re.IGNORECASE)
_OF_VISITS = re.compile(r".*(visit|week|month).*|wk|vis", re.IGNORECASE)


def nonmem_name(column: str) -> str:
    """NONMEM uses a date that is dropped, as in DAT1=DROP."""
    return next((x for x in column.casefold().split("=") if x in DATE_COLUMNS), "")


def check_days(data: StudyTable, hours: Array, is_time_of_day: bool) -> StudyTable:
    """Asks about a column of days if the times may be hours of those days, or else names it."""
    time, notes = data.roles["time"], list(data.reading_notes)
    courses = cache(partial(_courses, data))
    for name in data.columns:
        if (days := _days_in(data, name)) is None:
            if is_time_of_day:
                _check_one_day(data, name, courses())
            continue
        rows = pd.DataFrame({"day": days, "hour": hours, "course": courses()}).dropna()
        rows = rows.sort_values(["day", "hour"])
        steps = rows.groupby("course").diff()
        moves, is_in_a_day = steps["day"] > 0, rows["hour"].between(0, 24).all()
        # Were they days or weeks, a day would seldom have two times. Elapsed hours start near 0.
        are_hours = "amt" in data.roles or 4 * (steps["hour"][~moves] > 0).sum() > moves.sum()
        goes_back = (moves & (steps["hour"] < 0)).any() and (are_hours or nonmem_name(name))
        starts_late = are_hours and rows["hour"].groupby(data.ids[rows.index]).min().median() > 1
        if moves.any() and (is_time_of_day or (is_in_a_day and (goes_back or starts_late))):
            raise DataError(
                f"{name} changes within a subject ({data.locate(rows.index[moves])}), and {time} "
                f"may be the time of day. Pass date={name!r} if it is the time on that day, or "
                f"date=False to leave {name} out."
            )
        disagrees = is_in_a_day and ((steps["hour"] - 24 * steps["day"]).abs() >= 24).any()
        changes = (rows["day"].groupby(data.ids[rows.index]).nunique() > 1).any()
        if changes and (is_time_of_day or disagrees or data.frame[name].dtype != float):
            notes.append(
                f"{name} is not used. If {time} is the time on that day, pass date={name!r}."
            )
    return replace(data, reading_notes=tuple(notes))


def _check_one_day(data: StudyTable, name: str, courses: Any) -> None:
    """Labels such as Day 3 or Week 2 show that days pass, but give no count to rely on."""
    if name in data.roles.values() or not (_OF_DAYS.fullmatch(name) or _OF_VISITS.fullmatch(name)):
        return
    labels = _cells.labels(data.frame[name])
    if (moves := labels.notna() & (labels != labels.groupby(courses).transform("first"))).any():
        raise DataError(
            f"{name} changes within a subject ({data.locate(moves.to_numpy())}), and "
            f"{data.roles['time']} may be the time of day. Pass date= a column of dates or of "
            "days' numbers, or date=False if no day passes."
        )


def _days_in(data: StudyTable, name: str) -> Array | None:
    """Each row's day, if the column holds dates, or is named for days and holds whole numbers."""
    cells = data.frame[name].dropna()
    if name in data.roles.values() or cells.empty:
        return None
    first = str(cells.iloc[0]).removesuffix(".0")  # Any six digits would pass for a packed date.
    if not _OF_DAYS.fullmatch(name) and (len(date_of(first)) < 3 or re.fullmatch(r"\d{6}", first)):
        return None
    dates = {cell: date_of(cell) for cell in set(map(str, cells))}
    readings = [{k: day_number(x, order) for k, x in dates.items()} for order in ORDERS[:3]]
    days = min(readings, key=lambda x: np.nan_to_num(np.ptp(list(x.values())), nan=np.inf))
    if np.isnan(list(days.values())).any():
        return None
    return np.asarray(cells.astype(object).map(str).map(days).reindex(data.frame.index), float)


def _courses(data: StudyTable) -> Any:
    """Numbers the runs of rows in which time should not start again."""
    keys = pd.DataFrame({role: clock_labels(data, role) for role in ("id", "occasion")})
    resets = pd.Series(np.isin(data.role("evid"), (3, 4))).groupby(keys["id"]).cumsum()
    return keys.assign(resets=resets).groupby(["id", "occasion", "resets"]).ngroup()


def clock_labels(data: StudyTable, role: str) -> Any:
    """A dose with no occasion must share the clock of the samples that follow it."""
    return _cells.filled_labels(data.labels(role), data.labels("id"), from_later=True)
