"""Changes to a table's values that the user asks for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saemkit._arguments import require_choice
from saemkit._errors import DataError
from saemkit.data._censoring import noted
from saemkit.data._roles import require_column
from saemkit.data._study_table import StudyTable

# Each increases, so a censored value stays on its side of the limit.
TRANSFORMS = {"log": np.log, "log10": np.log10, "log2": np.log2, "sqrt": np.sqrt}


def transformed(data: StudyTable, name: str) -> StudyTable:
    """The observations and their limits. The column takes a name such as log10(RNA)."""
    require_choice("transform", name, list(TRANSFORMS))
    if "dv" not in data.roles:
        raise DataError("A design has no observations to transform. Leave transform= out.")
    table, old, new = data.frame.copy(), data.roles["dv"], f"{name}({data.roles['dv']})"
    if new in data.columns:
        raise DataError(f"There is already a column {new}. Pass it as dv=, or rename it.")
    for role in data.roles.keys() & {"dv", "limit", "loq", "uloq"}:
        with np.errstate(all="ignore"):
            values = TRANSFORMS[name](data.role(role))
        table[data.roles[role]] = np.where(np.isfinite(values), values, np.nan)
    if len(lost := data.observed_rows[table[old].isna().to_numpy()[data.observed_rows]]):
        raise DataError(
            f"{old} is {data.role('dv')[lost[0]]:g}, which has no {name} ({data.locate(lost)}). "
            "If that means below the limit, pass loq=. Otherwise leave those rows out with keep=."
        )
    observed = {old, *map(data.output_key, data.observed_rows)}
    return replace(
        data,
        frame=table.rename(columns={old: new}),
        roles={**data.roles, "dv": new},
        units={new if column == old else column: x for column, x in data.units.items()},
        axis_names={
            new if key == old else key: f"{name}({text})" if key in observed else text
            for key, text in data.axis_names.items()
        },
        reading_notes=(*data.reading_notes, f"The observations and any limits are now {new}."),
    )


def filled_forward(data: StudyTable, columns: Sequence[str]) -> StudyTable:
    """A gap takes the subject's last value in order of events, or before the first that one."""
    for name in [columns] if isinstance(columns, str) else columns:
        column, table = require_column(name, data.columns, "fill_forward="), data.frame
        if column in data.roles.values():
            raise DataError(f"{column} has a role, and fill_forward= is for covariates.")
        rows = data.timeline.rows
        cells, subjects = table[column].iloc[rows], data.subject_codes[rows]
        forward = cells.groupby(subjects).ffill()
        whole = forward.groupby(subjects).bfill()
        data = replace(data, frame=table.assign(**{column: table[column].fillna(whole)}))
        for text, before, after in ("forward", cells, forward), ("back", forward, whole):
            gaps = table.index.isin(rows[(before.isna() & after.notna()).to_numpy()])
            data = noted(data, f"{column} was carried {text} into gaps", gaps)
    return data
