"""A patient's records, with a regimen's doses after them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from saemkit._errors import DataError
from saemkit.data import _cells
from saemkit.data._dataset import Dataset, table_of
from saemkit.doses._regimens import Regimen
from saemkit.problem._matching import dosed_states
from saemkit.problem._problem import Problem
from saemkit.problem.events._table import dose_rates


def continued(
    old: Problem, latest: pd.DataFrame, regimen: Regimen, output: int, end: float, name: str
) -> Dataset:
    """The patient's rows, and then the regimen's, in the patient's own columns."""
    past, model = old.table, old.model
    now = float(latest[past.roles["time"]].iloc[0])
    if model.states and (early := [x.time for x in regimen.doses if x.time < now]):
        raise DataError(
            f"{name} has a dose at time {early[0]:g}, and the patient's records run to {now:g}. "
            "Future doses are on the patient's clock, so give them a later time=."
        )
    person = latest[past.columns_without_role].set_axis(past.subjects)
    future = table_of(regimen.design(model, person, output, max(end, now) if model.states else end))
    roles = {role: past.roles.get(role, f"({role})") for role in [*past.roles, *future.roles]}
    rows = future.frame.rename(columns={x: roles[role] for role, x in future.roles.items()})
    rows = rows.assign(**{x: person[x].iloc[0] for x in person.columns if x not in rows})
    rows[roles["dv"]] = np.where(rows[roles["evid"]] == 0, 1.0, np.nan)  # Any value will do.
    before = past.frame.copy()
    if "evid" not in past.roles:
        del rows[roles.pop("evid")]
    if "rate" in roles:  # With no such column, the model's own durations apply to every dose.
        for frame, table in (before, past), (rows, future):
            rates = dose_rates(old.specification, table, dosed_states(old.specification, table))[0]
            frame.loc[table.dose_rows.tolist(), roles["rate"]] = rates
    if len(model.outputs) > 1 and "dvid" not in past.roles:
        labels = np.array(model.outputs, object)[old.observations.output_of]
        before.loc[old.observations.rows, roles["dvid"]] = labels
    if old.parameters.kappas or "occasion" in roles:
        column = roles.setdefault("occasion", "(occasion)")
        before[column] = labels = past.occasion_labels.astype(str).astype(object)
        numbers = np.nan_to_num([_cells.as_number(x) for x in labels])
        is_new = bool(old.parameters.kappas)
        rows[column] = _cells.as_label(numbers.max() + 1) if is_new else labels[latest.index[0]]
    frame = pd.concat([before, rows], ignore_index=True) if model.states else rows
    places = [*past.places, *[f"of {name}"] * len(rows)][-len(frame) :]
    frame = frame.reindex(columns=list(dict.fromkeys([*frame.columns, *roles.values()])))
    return Dataset(replace(past, frame=frame, roles=roles, places=places))
