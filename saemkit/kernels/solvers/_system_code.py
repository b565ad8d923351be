"""A model's differential equations become the functions that the solvers call.

`prepare` works out all that is constant until a column changes. The others work in place on the
clock and memory of _system.py:

    flow            moves a small linear system on by the time LENGTH
    sample          gives its observed states at the times of some events, and does not move it
    switches        counts those that lie, and that may lie, between EARLIEST and LATEST
    slopes          finds SLOPE, and for local linearisation the Jacobian
    usual, stiff    try a step of LENGTH, and take it in the ACTIVE lanes where it is good enough
"""

import math
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from numba import types

from saemkit._errors import ModelError
from saemkit.kernels.codegen._functions import (
    FLOAT_POINTER,
    LANE_POINTER,
    InputLayout,
    Place,
    compile_function,
)
from saemkit.kernels.solvers import _system as at
from saemkit.kernels.solvers._equations import Equations, Stores
from saemkit.kernels.solvers._flow_code import linear_code
from saemkit.kernels.solvers._hazards import with_hazards
from saemkit.kernels.solvers._step_code import adaptive_code, tangent_code
from saemkit.model.dynamics._steps import Vector
from saemkit.model.dynamics._switches import time_switches
from saemkit.model.dynamics._system import DEFAULTS, System, state_input
from saemkit.model.language._calculus import is_affine
from saemkit.model.language._program import Input
from saemkit.model.language._terms import Tape, Term, ancestry

_PREPARE = {"phi": LANE_POINTER, "event": FLOAT_POINTER, "memory": LANE_POINTER}
_IN_PLACE = {"memory": LANE_POINTER}
_SAMPLE = {"count": types.intp, "events": FLOAT_POINTER, "states": LANE_POINTER, **_IN_PLACE}
_CAUTIOUS_STEP = 1e-5  # A longer one could stride over an input that peaks soon after a dose.


class SystemCode(NamedTuple):
    """The fields of a history that the equations decide."""

    method: int
    reads_time: bool
    first_step: float  # After a dose or a reset, as a share of the history.
    work: int
    prepare: int
    flow: int = 0
    sample: int = 0
    switches: int = 0
    slopes: int = 0
    usual: int = 0
    stiff: int = 0


class Use(NamedTuple):
    """What the outputs and the data ask of a system."""

    times: tuple[int, ...]  # The columns that hold the time.
    observed: tuple[int, ...]  # States.
    has_infusions: bool


@lru_cache(maxsize=256)
def compile_system(system: System, layout: InputLayout, use: Use, method: str) -> SystemCode:
    tape, size = Tape(), len(system.states)
    *states, time = (tape.leaf(Input(f"variable {k}")) for k in range(size + 1))
    columns = [tape.leaf(Place("event", offset=at.FIELDS + k)) for k in range(len(layout.columns))]
    inputs = layout.bind(tape, columns, states)
    equations = Equations(states, time, [], [], len(system.entries))
    last = zip(
        system.states, equations.row(at.LAST_TIME), equations.row(at.LAST_AMOUNT), strict=True
    )
    for state, began, amount in last:
        inputs |= {state_input(state, "tad"): time - began, state_input(state, "dose"): amount}
    bound = inputs.__getitem__
    slopes = tape.run(system.program("ddt"), bound)
    declared = slopes[: len(system.declared)]
    reads_time = any(x.uses(columns[k] for k in use.times) for x in declared)
    slopes = tape.substitute(slopes, {columns[k]: time for k in use.times})
    table = [tape.run(system.program(kind), bound) for kind in DEFAULTS]
    entries = list(map(bound, system.entries))
    slopes, table[0] = with_hazards(equations._replace(slopes=slopes), table[0], entries)
    rates = [rate * use.has_infusions for rate in equations.row(at.RATES)]
    equations = equations._replace(slopes=slopes, rates=rates)
    table.append([tape.leaf(not any(x.uses([state]) for x in slopes)) for state in states])

    is_timed = any(x.uses([time, *equations.row(at.LAST_AMOUNT)]) for x in slopes)
    if not is_timed and is_affine(slopes, states) and method in ("auto", "exact"):
        rows, functions = linear_code(equations, use.observed, at.FIELDS + len(columns))
        return SystemCode(at.EXACT, False, math.inf, **_compile(equations, table + rows, functions))
    if method == "exact":
        raise ModelError(
            "The exact solver needs equations that are linear in the states, and free of t, tad "
            "and dose. Use solver='auto'."
        )
    table.append([])  # SEPARATED is for linear systems.
    first_step = _CAUTIOUS_STEP if is_timed else math.inf
    if method == "ll":
        functions = {"slopes": tangent_code(equations, at.INIT + len(table))}
        table += [[]] * (size + 1)
    else:
        hidden = [x for k, x in enumerate(states) if k not in use.observed and table[0][k].is_zero]
        functions = adaptive_code(equations, method, hidden)
    clock = equations.clock
    if counts := time_switches(slopes, time, states, (clock(at.EARLIEST), clock(at.LATEST))):
        functions["switches"] = {clock(at.SWITCHES): counts[0], clock(at.MAY_SWITCH): counts[1]}
    kind = at.LINEARISED if method == "ll" else at.ADAPTIVE
    return SystemCode(kind, reads_time, first_step, **_compile(equations, table, functions))


def _compile(
    equations: Equations, table: list[Vector], functions: dict[str, Stores]
) -> dict[str, int]:
    """The addresses, and the solver's first row. `table` holds the rows of memory from INIT on."""
    tape, size = equations.time.tape, len(equations.states)
    functions = {
        name: dict(zip(stores, _without_divisions(list(stores.values())), strict=True))
        for name, stores in functions.items()
    }
    results = list(chain(*(stores.values() for stores in functions.values())))
    operands = (x for term in ancestry(results) if _varies(term) for x in term.arguments)
    constants = [
        term
        for term in dict.fromkeys([*operands, *results])
        if not _varies(term) and not isinstance(term.head, float)
    ]
    places = dict(zip(constants, equations.row(at.INIT + len(table), len(constants)), strict=True))
    prepared = {place: term for term, place in places.items()}
    for row, terms in enumerate(table, at.INIT):
        prepared |= zip(equations.row(row, len(terms)), terms, strict=True)
    addresses = {"prepare": compile_function(_PREPARE, prepared)}
    for name, stores in functions.items():
        values = tape.substitute(list(stores.values()), places)
        addresses[name] = compile_function(
            _SAMPLE if name == "sample" else _IN_PLACE, dict(zip(stores, values, strict=True))
        )
    rows = at.INIT + len(table) + -(-len(constants) // (size + 1))
    return addresses | {"work": rows + at.CYCLE_MATRICES * size}


def _varies(term: Term) -> bool:
    return any(isinstance(x.head, Place) and x.head.name in _SAMPLE for x in (term, *term.inputs))


def _without_divisions(terms: Vector) -> Vector:
    """A division by a constant becomes a product with its reciprocal, which is far quicker."""
    tape, new = terms[0].tape, dict[Term, Term]()
    for term in ancestry(terms):
        if isinstance(term.head, str) and _varies(term):
            arguments = [new.get(x, x) for x in term.arguments]
            if term.head == "/" and not _varies(arguments[1]):
                new[term] = arguments[0] * (tape.one / arguments[1])
            else:
                new[term] = tape.apply(term.head, *arguments)
    return [new.get(term, term) for term in terms]
