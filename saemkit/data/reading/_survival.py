"""A survival table, which has one row for each subject, becomes rows of events."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saemkit._errors import DataError, first_few
from saemkit.data import _cells
from saemkit.data._roles import Choice, recognise, require_column
from saemkit.data._study_table import StudyTable

_NAMES = ("status", "event")
_MEANINGS = {"censored": 0.0, "event": 1.0}
_WORDS = {"0": 0.0, "1": 1.0, "false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0} | _MEANINGS


def status_column(columns: list[str], status: Choice, dv: Choice) -> str | None:
    """It is recognised only in a table that has no column of observations."""
    if status and dv is not None:
        raise DataError("status= names the observations of a survival table. Leave dv= out.")
    if status is None and dv is None and not recognise("dv", columns):
        return next((x for x in columns if x.casefold() in _NAMES), None)
    return require_column(status, columns, "status=") if status else None


def with_subjects(data: StudyTable, id: str | None) -> StudyTable:
    """Such a table often has no column of them."""
    if id or recognise("id", data.columns):
        return data
    labels = pd.Series([str(k + 1) for k in range(len(data.frame))], dtype=object)
    notes = (*data.reading_notes, "The subjects are numbered in the order of their rows.")
    return replace(data, frame=data.frame.assign(ID=labels), reading_notes=notes)


def with_opening_rows(
    data: StudyTable, entry: Choice, codes: Mapping[Any, str] | None
) -> StudyTable:
    """Each row follows a copy of itself, which starts the follow-up at `entry` or at time 0."""
    time, status = data.roles["time"], data.roles["dv"]
    if (twice := data.frame.duplicated(data.roles["id"], keep=False).to_numpy()).any():
        raise DataError(
            f"A survival table has one row for each subject, and this has more "
            f"({data.locate(twice)}). If each subject's rows start with a 0, pass dv={status!r}."
        )
    if not entry and data.frame[time].dtype != float and data.levels(time):
        raise DataError(
            f"{time} holds no plain numbers. If they are dates, name the first with entry=."
        )
    frame = data.frame.assign(**{status: _statuses(data, codes)})
    opening = frame.assign(**{status: 0 * frame[status]})
    opening[time] = frame[require_column(entry, data.columns, "entry=")] if entry else 0.0
    both = pd.concat([opening, frame]).sort_index(kind="stable").reset_index(drop=True)
    note = (
        f"Read as a survival table: each subject is followed for {status} from {entry or 'time 0'}."
    )
    places = [place for place in data.places for _ in range(2)]
    return replace(data, frame=both, places=places, reading_notes=(*data.reading_notes, note))


def check_entries(data: StudyTable) -> None:
    if (early := np.diff(data.role("time"))[::2] < 0).any():
        raise DataError(
            f"{data.roles['time']} is before the subject's entry "
            f"({data.locate(2 * np.flatnonzero(early))}). Both must be on the same clock."
        )


def _statuses(data: StudyTable, codes: Mapping[Any, str] | None) -> "pd.Series[float]":
    if not isinstance(codes, Mapping | None) or {*(codes or {}).values()} - _MEANINGS.keys():
        raise DataError('status_codes= takes a form like {1: "censored", 2: "event"}.')
    known = {_cells.as_label(k).casefold(): _MEANINGS[x] for k, x in (codes or {}).items()}
    labels = _cells.labels(data.frame[data.roles["dv"]])
    values = labels.map(lambda x: (known or _WORDS).get(x.casefold()), "ignore").astype(float)
    if (unknown := values.isna() & labels.notna()).any():
        raise DataError(
            f"{data.roles['dv']} holds {first_few(labels[unknown].unique().tolist())} "
            f"({data.locate(unknown.to_numpy())}), where 1 is an event and 0 is censored. Say "
            'what its codes mean, as in status_codes={1: "censored", 2: "event"}.'
        )
    return values
