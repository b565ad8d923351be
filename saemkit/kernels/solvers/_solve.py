"""One subject's states at each record, from its events. It is compiled once, for all models."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import from_dtype, types

from saemkit._arrays import Array
from saemkit.kernels.codegen._functions import FLOAT_POINTER, LANE_POINTER, call
from saemkit.kernels.compiler._jit import callback, inline
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray, any_lane, splat, total, view, where
from saemkit.kernels.numerics._maths import is_finite
from saemkit.kernels.solvers import _adaptive, _exponential, _linearised
from saemkit.kernels.solvers._advance import advance, start_afresh
from saemkit.kernels.solvers._steady import settle
from saemkit.kernels.solvers._system import (
    ADAPTIVE,
    CLOCK,
    CURSOR,
    EMPTIES,
    EXACT,
    FAILED,
    HISTORY,
    HORIZON,
    INIT,
    LAST_AMOUNT,
    LAST_TIME,
    LINEARISED,
    LOAD,
    LOAD_AFTER,
    LOAD_BEFORE,
    NEXT_KEY,
    NEXT_TIME,
    NOT_FINITE,
    NOW,
    OCCASION,
    PEAK,
    RATES,
    RECORD,
    RESET,
    RUN,
    RUNGS,
    SEPARATED,
    SPAN,
    STATE,
    STEADY,
    TIME,
    SolverState,
    X,
    clock_and_memory,
    fail,
    fill_states,
)
from saemkit.kernels.solvers._trains import TRAIN, begin_train, deliver

_MOVERS = {
    EXACT: _exponential.propagate,
    LINEARISED: _linearised.integrate,
    ADAPTIVE: _adaptive.integrate,
}


def solver_addresses(method: int, steady: bool) -> dict[str, int]:
    """Each part is compiled when first needed, so no fit waits for what it never uses."""
    addresses = {
        "solve": _compiled(_solve, FLOAT_POINTER, LANE_POINTER, LANE_POINTER).address,
        "move": _compiled(_MOVERS[method], LANE_POINTER).address,
    }
    if steady:
        addresses["settle"] = _compiled(settle, LANE_POINTER, LANE_POINTER, types.intp).address
    return addresses


@cache
def _compiled(function: Callable[..., None], *arguments: Any) -> Any:
    return callback(function, types.void(from_dtype(HISTORY), *arguments), "solvers")


def scratch_needed(histories: Array) -> int:
    """In lanes, for the parts that `_solve` lays out."""
    size, method, work = (int(histories[name][0]) for name in ("size", "method", "work"))
    ahead = histories["records"] * size + histories["doses"] * TRAIN
    own = {
        EXACT: _exponential.rows_needed(size),
        LINEARISED: _linearised.rows_needed(size, int(histories["tape"].max())),
    }
    return int(ahead.max() + CLOCK + (work + own.get(method, 0)) * (size + 1))


def _solve(history: Any, events_at: Any, phi: Any, scratch: Any) -> None:
    """From phi[occasion], it leaves the states of each record at the start of `scratch`."""
    size, events = history.size, view(events_at, (history.last, history.width))[0]
    states, rest = view(scratch, (history.records, size))
    trains, rest = view(rest, (history.doses, TRAIN))
    clock, memory = clock_and_memory(history, rest)
    system, count = SolverState(history, memory, clock), np.intp(0)
    clock[FAILED] = clock[CURSOR] = splat(0.0)
    index = history.first
    while index < history.last:
        index += _sample_run(system, events[index:], states)
        event, index = events[index], index + 1
        if event[LOAD] == LOAD_BEFORE:
            _load(system, phi, event)
        if not event[RESET] or (event[RESET] == EMPTIES and history.declared < size):
            count = _run_until(system, trains, count, event[TIME])
        if event[LOAD] == LOAD_AFTER:
            _load(system, phi, event)
        if event[RESET]:
            if index > history.first + 1:
                _notice_overflow(system)
            _reset(system, event[TIME], history.declared if event[RESET] == EMPTIES else size)
            count = np.intp(0)
        if event[STATE] >= 0:
            begin_train(system, event, trains[count])
            if event[STEADY]:
                call(history.settle, (history, clock, trains[count], int(event[STEADY]) - 1))
            count = deliver(system, trains, count + 1, splat(event[TIME]))
        if event[RECORD] >= 0:
            for i in range(size):
                states[int(event[RECORD]), i] = system.memory[X, i]
    _notice_overflow(system)
    history.solves += WIDTH
    history.failures += int(total(clock[FAILED]))


@inline
def _sample_run(system: SolverState, events: Array, states: LaneArray) -> int:
    """A closed form takes at once the observations that precede any dose. Gives their number."""
    history, memory, clock = system
    if not history.sample or not events[0, RUN] or any_lane(memory[SEPARATED, 0] == 0.0):
        return 0
    count = int(events[0, RUN])
    if any_lane(clock[NEXT_KEY] <= events[count - 1, TIME]):
        count = 0
        while not any_lane(clock[NEXT_KEY] <= events[count, TIME]):
            count += 1
    if count:
        call(history.sample, (count, events, states[int(events[0, RECORD]) :], clock))
    return count


@inline
def _load(system: SolverState, phi: Any, event: Array) -> None:
    own = view(phi, (int(event[OCCASION]), system.history.stride))[1]
    call(system.history.prepare, (own, event, system.clock))
    system.clock[HORIZON] = splat(event[SPAN])
    system.clock[RUNGS] = splat(0.0)


@inline
def _notice_overflow(system: SolverState) -> None:
    """It lasts until a reset, so there is no need to look more often."""
    size = splat(0.0)
    for i in range(system.history.size):
        size += system.memory[X, i]
    if any_lane(is_finite(size) == 0.0):
        fail(system, is_finite(size) == 0.0, NOT_FINITE)


@inline
def _reset(system: SolverState, time: float, states: int) -> None:
    for i in range(states):
        system.memory[X, i] = system.memory[INIT, i]
    fill_states(system, PEAK, 0.0)
    fill_states(system, RATES, 0.0)
    fill_states(system, LAST_TIME, time)
    fill_states(system, LAST_AMOUNT, 0.0)
    start_afresh(system, time)
    system.clock[NEXT_KEY] = splat(math.inf)


@inline
def _run_until(system: SolverState, trains: LaneArray, count: int, time: float) -> int:
    """Each lane stops at its own doses on the way."""
    clock = system.clock
    while True:
        due = clock[NEXT_KEY] <= time
        stop = where(due * (clock[NEXT_TIME] < time), clock[NEXT_TIME], time)
        advance(system, where(stop > clock[NOW], stop, clock[NOW]))
        if not any_lane(due):
            return count
        count = deliver(system, trains, count, where(due, clock[NEXT_KEY], time))
