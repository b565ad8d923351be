"""From a file or a DataFrame to a checked Dataset."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from saemkit._arguments import require_choice
from saemkit._errors import DataError, first_few, suggest
from saemkit._limits import within_memory
from saemkit.data import _cells
from saemkit.data._censoring import (
    Limits,
    flagged_only,
    with_censoring,
    with_flags_from_codes,
    with_flags_from_text,
    with_limits,
)
from saemkit.data._dataset import Dataset
from saemkit.data._role_table import Conventions
from saemkit.data._roles import LABELS, Choice, assign_roles, require_column
from saemkit.data._study_table import StudyTable
from saemkit.data.reading._changes import filled_forward, transformed
from saemkit.data.reading._checks import check_records, check_washouts, refuse_all
from saemkit.data.reading._clock import Clock, with_elapsed_time
from saemkit.data.reading._doubts import with_doubtful_roles_named
from saemkit.data.reading._filters import Condition, filtered
from saemkit.data.reading._lookalikes import with_lookalikes_named, with_settled_roles
from saemkit.data.reading._missing import check_short_rows, with_gaps, without_errors
from saemkit.data.reading._numbers import with_plain_numbers
from saemkit.data.reading._subjects import identify_subjects
from saemkit.data.reading._survival import (
    check_entries,
    status_column,
    with_opening_rows,
    with_subjects,
)
from saemkit.data.reading.files._comments import Ignore
from saemkit.data.reading.files._formats import Reading, read_sheet


@within_memory(DataError)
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
    limit: Choice = None,
    loq: Choice | Limits = None,
    uloq: Choice | Limits = None,
    cmt: Choice = None,
    rate: Choice = None,
    tinf: Choice = None,
    addl: Choice = None,
    ii: Choice = None,
    ss: Choice = None,
    status: Choice = None,
    entry: Choice = None,
    status_codes: Mapping[Any, Literal["event", "censored"]] | None = None,
    cens_codes: Mapping[Any, Literal["below", "above", "measured"]] | None = None,
    transform: Literal["log", "log10", "log2", "sqrt"] | None = None,
    keep: Sequence[Condition] = (),
    ignore: Ignore = None,
    missing: Sequence[Any] | None = None,
    fill_forward: Sequence[str] = (),
    washouts: bool | None = None,
    compartments: Mapping[Any, str] | None = None,
    carry: Literal["forward", "backward"] = "forward",
    start: Literal["zero", "first"] = "zero",
    categorical: Sequence[str] | Mapping[str, object] = (),
    units: Mapping[str, str] | None = None,
    labels: Mapping[str, str] | None = None,
    repeated_ids: Literal["merge", "split"] | None = None,
    date: Choice = None,
    date_order: Literal["dmy", "mdy", "ymd", "ydm"] | None = None,
    time_unit: Literal["min", "h", "days"] = "h",
    time_of_day: bool | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> Dataset:
    """Reads a study's records. docs/data.md describes the files, and what each column may hold.

    Each role, from `id` to `ss`, is a column's name, None to recognise it, or False for none.

    Args:
        source: A DataFrame, or the path of delimited text, a workbook, or a SAS or Parquet file.
        id: The subject.
        time: The time, or whatever else is `t` in the equations.
        dv: The observation. With False the table is a design: times to predict at.
        occasion: The label of a subject's occasion.
        amt: The amount of a dose.
        evid: The kind of row, in NONMEM's codes.
        mdv: 1 for a row that is not fitted.
        dvid: The output that is observed.
        cens: 1 or -1 for a value that is below or above the observation.
        limit: The other end of a censored observation's interval.
        loq: The lower limit of quantification. It may also be a number, or one for each output.
        uloq: The upper limit, in the same way.
        cmt: The state that gets a dose.
        rate: The rate of an infusion.
        tinf: The duration of an infusion.
        addl: The number of additional doses.
        ii: The interval between doses.
        ss: 1 or 2 for a dose at steady state.
        status: In a survival table, which has one row for each subject: 1 if `time` is that of the
            event, and 0 if the subject was censored then. It takes the place of `dv`.
        entry: In such a table, the time from which a subject was followed, if not 0.
        status_codes: What other codes in `status` mean, as in `{1: "censored", 2: "event"}`.
        cens_codes: What the codes in `cens` mean, as in `{1: "below", 2: "above"}`.
        transform: What to apply to the observations and their limits, which are given as in the
            file.
        keep: Conditions that rows must meet, as in `[("TIME", ">", 0), ("SEX", "==", "F")]`.
        ignore: The mark of a commented row, as in NONMEM's `IGNORE=C`.
        missing: What stands for a missing value, such as -99.
        fill_forward: Covariates whose last value holds across gaps.
        washouts: Whether occasions that overlap in time are separate periods.
        compartments: The name of the state for each code in `cmt`.
        carry: With "backward", an interval has the covariates of the row that ends it, as in
            NONMEM.
        start: With "first", initial values apply at a subject's first row, as in NONMEM.
        categorical: Columns whose numbers are codes, or a dictionary of their reference levels.
        units: For tables and plots: by column, or by output as in `{"DVID=2": "%"}`.
        labels: What plots call them, by the same keys.
        repeated_ids: "merge" or "split", for an ID that returns after another.
        date: A column of dates or days that goes with a time of day.
        date_order: The order of day, month and year, where it is in doubt.
        time_unit: The unit in which clock times become elapsed time.
        time_of_day: Whether 8:30 is a time of day, and not a duration.
        sheet: The workbook's sheet, if several hold data.
        separator: That of delimited text, if it is not to be recognised.
        decimal: The decimal mark, where it is in doubt.
        encoding: That of the text, if it is not UTF-8, UTF-16 or Windows-1252.

    Examples:
        >>> frame = pd.DataFrame({"ID": [1, 1, 2], "age": [0, 1, 0], "DV": [3.1, ".", 2.9]})
        >>> sk.read_data(frame, time="age").observations
           id  time   dv
        0   1   0.0  3.1
        2   2   0.0  2.9
    """
    require_choice("carry", carry, ("forward", "backward"))
    require_choice("start", start, ("zero", "first"))
    data, found_separator = load_cells(source, Reading(separator, encoding, sheet, ignore))
    if status := status_column(data.columns, status, dv):
        data, dv = with_subjects(data, id), status
    elif entry or status_codes:
        raise DataError("entry= and status_codes= are for a survival table. Name its status= too.")
    choices: dict[str, Choice] = {"id": id, "time": time, "dv": dv, "occasion": occasion}
    choices |= {"amt": amt, "evid": evid, "mdv": mdv, "dvid": dvid, "cens": cens}
    choices |= {"cmt": cmt, "rate": rate, "tinf": tinf, "addl": addl, "ii": ii, "ss": ss}
    limits: dict[str, Any] = {"loq": loq, "uloq": uloq}
    numbers = {k: x for k, x in limits.items() if not isinstance(x, str | bool | None)}
    choices |= {"limit": limit, **limits, **dict.fromkeys(numbers, False)}
    data = replace(data, roles=assign_roles(data.columns, choices))
    references = _references(categorical, data.columns)

    is_file = not isinstance(source, pd.DataFrame)
    data = with_gaps(check_short_rows(data) if is_file else data, missing, references)
    data = with_settled_roles(data, choices)
    if is_file:
        names = [column for role, column in data.roles.items() if role in LABELS]
        data = with_plain_numbers(data, names, decimal, found_separator == ";")
    data = without_errors(filtered(data, keep) if keep else data)
    if (column := data.frame[data.roles["time"]]).dtype.kind == "m":  # pandas prints it in days.
        time_of_day, durations = False, column.map(_cells.as_text, "ignore").astype(object)
        data = replace(data, frame=data.frame.assign(**{data.roles["time"]: durations}))
    data = replace(
        data,
        frame=_typed_table(data.frame, data.roles, references),
        units={**data.units, **_by_column(units, data.columns, "units=")},
        axis_names=_by_column(labels, data.columns, "labels="),
        conventions=Conventions(carry, start, washouts is not False),
    )
    data = with_opening_rows(data, entry, status_codes) if status else data
    clock = Clock(date, date_order, time_unit, time_of_day)
    data = with_elapsed_time(_with_flags_as_numbers(data), clock, repeated_ids == "split")
    data = with_flags_from_codes(data, cens_codes) if cens_codes is not None else data
    unknown = flagged_only(data, is_guess=cens is None)
    data = _without_idle_limit(with_flags_from_text(data), limit is None and not numbers)
    data = _with_state_names(_with_numeric_roles(data, references), compartments)
    check_records(data)
    if status:
        check_entries(data)
    data = with_censoring(with_limits(data, numbers), unknown)
    data = with_lookalikes_named(identify_subjects(data, repeated_ids), choices)
    if washouts is None:
        check_washouts(data)
    data = data if status else with_doubtful_roles_named(data)
    data = filled_forward(transformed(data, transform) if transform else data, fill_forward)
    data.notes  # noqa: B018 (An order of rows that has two meanings is refused here.)
    return Dataset(data)


def load_cells(source: Any, reading: Reading) -> tuple[StudyTable, str]:
    """The table as it stands, with no roles, and the separator if it is delimited text."""
    if isinstance(source, pd.DataFrame):
        if any(name is not None and name not in source.columns for name in source.index.names):
            source = source.reset_index()
        table = source.reset_index(drop=True).rename(columns=lambda name: str(name).strip())
        data = StudyTable(table, {}, {}, source.index.tolist(), "row", "DataFrame", ())
        separator = ""
    elif isinstance(source, str | os.PathLike):
        sheet, checksum = read_sheet(path := Path(source), reading)
        origin, separator = (path.name, tuple(sheet.notes), checksum), sheet.separator
        data = StudyTable(sheet.cells, {}, sheet.units, sheet.lines, sheet.noun, *origin)
    else:
        raise DataError(f"Give a file's path or a DataFrame, not a {type(source).__name__}.")
    if twice := sorted(set(data.frame.columns[data.frame.columns.duplicated()])):
        raise DataError(f"More than one column is named {first_few(twice)}. Rename all but one.")
    if data.frame.empty:
        raise DataError(f"{data.source} has no rows of data.")
    return data, separator


def _by_column(texts: Mapping[str, str] | None, columns: list[str], option: str) -> dict[str, str]:
    """A key is a column, or a column and one of its values, which names an output."""
    if not isinstance(texts, Mapping | None):
        raise DataError(f"{option} takes a dictionary by column.")
    found = {}
    for key, text in (texts or {}).items():
        column, mark, value = (key, "", "") if key in columns else str(key).partition("=")
        found[require_column(column, columns, option) + mark + value.strip()] = str(text)
    return found


def _references(
    categorical: Sequence[str] | Mapping[str, object], columns: list[str]
) -> dict[str, object]:
    if not isinstance(categorical, Mapping):
        categorical = dict.fromkeys([categorical] if isinstance(categorical, str) else categorical)
    return {require_column(k, columns, "categorical="): v for k, v in categorical.items()}


def _typed_table(
    table: pd.DataFrame, roles: Mapping[str, str], references: Mapping[str, object]
) -> pd.DataFrame:
    labelled = {roles[role] for role in LABELS if role in roles}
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


def _with_flags_as_numbers(data: StudyTable) -> StudyTable:
    table = data.frame.copy()
    for column in filter(None, map(data.roles.get, ("cens", "mdv"))):
        if table[column].dtype != float:
            table[column] = _cells.typed(
                table[column].astype(object).map(lambda x: _cells.FLAGS.get(str(x).casefold(), x))
            )
    return replace(data, frame=table)


def _without_idle_limit(data: StudyTable, is_guess: bool) -> StudyTable:
    """Where nothing can be censored, a column LIMIT is a covariate like any other."""
    if is_guess and not data.roles.keys() & {"cens", "loq", "uloq"}:
        return replace(data, roles={k: x for k, x in data.roles.items() if k != "limit"})
    return data


def _with_numeric_roles(data: StudyTable, categorical: Collection[str]) -> StudyTable:
    """Times may be levels too, as visits are."""
    table, notes = data.frame.copy(), list(data.reading_notes)
    if column := data.roles.get("limit"):  # An infinite end is the same as none.
        endless = table[column].astype(str).str.lstrip("+-").str.casefold() == "inf"
        data = replace(data, frame=table.assign(**{column: table[column].mask(endless)}))
    problems = []
    for role, column in (x for x in data.roles.items() if x[0] not in LABELS):
        try:
            values = data.numbers(column)
        except DataError as error:
            problems.append(str(error))
            continue
        if role == "time" and column in categorical and table[column].dtype == "category":
            continue
        table[column] = values
        if column in categorical:
            notes.append(f"{column} has a role, and so holds numbers and not categories.")
    refuse_all(problems)
    return replace(data, frame=table, reading_notes=tuple(notes))


def _with_state_names(data: StudyTable, compartments: Mapping[Any, str] | None) -> StudyTable:
    if compartments is None:
        return data
    if "cmt" not in data.roles or not isinstance(compartments, Mapping):
        raise DataError('compartments= needs a CMT or ADM column, and a form like {1: "depot"}.')
    names = {_cells.as_label(code): _cells.as_label(name) for code, name in compartments.items()}
    table, codes = data.frame.copy(), data.labels("cmt")
    # A code that was left out must not pass for a state's number.
    if unnamed := [row for row in data.dose_rows if codes[row] not in names]:
        raise DataError(
            f"compartments= has no entry for {codes[unnamed[0]] or 'an empty cell'} "
            f"({data.locate(unnamed)}). Give every dose's code its state."
        )
    table[data.roles["cmt"]] = pd.Series([names.get(x, x) or None for x in codes], dtype=object)
    return replace(data, frame=table)
