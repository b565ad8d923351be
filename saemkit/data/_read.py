"""From a file or a DataFrame to a checked Dataset."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from saemkit._errors import DataError, first_few, suggest
from saemkit.data import _cells
from saemkit.data._dataset import Dataset
from saemkit.data._delimited import read_delimited
from saemkit.data._roles import Choice, assign_roles, require_column
from saemkit.data._subjects import identify_subjects

_LABELS = ("id", "occasion", "dvid")
_TOTALS = re.compile(r"((grand |sub)?totals?|sum|mean|median|average):?", re.IGNORECASE)
_CODES = {"evid": (0, 1, 2, 3, 4), "mdv": (0, 1), "cens": (-1, 0, 1)}


def read_data(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    id: str | None = None,
    time: str | None = None,
    dv: Choice = None,
    occasion: Choice = None,
    amt: Choice = None,
    evid: Choice = None,
    mdv: Choice = None,
    dvid: Choice = None,
    cens: Choice = None,
    categorical: Sequence[str] | Mapping[str, object] = (),
    units: Mapping[str, str] | None = None,
    repeated_ids: Literal["merge", "split"] | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> Dataset:
    """Read a delimited file or a DataFrame that has one row for each record.

    A role (`id` to `cens`) is a column's name, None to recognise it, or False to switch it off.
    With `dv=False` the table is a design: times to predict at. `categorical` lists columns whose
    numbers are codes, or maps columns to their reference levels. `units` label tables and plots.

    >>> frame = pd.DataFrame({"ID": [1, 1, 2], "age": [0, 1, 0], "DV": [3.1, ".", 2.9]})
    >>> sk.read_data(frame, time="age").observations
       id  time   dv
    0   1   0.0  3.1
    2   2   0.0  2.9
    """
    data = _load(source, separator, decimal, encoding)
    choices: dict[str, Choice] = {"id": id, "time": time, "dv": dv, "occasion": occasion}
    choices |= {"amt": amt, "evid": evid, "mdv": mdv, "dvid": dvid, "cens": cens}
    roles = assign_roles(data._columns, choices)
    given = {require_column(k, data._columns, "units="): str(v) for k, v in (units or {}).items()}
    table = _typed_table(data._table, roles, _references(categorical, data._columns))
    data = replace(data, _table=table, _roles=roles, _units={**data._units, **given})
    data = _with_numeric_roles(_with_censoring_flags(data))
    _check_records(data)
    return identify_subjects(data, repeated_ids)


def _load(source: Any, separator: str | None, decimal: str | None, encoding: str | None) -> Dataset:
    if isinstance(source, pd.DataFrame):
        if any(name is not None and name not in source.columns for name in source.index.names):
            source = source.reset_index()
        table = source.reset_index(drop=True).rename(columns=lambda name: str(name).strip())
        data = Dataset(table, {}, {}, source.index.tolist(), "row", "DataFrame", ())
    elif isinstance(source, str | os.PathLike):
        if separator is not None and len(separator) != 1:
            raise DataError("separator must be one character; ' ' stands for any run of blanks.")
        path = Path(source).expanduser()
        sheet = read_delimited(path, separator, decimal, encoding)
        origin = path.name, tuple(sheet.notes), sheet.checksum
        data = Dataset(sheet.cells, {}, sheet.units, sheet.lines, "line", *origin)
    else:
        raise DataError(f"Give a file's path or a DataFrame, not a {type(source).__name__}.")
    if twice := sorted(set(data._table.columns[data._table.columns.duplicated()])):
        raise DataError(f"More than one column is named {first_few(twice)}. Rename all but one.")
    if data._table.empty:
        raise DataError(f"{data.source} has no rows of data.")
    return data


def _references(
    categorical: Sequence[str] | Mapping[str, object], columns: list[str]
) -> dict[str, object]:
    if not isinstance(categorical, Mapping):
        categorical = dict.fromkeys([categorical] if isinstance(categorical, str) else categorical)
    return {require_column(k, columns, "categorical="): v for k, v in categorical.items()}


def _typed_table(
    table: pd.DataFrame, roles: Mapping[str, str], references: Mapping[str, object]
) -> pd.DataFrame:
    labelled = {roles[role] for role in _LABELS if role in roles}
    columns = {}
    for name in table.columns:
        column = table[name]
        if name in references or isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = _as_categories(column, references.get(name))
        else:
            columns[name] = _cells.labels(column) if name in labelled else _cells.typed(column)
    return pd.DataFrame(columns)


def _as_categories(column: "pd.Series[Any]", reference: object) -> "pd.Series[Any]":
    labels = _cells.labels(column)
    levels = _cells.in_natural_order(labels.dropna().unique())
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = [_cells.as_label(level) for level in column.dtype.categories]
        levels.sort(key=order.index)
    if reference is not None:
        if (first := _cells.as_label(reference)) not in levels:
            raise DataError(f"{column.name!r} has no level {first!r}. {suggest(first, levels)}")
        levels.sort(key=lambda level: level != first)
    return labels.astype(pd.CategoricalDtype(pd.Index(levels, dtype=object)))


def _with_censoring_flags(data: Dataset) -> Dataset:
    """Text such as <0.05 becomes the limit, with a flag beside it."""
    column = data._roles.get("dv")
    if column is None or data._table[column].dtype == float:
        return data
    cells = data._table[column].astype(object)
    marked = np.array([bool(_cells.CENSORED.fullmatch(str(cell))) for cell in cells])
    if not marked.any():
        return data
    table, flag = data.table, data._roles.get("cens", f"{column} censored")
    above = np.array([str(cell).upper().startswith((">", "≥", "ALQ")) for cell in cells])
    table[flag] = np.where(marked, np.where(above, -1.0, 1.0), data._role("cens"))
    cells[marked] = [_cells.as_number(cell.lstrip("<>≤≥=")) for cell in cells[marked]]
    table[column] = cells
    return replace(data, _table=table, _roles={**data._roles, "cens": flag})


def _with_numeric_roles(data: Dataset) -> Dataset:
    table = data.table
    for role, column in data._roles.items():
        if role not in _LABELS:
            table[column] = data._numbers(column)
    return replace(data, _table=table)


def _check_records(data: Dataset) -> None:
    def refuse(rows: Any, role: str, fault: str, remedy: str) -> None:
        if np.any(rows):
            raise DataError(
                f"Column {data._roles[role]!r} {fault} ({data._locate(rows)}). {remedy}"
            )

    refuse(pd.isna(data._ids), "id", "is empty", "Give every row its subject.")
    totals = np.array([bool(_TOTALS.fullmatch(str(label))) for label in data._ids])
    refuse(
        totals, "id", "names a summary, not a subject", "Delete that row, or rename the subject."
    )
    for role, codes in _CODES.items():
        other = ~np.isin(np.nan_to_num(data._role(role)), codes)
        remedy = f"If it means something else, pass {role}=False."
        refuse(other, role, f"holds a value other than {first_few(codes)}", remedy)
    refuse(data._role("amt") < 0, "amt", "is negative", "If it is not a dose, pass amt=False.")
    if not len(data._observed_rows):
        raise DataError(
            f"{data.source} has no observations: every row is a dose, is flagged, or has no "
            f"value. If one of these roles is wrong, name another column or False: {data.roles}."
        )
    untimed = np.isnan(data._role("time"))
    untimed &= np.isin(np.arange(len(untimed)), np.r_[data._observed_rows, data._dose_rows])
    refuse(untimed, "time", "is empty", "Give every observation and dose its time.")
