"""A dataset as a person reads it."""

import numpy as np
import pandas as pd

from saemkit._errors import first_few
from saemkit._summary import Summary, counted
from saemkit.data import _cells
from saemkit.data._roles import MEANINGS, OF_DOSES
from saemkit.data._study_table import StudyTable


def describe_data(data: StudyTable) -> Summary:
    counts = np.bincount(data.subject_codes[data.observed_rows])
    each = f"{counts.min()} to {counts.max()}" if np.ptp(counts) else f"{counts[0]}"
    title = (
        f"{data.source}: {counted(len(counts), 'subject')}, "
        f"{counted(counts.sum(), 'observation')} ({each} each)"
    )
    if len(data.dose_rows):
        title += f", {counted(int((data.amounts('addl')[data.dose_rows] + 1).sum()), 'dose')}"
    if len(data.censored_rows):
        title += f", {len(data.censored_rows)} censored"
    meanings = {column: MEANINGS[role] for role, column in data.roles.items()}
    columns = pd.DataFrame(
        [(meanings.get(name, "covariate"), _values_in(data, name)) for name in data.columns],
        index=pd.Index([name + data.unit_after(name) for name in data.columns], name="Column"),
        columns=["Role", "Values"],
    )
    return Summary(title, (columns, *data.notes))


def _values_in(data: StudyTable, column: str) -> str:
    cells = data.frame[column]
    if column == data.roles.get("dv"):
        cells = cells.iloc[data.observed_rows]
    elif column in [data.roles.get(role) for role in ("amt", *OF_DOSES) if role != "cmt"]:
        cells = cells.iloc[data.dose_rows].fillna(0)
    present = cells.dropna()
    if present.empty:
        return "empty"
    if cells.dtype == float and present.nunique() > 4:
        text = f"{present.min():.7g} to {present.max():.7g}"
    elif cells.dtype == float:
        text = first_few([f"{value:.7g}" for value in np.unique(present)])
    else:
        distinct = data.levels(column) or _cells.in_natural_order(_cells.labels(present).unique())
        text = first_few(distinct)
    gaps = len(cells) - len(present)
    return f"{text}; {gaps} missing" if gaps else text
