"""Roles whose columns do not behave as such a column should."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from saemkit.data._study_table import StudyTable

_FEWEST = 6  # Observations. In fewer, any pattern may be chance.


def with_doubtful_roles_named(data: StudyTable) -> StudyTable:
    notes = (f"{data.roles[role]} {text}" for role, text in _doubts(data))
    return replace(data, reading_notes=(*data.reading_notes, *notes))


def _doubts(data: StudyTable) -> Iterator[tuple[str, str]]:
    if "dv" not in data.roles or len(data.observed_rows) < _FEWEST:
        return
    columns = {"id": data.ids, "output": data.output_labels, "occasion": data.labels("occasion")}
    rows = pd.DataFrame(columns | {"time": data.role("time"), "dv": data.role("dv")})
    rows = rows.iloc[data.observed_rows]
    if rows["id"].is_unique:
        yield "id", "differs on every observation. If it is not the subject, choose that with id=."
        return
    series = rows.groupby(["id", "output"])
    if series.size().max() == 1:
        return
    if series["time"].nunique().max() == 1:
        yield "time", "never changes within a subject. If it is not the time, choose with time=."
    if series["dv"].nunique().max() == 1:
        yield "dv", "never changes within a subject. If it is a covariate, choose another with dv=."
    elif rows["dv"].equals(rows["time"]):
        yield "dv", "equals the time. If it is not the observation, choose that with dv=."
    elif rows["dv"].isin((0, 1)).all():
        yield "dv", "is always 0 or 1, as for a response or an event. If it is a flag, choose dv=."
    if "occasion" in data.roles and not rows.duplicated(["id", "output", "occasion"]).any():
        yield "occasion", "is new at every sample. If it only numbers them, pass occasion=False."
