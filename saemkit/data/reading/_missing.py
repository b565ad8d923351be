"""Cells that hold no value: marks such as NA, a workbook's errors, and rows that end early."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saemkit._errors import DataError, first_few
from saemkit.data import _cells
from saemkit.data._roles import OF_DOSES
from saemkit.data._study_table import StudyTable


def with_gaps(
    data: StudyTable, missing: Sequence[Any] | None, categorical: Collection[str]
) -> StudyTable:
    """Whatever stands for a missing value becomes None.

    In a column of words NA may be a label, such as North America. It is one if it was quoted, if
    the column is a DataFrame's categories, or if `missing` leaves it out.
    """
    given = None if missing is None else set(map(_cells.as_label, np.ravel(missing)))
    table, notes = data.frame.copy(), list(data.reading_notes)
    for name in data.columns:
        column = table[name]
        if column.dtype.kind in ("mM" if given else "mMfiub"):
            continue
        cells = [x.strip() if type(x) is str else x for x in column.tolist()]
        texts = {x for x in cells if type(x) is str}
        marks = {*_cells.MISSING, _cells.QUOTED_NA}
        if any(map(_is_word, texts - marks)):
            is_category = isinstance(column.dtype, pd.CategoricalDtype)
            is_label = is_category or (name in categorical and data.file_checksum is None)
            marks = {"", "."} if given is not None else set(_cells.MISSING)
            marks -= {"NA"} if is_label else set()
            if given is None and "NA" in texts & marks:
                notes.append(
                    f"NA in {name} was read as missing. If it is a label, pass missing=[]."
                )
        gaps = [type(x) is str and x in marks for x in cells]
        if _cells.QUOTED_NA in texts:
            cells = ["NA" if str(x) == _cells.QUOTED_NA else x for x in cells]
        if given:
            gaps = [gap or _cells.as_label(x) in given for gap, x in zip(gaps, cells, strict=True)]
        if isinstance(column.dtype, pd.CategoricalDtype):
            table[name] = column.mask(np.array(gaps))
        else:
            kept = [None if gap else x for gap, x in zip(gaps, cells, strict=True)]
            table[name] = pd.Series(kept, dtype=object)
    return replace(data, frame=table, reading_notes=tuple(notes))


def _is_word(text: str) -> bool:
    """Not a number, a time, a flag or a censored value, beside any of which NA is missing."""
    is_flag = text.casefold() in _cells.FLAGS
    return text[0].isalpha() and not (is_flag or _cells.as_censored(text))


def without_errors(data: StudyTable) -> StudyTable:
    """A workbook's errors become gaps, unless a gap there would be read as 0 or as the default.

    So do formulas that have no value, in a column with no role.
    """
    table, places = data.frame.copy(), list[str]()
    roles = {column: role for role, column in data.roles.items()}
    for name in data.columns:
        cells = table[name].tolist() if table[name].dtype == object else []
        if not (rows := [k for k, x in enumerate(cells) if isinstance(x, _cells.ErrorCell)]):
            continue
        unsaved = [cells[k].place for k in rows if cells[k] == _cells.UNSAVED]
        if unsaved and name in roles:
            raise DataError(
                f"Column {name!r} has a formula with no saved value (cell {first_few(unsaved)}). "
                "Open the workbook in a spreadsheet program, and save it again."
            )
        harmless = np.full(len(table), roles.get(name) in (None, "dv", "time"))
        if roles.get(name) in ("amt", *OF_DOSES) and roles[name] != "cmt":
            harmless = _is_filled(data, "dv")
        if lost := [cells[k] for k in rows if not harmless[k]]:
            raise DataError(
                f"Column {name!r} has the error {lost[0]} "
                f"(cell {first_few([x.place for x in lost])}). Mend it, or if those cells are "
                f"meant to be empty pass missing=[{str(lost[0])!r}]."
            )
        places += [cells[k].place for k in rows]
        table.loc[rows, name] = None
    notes = [
        f"Errors and formulas with no value were read as empty cells: {first_few(places)}."
    ] * bool(places)
    return replace(data, frame=table, reading_notes=(*data.reading_notes, *notes))


def check_short_rows(data: StudyTable) -> StudyTable:
    """NONMEM lets a row end early. One that leaves out what its like have may have lost a cell."""
    omitted = data.frame.isna().to_numpy()
    if not (short := omitted.any(axis=1)).any():
        return data
    is_event = _is_filled(data, "amt") | _is_filled(data, "evid")
    filled = data.frame.map(_has_value).groupby(is_event).transform("mean").to_numpy()
    if (odd := (omitted & ((filled > 0.5) | omitted.all(axis=0))).any(axis=1)).any():
        row, *others = np.flatnonzero(odd).tolist()
        raise DataError(
            f"{data.source}, {data.locate([row])} has {(~omitted[row]).sum()} cells where the "
            f"header has {omitted.shape[1]}. Mend that line, or give separator=."
            + f" See also {data.locate(others)}."
            * bool(others)
        )
    note = f"Rows that end early were taken to be empty from there on: {data.locate(short)}."
    return replace(data, reading_notes=(*data.reading_notes, note))


def _is_filled(data: StudyTable, role: str) -> Any:
    if role not in data.roles:
        return np.zeros(len(data.frame), bool)
    return np.array([_has_value(x) for x in data.frame[data.roles[role]]])


def _has_value(cell: Any) -> bool:
    is_gap = _cells.is_missing(cell) or isinstance(cell, _cells.ErrorCell) or cell in _cells.MISSING
    return not is_gap and _cells.as_number(cell) != 0
