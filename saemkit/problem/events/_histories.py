"""Each subject's events joined to a solver."""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.kernels.codegen._functions import InputLayout
from saemkit.kernels.solvers import _system as field
from saemkit.kernels.solvers._solve import scratch_needed, solver_addresses
from saemkit.kernels.solvers._system_code import Use, compile_system
from saemkit.model._specification import Specification
from saemkit.model.dynamics._solver import LINEARISING
from saemkit.model.dynamics._system import state_input
from saemkit.problem.events._table import Events

_DEFAULT_STEPS = 200  # Of local linearisation, over a subject's history.
_LONGEST_TAPE = 2**19  # In lanes: 32 MB.
_LL2 = {"ll2": field.PUBLISHED, "ll2-delayed": field.DELAYED}


class Histories(NamedTuple):
    """The last fields of Records."""

    histories: Array
    events: Array
    scratch: int


def no_histories(subjects: int) -> Histories:
    histories = np.zeros(subjects, field.HISTORY)
    histories["washout"] = True
    return Histories(histories, np.zeros((0, field.FIELDS)), 0)


def histories_of(
    model: Specification, layout: InputLayout, times: tuple[int, ...], events: Events
) -> Histories:
    """Compiles the equations for these events. `times` are the columns that hold the time."""
    table, first, _ = events
    has_infusions = bool(table[:, [field.RATE, field.DURATION]].any())
    states = model.system.states
    observed = tuple(k for k, state in enumerate(states) if state_input(state) in model.read)
    method = "ll" if model.solver.method in LINEARISING else model.solver.method
    code = compile_system(model.system, layout, Use(times, observed, has_infusions), method)

    histories = np.zeros(len(first) - 1, field.HISTORY)
    settings = {name: getattr(model.solver, name) for name in ("rtol", "atol", "max_steps")}
    settings |= solver_addresses(code.method, bool(table[:, field.STEADY].any()))
    settings |= {"size": len(states), "declared": len(model.states), "width": table.shape[1]}
    for name, value in (code._asdict() | settings).items():
        histories[name] = value
    spans = np.maximum.reduceat(table[:, field.TIME], first[:-1])
    spans -= np.minimum.reduceat(table[:, field.TIME], first[:-1])
    spans = np.maximum(spans, np.maximum.reduceat(table[:, field.INTERVAL], first[:-1]))
    table[:, field.SPAN] = np.repeat(np.where(spans > 0, spans, 1.0), np.diff(first))
    histories["step"] = model.solver.step or table[first[:-1], field.SPAN] / _DEFAULT_STEPS
    histories["ll2"] = _LL2.get(model.solver.method, 0)
    # Steps beyond the tape's end are taken afresh, so its length need only be about right.
    steps = 2 * spans / histories["step"] + 4 * np.add.reduceat(
        table[:, field.COUNT] + 1, first[:-1]
    )
    longest = _LONGEST_TAPE // (len(states) + 3) ** 2
    histories["tape"] = np.minimum(steps, longest) * (histories["ll2"] > 0)
    # Any interval will do for the cycle of a constant infusion.
    constant = (table[:, field.STATE] >= 0) & (
        table[:, field.AMOUNT] + table[:, field.INTERVAL] == 0
    )
    table[constant, field.INTERVAL] = table[constant, field.SPAN]
    return with_events(histories, table, first)


def with_events(histories: Array, table: Array, first: Array) -> Histories:
    histories = histories.copy()
    histories["first"], histories["last"] = first[:-1], first[1:]
    for name, place in ("records", field.RECORD), ("doses", field.STATE):
        histories[name] = np.add.reduceat((table[:, place] >= 0).astype(int), first[:-1])
    carried = (np.diff(table[:, field.OCCASION], prepend=0) != 0) & (table[:, field.RESET] == 0)
    histories["washout"] = ~np.logical_or.reduceat(carried, first[:-1])
    table[:, field.RUN] = _runs(table)
    return Histories(histories, np.ascontiguousarray(table), scratch_needed(histories))


def _runs(table: Array) -> Array:
    """For each event: how many from it on only observe, which the exact solver does in one batch.

    Such a run leaves the states behind, so it stops short of the event before new columns apply.
    It does before a reset too, and so never takes a subject's last event.
    """
    plain = (table[:, field.RECORD] >= 0) & (table[:, field.LOAD] == 0)
    plain &= np.r_[
        (table[1:, field.LOAD] != field.LOAD_BEFORE) & (table[1:, field.RESET] == 0), False
    ]
    goes_on = np.r_[plain[:-1] & plain[1:] & (np.diff(table[:, field.RECORD]) == 1), False]
    ends, places = np.flatnonzero(~goes_on), np.arange(len(table))
    return np.asarray(plain * (ends[np.searchsorted(ends, places)] - places + 1))
