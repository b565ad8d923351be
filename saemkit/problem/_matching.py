"""The data's labels matched to the model's names: observations to outputs, doses to states."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import DataError, first_few
from saemkit.data._study_table import StudyTable
from saemkit.model._specification import Specification
from saemkit.model.dynamics._system import state_input


def output_positions(model: Specification, data: StudyTable, rows: Array) -> Array:
    """Each row's output. DVID gives its name or position, or else CMT its name or its state."""
    names, role = model.output_names, "dvid" if "dvid" in data.roles else "cmt"
    column, labels = data.roles.get(role), data.labels(role)[rows]
    if len(names) == 1 and _is_one_output(model, data, role, rows):
        return np.zeros(len(rows), np.intp)
    if column is None:
        raise DataError(
            f"The model has the outputs {first_few(names)}, and no column says which an "
            "observation is. Add a column DVID, or name yours with dvid=. In sk.regimen, give the "
            "times as a dictionary by output."
        )
    known = _by_name_or_number(names) if role == "dvid" else _by_compartment(model)
    positions = pd.Series(labels).map(known).to_numpy(float)
    if (unknown := np.isnan(positions)).any():
        raise DataError(
            f"{column} {labels[unknown][0] or 'is empty, which'} matches no output "
            f"({data.locate(rows[unknown])}). The outputs are {_numbered(names)}. "
            "Give one of these in a column DVID, or leave those rows out."
        )
    return positions.astype(np.intp)


def dosed_states(model: Specification, data: StudyTable) -> Array:
    """The state that each dose row goes into. With no CMT, or 0, it is the first."""
    rows, known = data.dose_rows, {"": 0, "0": 0} | _by_name_or_number(model.states)
    labels = data.labels("cmt")[rows]
    states = pd.Series(labels).map(known).to_numpy(float)
    if (unknown := np.isnan(states)).any():
        raise DataError(
            f"A dose goes into {data.roles['cmt']} {labels[unknown][0]}, and the model has no "
            f"such state ({data.locate(rows[unknown])}). "
            f"The states are {_numbered(model.states)}. "
            "Correct it, or map the codes with compartments= in read_data."
        )
    return states.astype(np.intp)


def _is_one_output(model: Specification, data: StudyTable, role: str, rows: Array) -> bool:
    """Whether a model's only output takes all these rows. One with a name may need it matched."""
    column, labels = data.roles.get(role), data.labels(role)[rows]
    given = ~np.isin(labels, ["", "0"] if role == "cmt" else [""])
    if not given.any() or any(item.name == column for item in model.read):
        return True
    if (others := given & (labels != labels[given][0])).any():
        raise DataError(
            f"Column {column!r} names {len(set(labels[given]))} outputs, and the model has one "
            f'({data.locate(rows[others])}). Keep the rows of one, or write y["..."] for each.'
        )
    return role == "cmt" or model.output_names == ("y",)


def _by_compartment(model: Specification) -> dict[str, int]:
    """A state stands for the only output that reads it, or the only one that reads no other."""
    known, states = {}, set(map(state_input, model.states))
    for label, position in _by_name_or_number(model.states).items():
        state = state_input(model.states[position])
        readers = [k for k, output in enumerate(model.outputs) if state in output.inputs]
        if len(readers) > 1:
            readers = [k for k in readers if model.outputs[k].inputs & states == {state}]
        if len(readers) == 1:
            known[label] = readers[0]
    return known | {name: k for k, name in enumerate(model.output_names)}


def _by_name_or_number(names: Sequence[str]) -> dict[str, int]:
    """Where a name is itself a number, positions would be ambiguous, and are not used."""
    known = {name: k for k, name in enumerate(names)}
    return (
        known if any(map(str.isdigit, names)) else {str(k + 1): k for k in known.values()} | known
    )


def _numbered(names: Sequence[str]) -> str:
    numbered = [f"{name} ({k})" for k, name in enumerate(names, 1)]
    return first_few(names if any(map(str.isdigit, names)) else numbered, 20)
