"""Which rows belong to one subject."""

from dataclasses import replace

import pandas as pd

from saemkit._errors import DataError, first_few
from saemkit.data import _cells
from saemkit.data._study_table import StudyTable


def identify_subjects(data: StudyTable, repeated_ids: str | None) -> StudyTable:
    """An ID that returns after another is a new subject to NONMEM, and the same one to R."""
    if repeated_ids not in (None, "merge", "split"):
        raise DataError(f"repeated_ids must be 'merge' or 'split', not {repeated_ids!r}.")
    ids = pd.Series(data.ids, dtype=object)
    starts = ids != ids.shift()
    appearance = starts.groupby(ids).cumsum()
    notes = data.reading_notes
    if returning := ids[appearance > 1].unique().tolist():
        if repeated_ids is None:
            _check_that_records_fit(data, ids, starts)
        if repeated_ids == "split":
            renamed = ids + "#" + appearance.astype(str)
            ids = ids.where(appearance == 1, renamed)
        reading = "new subjects" if repeated_ids == "split" else "the same subjects"
        notes += (f"IDs that return after another were read as {reading}: {first_few(returning)}.",)
    table = data.frame.copy()
    table[data.roles["id"]] = _cells.whole_if_all(ids)
    return replace(data, frame=table, reading_notes=notes)


def _check_that_records_fit(
    data: StudyTable, ids: "pd.Series[str]", starts: "pd.Series[bool]"
) -> None:
    """They fit if time goes on across each return, or if rows are not grouped by subject at all."""
    keys = pd.DataFrame({"id": ids, "dose": data.is_dose})
    for role in data.roles.keys() & {"dvid", "occasion"}:
        keys[role] = data.frame[data.roles[role]].astype(str)
    times = pd.Series(data.role("time"))
    if starts.mean() > 0.5:
        clashes = keys.assign(time=times).duplicated() & starts
    else:
        previous = times.groupby([keys[name] for name in keys], dropna=False).shift()
        clashes = (times <= previous) & starts
    if clashes.any():
        row = int(clashes.to_numpy().argmax())
        raise DataError(
            f"Subject {ids[row]} returns after another subject, and its time starts again "
            f"({data.locate([row])}). Pass repeated_ids='split' if this is a new subject, as "
            "NONMEM would read it, or repeated_ids='merge' if it is the same one."
        )
