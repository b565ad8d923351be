"""Changes to a table's values that the user asks for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saemkit._arguments import require_choice
from saemkit._errors import DataError
from saemkit.data._censoring import noted
from saemkit.data._dataset import Dataset
from saemkit.data._roles import require_column

# Each increases, so a censored value stays on its side of the limit.
TRANSFORMS = {"log": np.log, "log10": np.log10, "log2": np.log2, "sqrt": np.sqrt}


def transformed(data: Dataset, name: str) -> Dataset:
    """The observations and their limits. The column takes a name such as log10(RNA)."""
    require_choice("transform", name, list(TRANSFORMS))
    if "dv" not in data._roles:
        raise DataError("A design has no observations to transform. Leave transform= out.")
    table, old, new = data.table, data._roles["dv"], f"{name}({data._roles['dv']})"
    if new in data._columns:
        raise DataError(f"There is already a column {new}. Pass it as dv=, or rename it.")
    for role in data._roles.keys() & {"dv", "limit", "loq", "uloq"}:
        with np.errstate(all="ignore"):
            values = TRANSFORMS[name](data._role(role))
        table[data._roles[role]] = np.where(np.isfinite(values), values, np.nan)
    if len(lost := data._observed_rows[table[old].isna().to_numpy()[data._observed_rows]]):
        raise DataError(
            f"{old} is {data._role('dv')[lost[0]]:g}, which has no {name} ({data._locate(lost)}). "
            "If that means below the limit, pass loq=. Otherwise leave those rows out with keep=."
        )
    return replace(
        data,
        _table=table.rename(columns={old: new}),
        _roles=data.roles | {"dv": new},
        _units={new if column == old else column: x for column, x in data._units.items()},
        _reading_notes=(*data._reading_notes, f"The observations and any limits are now {new}."),
    )


def filled_forward(data: Dataset, columns: Sequence[str]) -> Dataset:
    """A gap takes the subject's last value in order of events, or before the first that one."""
    for name in [columns] if isinstance(columns, str) else columns:
        column, table = require_column(name, data._columns, "fill_forward="), data._table
        if column in data._roles.values():
            raise DataError(f"{column} has a role, and fill_forward= is for covariates.")
        rows = data._timeline.rows
        cells, subjects = table[column].iloc[rows], data._subject_codes[rows]
        forward = cells.groupby(subjects).ffill()
        whole = forward.groupby(subjects).bfill()
        data = replace(data, _table=table.assign(**{column: table[column].fillna(whole)}))
        for text, before, after in ("forward", cells, forward), ("back", forward, whole):
            gaps = table.index.isin(rows[(before.isna() & after.notna()).to_numpy()])
            data = noted(data, f"{column} was carried {text} into gaps", gaps)
    return data
