"""Compiles a model for these data, and lays out the arrays that it reads."""

from functools import cache

import numpy as np

from saemkit._arrays import Array
from saemkit.data._study_table import StudyTable
from saemkit.kernels.codegen._functions import InputLayout
from saemkit.kernels.codegen._observer import compile_observer
from saemkit.kernels.density._records import Records
from saemkit.kernels.families._gaussian import GaussianFamily
from saemkit.kernels.solvers._system import FIELDS, RECORD, RESET, RESTARTS, TIME
from saemkit.model._parameters import link_of
from saemkit.model._specification import Specification
from saemkit.model.language._parser import parse_expression
from saemkit.model.language._program import Program
from saemkit.problem._columns import Columns
from saemkit.problem._families import families_of
from saemkit.problem._observations import Observations
from saemkit.problem._occasions import EffectLayout, Occasions
from saemkit.problem._parameters import Parameters
from saemkit.problem.events._histories import histories_of, no_histories
from saemkit.problem.events._table import Events, build_events


def compile_records(
    model: Specification,
    data: StudyTable,
    observations: Observations,
    gaussian: GaussianFamily,
    occasions: Occasions,
    parameters: Parameters,
    columns: Columns,
    is_whole: bool = False,
) -> tuple[Records, tuple[str, ...]]:
    """The records, with any notes on their events. Every scale is 1: only derivatives need one."""
    rows, layout = observations.rows, EffectLayout.in_data(model, occasions)
    order = [name for name in parameters.entries if name not in parameters.kappas]
    places = _input_layout(model, parameters, order, columns)
    inputs = np.zeros((len(rows), len(columns.items)))
    for k, item in enumerate(columns.items):
        if "y" in columns.readers(item):
            inputs[:, k] = columns.at(item, rows)

    histories, notes = no_histories(observations.subject_count), tuple[str, ...]()
    if model.system.states:
        numbers = np.full(len(data.frame), -1)
        numbers[rows] = np.arange(len(rows)) - observations.first[observations.subject_of]
        events = build_events(model, data, numbers, occasions.of_row, columns, is_whole)
        times = tuple(k for k, item in enumerate(columns.items) if columns.is_time(item))
        histories, notes = histories_of(model, places, times, events), events.notes
        _read_before_events(model, data, observations, events, columns, inputs)
    each = histories.histories
    each["occasions"], each["stride"] = occasions.counts, len(order)
    each["washout"] &= not model.looks_back
    each["effects"] = layout.between + layout.within * occasions.counts

    observer = compile_observer(tuple(x.distribution for x in model.outputs), places)
    records = Records(
        observer,
        observations.first,
        inputs,
        families_of(model, observations, gaussian, observer),
        occasions.starts(observations.subject_of, occasions.of_row[rows]),
        layout.between,
        np.array([order.index(x.parameter) for x in parameters.random if x.within], np.intp),
        layout.within * (1 if each["washout"].all() else layout.occasions),
        np.ones(len(parameters.entries)),
        *histories,
    )
    return records, notes


def _read_before_events(
    model: Specification,
    data: StudyTable,
    observations: Observations,
    events: Events,
    columns: Columns,
    inputs: Array,
) -> None:
    """The hazard at an event takes the columns that held up to it, as its integral did."""
    if not model.system.entries:
        return
    table, is_event = events.table, np.array([bool(x.event) for x in model.outputs])
    moves = (np.diff(table[:, TIME], prepend=np.nan) != 0) | (table[:, RESET] == RESTARTS)
    in_force = np.maximum.accumulate(np.arange(len(table)) * moves)
    in_force -= (data.conventions.carry == "forward") & (table[in_force, RESET] != RESTARTS)
    places = np.flatnonzero(table[:, RECORD] >= 0)
    subjects = np.searchsorted(events.first, places, side="right") - 1
    records = observations.first[subjects] + table[places, RECORD].astype(np.intp)
    own = is_event[observations.output_of[records]]
    for k, item in enumerate(columns.items):
        if "ddt" in columns.readers(item) and not columns.is_time(item):
            inputs[records[own], k] = table[in_force[places[own]], FIELDS + k]


def _input_layout(
    model: Specification, parameters: Parameters, order: list[str], columns: Columns
) -> InputLayout:
    formulas = (link_of(parameters.entries[name]).natural_formula("phi") for name in order)
    shifts = tuple(
        (order.index(x.parameter), order.index(x.name), columns.items.index(x.column))
        for x in parameters.time_varying
    )
    links = tuple(zip(order, map(_link, formulas), strict=True))
    covariates = tuple(k for k, item in enumerate(columns.items) if columns.is_covariate(item))
    return InputLayout(links, columns.items, model.system.states, shifts, covariates)


@cache
def _link(formula: str) -> Program:
    return parse_expression(formula, "A distribution")
