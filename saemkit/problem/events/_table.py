"""A dataset's rows as the events that the solvers step through."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import DataError, first_few
from saemkit._summary import counted
from saemkit.data._study_table import StudyTable
from saemkit.kernels.solvers import _system as field
from saemkit.model._specification import Specification
from saemkit.model.language._program import Input
from saemkit.problem._columns import Columns
from saemkit.problem._matching import dosed_states
from saemkit.problem.events._trains import split_trains


class Events(NamedTuple):
    """Those of subject i run from first[i] to first[i + 1] in the table."""

    table: Array
    first: Array
    notes: tuple[str, ...]


def build_events(
    model: Specification,
    data: StudyTable,
    records: Array,
    occasions: Array,
    columns: Columns,
    is_whole: bool = False,
) -> Events:
    """The events of every subject, in order, with the columns that the equations read.

    `records` numbers each subject's observed rows from 0, and is -1 elsewhere. `occasions` numbers
    each row's occasion within its subject. Nothing after a subject's last observation can matter
    to a fit, so it is kept only if `is_whole`.
    """
    by_row, notes = _by_row(model, data, records)
    rows, restarts, *_ = data.timeline
    subjects = data.subject_codes[rows]
    matters = (records >= 0) | (is_whole & (data.is_dose | ~data.resets))
    last = np.zeros(subjects.max() + 1, np.intp)
    np.maximum.at(last, subjects, np.arange(len(rows)) * matters[rows])
    early = restarts & ~data.resets[rows] & (by_row[rows, field.TIME] > 0)
    early &= data.conventions.start == "zero" and not model.system.is_inert
    if early.any():
        late = first_few(pd.unique(data.ids[rows[early]]).tolist())
        notes.append(
            f"Initial values apply at time 0, before the first row of subject {late}. "
            "For NONMEM's reading, pass start='first' to read_data."
        )
    copies = (np.arange(len(rows)) <= last[subjects]) * (1 + early)
    opens = (np.cumsum(copies) - copies)[restarts & (copies > 0)]
    at_zero = (np.cumsum(copies) - copies)[early & (copies > 0)]
    rows, subjects = np.repeat(rows, copies), np.repeat(subjects, copies)

    table = np.hstack([by_row[rows], np.zeros((len(rows), len(columns.items)))])
    table[at_zero, : field.FIELDS] = sample_events(np.zeros(len(at_zero)), -1)
    table[opens, field.RESET] = field.RESTARTS
    origins = rows
    if any(kind not in ("ddt", "init") for kind, _ in model.system.assigned):
        table, sources, places = split_trains(table, data.occasion_codes[rows])
        origins, rows, subjects = rows[sources], rows[places], subjects[places]
    table[:, field.OCCASION] = occasions[rows]
    # A reset on a row of its own opens the occasion that follows it.
    bare = np.flatnonzero(data.resets[rows] & ~data.is_dose[origins])
    table[bare, field.OCCASION] = table[bare + 1, field.OCCASION]
    for k, item in enumerate(columns.items):
        read = rows if origins is rows else np.where(columns.is_given(item)[rows], rows, origins)
        table[:, field.FIELDS + k] = _in_force(columns, item, table, read, subjects)
    mark_loads(table, data)
    first = np.searchsorted(subjects, np.arange(subjects[-1] + 2))
    return Events(table, first, (*notes, *(x for x in data.timeline.notes if x not in data.notes)))


def sample_events(times: Array, records: Array | int) -> Array:
    """The fields of events that give no dose."""
    events = np.zeros((len(times), field.FIELDS))
    events[:, field.TIME], events[:, field.RECORD], events[:, field.STATE] = times, records, -1
    return events


def mark_loads(table: Array, data: StudyTable) -> None:
    """Marks the events at which the occasion or a column changes, so that constants are renewed."""
    changed = np.diff(table[:, field.OCCASION :], axis=0, prepend=np.nan).any(axis=1)
    when = field.LOAD_AFTER if data.conventions.carry == "forward" else field.LOAD_BEFORE
    table[:, field.LOAD] = (changed | (table[:, field.RESET] > 0)) * when


def _by_row(model: Specification, data: StudyTable, records: Array) -> tuple[Array, list[str]]:
    rows, evid = data.dose_rows, data.role("evid")
    if "amt" not in data.roles and (marked := np.isin(evid, (1, 4))).any():
        raise DataError(
            f"EVID marks doses ({data.locate(marked)}), and no column was recognised as their "
            "amount. Name it with amt=."
        )
    if model.states and not len(rows) and not data.is_placebo.any() and model.system.is_inert:
        raise DataError(
            "The data hold no doses, and without one every state stays at 0. Give the doses in "
            "a column AMT, or name yours with amt=, or give a state its init[...]."
        )
    if (off := np.array([x.startswith("-") for x in data.labels("cmt")])).any():
        raise DataError(
            f"A negative CMT, to turn a compartment off, is not supported ({data.locate(off)}). "
            "For urine, give each collection a state of its own, or fit the cumulative amount."
        )
    table = sample_events(data.role("time"), records)
    table[:, field.RESET] = data.resets * field.EMPTIES
    table[rows, field.STATE] = states = dosed_states(model, data)
    roles = {"amt": field.AMOUNT, "tinf": field.DURATION, "ii": field.INTERVAL, "ss": field.STEADY}
    for role, place in roles.items():
        table[rows, place] = data.amounts(role)[rows]
    table[rows, field.RATE], notes = dose_rates(model, data, states)
    table[rows, field.COUNT] = (data.amounts("addl")[rows] + 1) * (table[rows, field.AMOUNT] > 0)
    if len(rows) and len(model.states) > 1:
        counts = np.bincount(states)
        shares = [
            f"{x} ({counted(n, 'row')})" for x, n in zip(model.states, counts, strict=False) if n
        ]
        notes.insert(0, f"Doses go into {', '.join(shares)}.")
    return table, notes


def dose_rates(model: Specification, data: StudyTable, states: Array) -> tuple[Array, list[str]]:
    """RATE says which doses have a modelled duration or rate. Without that column, all do."""
    rows, notes = data.dose_rows, []
    rates, has_amount = data.amounts("rate")[rows], data.amounts("amt")[rows] > 0
    rates[~has_amount & (rates == field.MODELLED_DURATION)] = 0  # Nothing takes no time.
    unstated = has_amount & (data.amounts("tinf")[rows] == 0)
    for kind, code in ("dur", field.MODELLED_DURATION), ("rate", field.MODELLED_RATE):
        has_one = np.array([(kind, state) in model.system.assigned for state in model.states], bool)
        if "rate" not in data.roles:
            rates[has_one[states] & (rates == 0) & unstated] = code
        if (lacking := (rates == code) & ~has_one[states]).any():
            raise DataError(
                f"RATE is {code} ({data.locate(rows[lacking])}), which leaves the infusion to the "
                f"model. Add a line `{kind}[{model.states[states[lacking][0]]}] = ...`."
            )
        if has_one.any() and not (rates == code).any():
            notes.append(f"{kind}[...] has no effect, since no dose has RATE = {code}.")
    return rates, notes


def _in_force(columns: Columns, item: Input, table: Array, rows: Array, subjects: Array) -> Array:
    """A column's value at each event. It changes only where the equations would read it."""
    readers, is_time = columns.readers(item) - {"y"}, columns.is_time(item)
    is_dose, needed = table[:, field.STATE] >= 0, np.zeros(len(rows), bool)
    if "ddt" in readers and not is_time:
        # A row that is neither observation nor dose may leave the column empty.
        needed |= is_dose | (table[:, field.RECORD] >= 0) | columns.is_given(item)[rows]
    if "init" in readers:
        needed |= table[:, field.RESET] > 0
    if readers - {"ddt", "init"}:
        needed |= is_dose
    if not needed.any():
        return np.zeros(len(rows))
    values = np.full(len(rows), np.nan)
    values[needed] = table[needed, field.TIME] if is_time else columns.at(item, rows[needed])
    filled = pd.Series(values).groupby(subjects).ffill().groupby(subjects).bfill()
    return filled.fillna(0).to_numpy()
