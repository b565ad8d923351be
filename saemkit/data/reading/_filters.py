"""Keeping only the rows that meet some conditions."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from saemkit._arguments import require_choice
from saemkit._errors import DataError, first_few
from saemkit.data import _cells
from saemkit.data._roles import require_column
from saemkit.data._study_table import StudyTable

Condition: TypeAlias = Sequence[Any]  # A column, a comparison and a value.

COMPARISONS = {"==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le}
COMPARISONS |= {">": operator.gt, ">=": operator.ge}


def filtered(data: StudyTable, conditions: Sequence[Condition]) -> StudyTable:
    """Of a table that is not yet typed, so that rows which would be refused can be left out."""
    kept, notes = np.ones(len(data.frame), bool), list(data.reading_notes)
    is_event, ids = _is_event(data), _cells.labels(data.frame[data.roles["id"]])
    for condition in conditions:
        if isinstance(condition, str) or len(condition) != 3:
            raise DataError('keep= takes a list of conditions, as in [("TIME", ">", 0)].')
        name, comparison, value = condition
        column = require_column(name, data.columns, "keep=")
        fails = ~_meets(data.frame[column].tolist(), comparison, value)
        if column in (data.roles["time"], data.roles.get("dv")):
            fails &= ~is_event  # The samples that remain still follow those doses.
        where = data.locate(fails & kept) if (fails & kept).any() else "no more rows"
        notes.append(f"Left out by the filter {column} {comparison} {value}: {where}.")
        kept &= ~fails
        is_filled = data.frame[column].notna().to_numpy()
        is_spared = ids.isin(ids[fails]) & ~ids.isin(ids[is_filled & ~fails]) & kept & ~is_event
        if is_spared.any() and column not in data.roles.values():
            notes.append(
                f"Subject {first_few(ids[is_spared].unique().tolist())} stays, by the rows where "
                f"{column} is empty. To leave a whole subject out, give {column} on every row."
            )
    if not kept.any():
        raise DataError("The filters leave no rows. Loosen one of them.")
    if (lost := ~kept & is_event & ids.isin(ids[kept]).to_numpy()).any():
        notes.append(f"Those include doses of subjects who remain: {data.locate(lost)}.")
    return replace(data.keeping(kept), reading_notes=tuple(notes))


def _meets(cells: list[Any], comparison: str, value: Any) -> Any:
    """An empty cell meets every condition. A censored one is ordered by its limit."""
    require_choice("A filter's comparison", comparison, list(COMPARISONS))
    compare, number = COMPARISONS[comparison], _cells.as_number(value)
    if comparison in ("==", "!="):
        label = _cells.as_label(value)
        same = [_cells.as_label(x) == label or _cells.as_number(x) == number for x in cells]
        met = compare(np.array(same), True)
    elif np.isnan(number):
        raise DataError(f"{comparison} needs a number, not {value!r}. For text, use == or !=.")
    else:
        numbers = np.array([(_cells.as_censored(x) or (0, _cells.as_number(x)))[1] for x in cells])
        if np.isnan(numbers).all():
            raise DataError(f"{comparison} {value} needs a column of numbers. Use == or !=.")
        met = compare(numbers, number) | np.isnan(numbers)
    return met | np.array([_cells.is_missing(cell) for cell in cells])


def _is_event(data: StudyTable) -> Any:
    columns = [data.frame[data.roles[role]] for role in ("amt", "evid") if role in data.roles]
    marks = [[_cells.as_number(cell) > 0 for cell in column] for column in columns]
    return np.reshape(marks, (-1, len(data.frame))).any(axis=0)
