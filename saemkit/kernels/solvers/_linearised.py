"""Local linearisation, and its extension to nearby parameters (Donnet and Samson 2007, appendix B).

LL replaces the equations on each step by their tangent in the states and the time, and solves that
exactly. LL2 keeps each step's R0, the integral of exp(J s), and so needs no new exponential.
"""

from typing import Any

from saemkit.kernels.codegen._functions import call
from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.numerics._lanes import LaneArray, Lanes, any_lane, fabs, lane, splat, where
from saemkit.kernels.solvers import _exponential
from saemkit.kernels.solvers._exponential import advance_linear, product
from saemkit.kernels.solvers._smooth import begin_stretch
from saemkit.kernels.solvers._system import (
    CURSOR,
    GOAL,
    MATRIX,
    NOT_FINITE,
    NOW,
    RECORDING,
    REPLAYING,
    RUNGS,
    SLOPE,
    TOO_MANY_STEPS,
    SolverState,
    X,
    clock_and_memory,
    fail,
)

_SLACK = 1e-3  # The share of a step by which the last one may be longer.
_CHANGE, _INFLOW, _EXPONENTIAL = range(3)
# A recorded step. The first two rows end in its start and its length.
_OLD_SLOPE, _OLD_CHANGE, _END_SLOPE, _R0 = range(4)


def rows_needed(size: int, tape: int) -> int:
    return _EXPONENTIAL + _exponential.rows_needed(size + 1) + tape * (_R0 + size)


def integrate(history: Any, address: Any) -> None:
    clock, memory = clock_and_memory(history, address)
    system = SolverState(history, memory, clock)
    for _stretch in range(history.max_steps):
        start = clock[NOW]
        end, active = begin_stretch(system)
        for count in range(1, history.max_steps + 1):
            if count > 1:
                call(history.slopes, (clock,))
            reached = start + count * history.step
            reached = where(end - reached > _SLACK * history.step, reached, end)
            _step(system, where(active, reached - clock[NOW], 0.0))
            clock[NOW] = reached
            active *= reached < end
            if not any_lane(active):
                break
        if any_lane(active):
            fail(system, active, TOO_MANY_STEPS)
        clock[NOW] = end
        if not any_lane(end < clock[GOAL]):
            return
    fail(system, clock[NOW] < clock[GOAL], TOO_MANY_STEPS)


@inline
def _step(system: SolverState, length: Lanes) -> None:
    history, memory, clock = system
    size, work, cursor = history.size, memory[history.work :], int(lane(clock[CURSOR], 0))
    tape = work[_EXPONENTIAL + _exponential.rows_needed(size + 1) + cursor * (_R0 + size) :]
    if history.phase == REPLAYING and cursor < history.recorded and _fits(system, tape, length):
        _replay(system, tape, length)
        clock[CURSOR] += 1.0
        return
    # The time since the step began is one more state, so one exponential gives R0 and R1.
    matrix = memory[MATRIX:][: size + 1]
    for i in range(size + 1):
        matrix[size, i] = work[_CHANGE, i] = splat(0.0)
        work[_INFLOW, i] = memory[SLOPE, i] if i < size else splat(1.0)
    clock[RUNGS] = splat(0.0)
    too_fast = advance_linear(
        matrix, work[_CHANGE], work[_INFLOW], length, work[_EXPONENTIAL:], clock
    )
    if any_lane(too_fast * length):
        fail(system, too_fast * (length > 0.0), NOT_FINITE)
    for i in range(size):
        memory[X, i] = where(length > 0.0, memory[X, i] + work[_CHANGE, i], memory[X, i])
    if history.phase == RECORDING and cursor < history.tape:
        _record(system, matrix, tape, length)
        clock[CURSOR], history.recorded = splat(cursor + 1), cursor + 1


@routine
def _record(system: SolverState, matrix: LaneArray, tape: LaneArray, length: Lanes) -> None:
    history, memory, clock = system
    size, work = history.size, memory[history.work :]
    tape[_OLD_SLOPE, size], tape[_OLD_CHANGE, size] = clock[NOW], length
    for i in range(size):
        tape[_OLD_SLOPE, i], tape[_OLD_CHANGE, i] = memory[SLOPE, i], work[_CHANGE, i]
        tape[_END_SLOPE, i] = memory[SLOPE, i] + product(matrix[i], work[_CHANGE], size + 1)
    for j in range(size):
        for i in range(size + 1):
            work[_CHANGE, i], work[_INFLOW, i] = splat(0.0), splat(1.0 if i == j else 0.0)
        advance_linear(matrix, work[_CHANGE], work[_INFLOW], length, work[_EXPONENTIAL:], clock)
        for i in range(size):
            tape[_R0 + i, j] = work[_CHANGE, i]


@inline
def _fits(system: SolverState, tape: LaneArray, length: Lanes) -> bool:
    """A change in a lag can add or remove a step, which is then taken afresh."""
    size = system.history.size
    gap = fabs(tape[_OLD_SLOPE, size] - system.clock[NOW]) + fabs(tape[_OLD_CHANGE, size] - length)
    return not any_lane(gap > 0.1 * system.history.step)


@inline
def _replay(system: SolverState, tape: LaneArray, length: Lanes) -> None:
    """Eq. 7 for a tiny change in phi, in which exp(J h) dx is dx + R0 J dx."""
    history, memory, _ = system
    size, change = history.size, memory[history.work + _CHANGE]
    for i in range(size):
        change[i] = memory[SLOPE, i] - tape[_OLD_SLOPE, i]
    for i in range(size):
        longer = tape[_END_SLOPE, i] * (length - tape[_OLD_CHANGE, size])
        memory[X, i] += tape[_OLD_CHANGE, i] + product(tape[_R0 + i], change, size) + longer
