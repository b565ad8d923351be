"""Each subject's events joined to a solver, and what the solver reports."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from saemkit.estimation._events import Events
from saemkit.kernels._codegen import Layout
from saemkit.kernels._lanes import Array
from saemkit.kernels.solvers import _system as field
from saemkit.kernels.solvers._solve import scratch_needed, solver_addresses
from saemkit.kernels.solvers._system_code import Use, compile_system
from saemkit.model._model import Model
from saemkit.model._solver import LINEARISING
from saemkit.model._system import state_input

_MANY_FAILURES = 0.02
_DEFAULT_STEPS = 200
_LONGEST_TAPE = 2**19  # In lanes: 32 MB.
_WALKS = {"ll2": field.PUBLISHED, "ll2-delayed": field.DELAYED}


class _Fault(NamedTuple):
    kind: str
    cause: str
    remedy: str


_FAULTS = {
    field.TOO_MANY_STEPS: _Fault(
        "the solver ran out of steps",
        "the solver gave up at t = {time:.4g} after {steps} steps",
        "Check the values and their units, or give the model an sk.Solver with more max_steps.",
    ),
    field.NOT_FINITE: _Fault(
        "the equations overflowed or had no value",
        "the equations overflow or have no value at t = {time:.4g}",
        "Look for a division by zero, growth without limit, or the log or root of a negative "
        "number, and check the units.",
    ),
    field.NO_STEADY_STATE: _Fault(
        "a dose reached no steady state",
        "the dose at t = {time:.4g} reaches no steady state",
        "Check that elimination can keep up with it, that no state grows or swings for ever, and "
        "that equations in t also hold long before that dose.",
    ),
    field.IMPOSSIBLE_DOSE: _Fault(
        "a lag, duration, rate or bioavailability was impossible",
        "the dose at t = {time:.4g} has an impossible lag, duration, rate or bioavailability",
        "A lag or a duration must be finite and not negative, and a rate above 0.",
    ),
}


class Histories(NamedTuple):
    """The last fields of Records."""

    histories: Array
    events: Array
    scratch: int


def no_histories(subjects: int) -> Histories:
    histories = np.zeros(subjects, field.HISTORY)
    histories["apart"] = True
    return Histories(histories, np.zeros((0, field.FIELDS)), 0)


def histories_of(model: Model, layout: Layout, times: tuple[int, ...], events: Events) -> Histories:
    """`times` are the columns that hold the time."""
    table, first, _ = events
    has_infusions = bool(table[:, [field.RATE, field.DURATION]].any())
    read = model._program.inputs
    observed = tuple(k for k, state in enumerate(model.states) if state_input(state) in read)
    method = "ll" if model.solver.method in LINEARISING else model.solver.method
    code = compile_system(model._system, layout, Use(times, observed, has_infusions), method)

    histories = np.zeros(len(first) - 1, field.HISTORY)
    settings = {name: getattr(model.solver, name) for name in ("rtol", "atol", "max_steps")}
    settings |= solver_addresses(code.method, bool(table[:, field.STEADY].any()))
    settings |= {"size": len(model.states), "width": table.shape[1]}
    for name, value in (code._asdict() | settings).items():
        histories[name] = value
    spans = np.maximum.reduceat(table[:, field.TIME], first[:-1])
    spans -= np.minimum.reduceat(table[:, field.TIME], first[:-1])
    spans = np.maximum(spans, np.maximum.reduceat(table[:, field.INTERVAL], first[:-1]))
    table[:, field.SPAN] = np.repeat(np.where(spans > 0, spans, 1.0), np.diff(first))
    histories["step"] = model.solver.step or table[first[:-1], field.SPAN] / _DEFAULT_STEPS
    histories["walk"] = _WALKS.get(model.solver.method, 0)
    # Steps beyond the tape's end are taken afresh, so its length need only be about right.
    steps = 2 * spans / histories["step"] + 4 * np.add.reduceat(
        table[:, field.COUNT] + 1, first[:-1]
    )
    longest = _LONGEST_TAPE // (len(model.states) + 3) ** 2
    histories["tape"] = np.minimum(steps, longest) * (histories["walk"] > 0)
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
    histories["apart"] = ~np.logical_or.reduceat(carried, first[:-1])
    table[:, field.RUN] = _runs(table)
    return Histories(histories, np.ascontiguousarray(table), scratch_needed(histories))


def _runs(table: Array) -> Array:
    """A run leaves the states behind, so it stops short of the event before new columns apply."""
    plain = (table[:, field.RECORD] >= 0) & (table[:, field.LOAD] == 0)
    plain &= np.r_[table[1:, field.LOAD] != field.LOAD_BEFORE, False]
    goes_on = np.r_[plain[:-1] & plain[1:] & (np.diff(table[:, field.RECORD]) == 1), False]
    ends, places = np.flatnonzero(~goes_on), np.arange(len(table))
    return np.asarray(plain * (ends[np.searchsorted(ends, places)] - places + 1))


def tally(histories: Array) -> tuple[int, int]:
    """The solves so far, one for each subject and parameter vector, and those that failed."""
    return int(histories["solves"].sum()), int(histories["failures"].sum())


def failure_reports(
    histories: Array, early: tuple[int, int], subjects: Array
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A note on all the failed solves, and a caution if they are common since the `early` tally."""
    solves, failures = tally(histories)
    if not failures:
        return (), ()
    met = int(np.bitwise_or.reduce(histories["faults"]))
    causes = " or ".join(x.kind for code, x in _FAULTS.items() if met >> code & 1)
    when = ", all in the early search" * (failures == early[1])
    note = (
        f"{failures:,} of {solves:,} solves failed{when}, because {causes}. "
        "Their parameters were rejected."
    )
    if (share := (failures - early[1]) / max(solves - early[0], 1)) < _MANY_FAILURES:
        return (note,), ()
    worst = histories["failures"].argmax()
    caution = f"Near the estimates {share:.0%} of solves fail, which may bias them."
    return (note,), (f"{caution} {describe_fault(histories[worst], subjects[worst], {})}",)


def describe_fault(history: Array, subject: object, values: Mapping[str, float]) -> str:
    """The last failure in this history, with any parameters that are known to have caused it."""
    _, cause, remedy = _FAULTS[int(history["fault"])]
    cause = cause.format(time=history["fault_time"], steps=history["max_steps"])
    return f"Subject {subject}: {cause}{f' ({listed(values)})' * bool(values)}. {remedy}"


def listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
