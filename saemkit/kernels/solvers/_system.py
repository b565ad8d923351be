"""What the solvers share: a subject's history, its events, and the memory of one solve."""

import math
from typing import Any, NamedTuple

import numpy as np

from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.numerics._lanes import LaneArray, Lanes, any_lane, lane, splat, view, where
from saemkit.kernels.numerics._maths import best_lane

# One for each subject. It is longer than a cache line, so threads do not fight over the tallies.
HISTORY = np.dtype(
    [
        # Addresses: of the solver's parts, which are 0 for a closed form, then of the model's.
        *((name, np.int64) for name in ("solve", "move", "settle")),
        *((name, np.int64) for name in ("prepare", "flow", "sample", "switches")),
        *((name, np.int64) for name in ("slopes", "usual", "stiff")),
        *((name, np.int64) for name in ("size", "work", "method", "max_steps")),
        ("declared", np.int64),  # The states after these are the integrals of hazards.
        *((name, np.int64) for name in ("first", "last", "width", "records", "doses")),
        # The subject's occasions, the length of its z, and that of an occasion's parameters.
        *((name, np.int64) for name in ("occasions", "effects", "stride")),
        ("reads_time", np.bool_),  # Whether the equations use t itself.
        ("washout", np.bool_),  # Whether no occasion's parameters affect another's observations.
        *((name, np.float64) for name in ("rtol", "atol", "step", "first_step")),
        # For LL2: its variant, the steps that can be and were recorded, and what a solve does.
        *((name, np.int64) for name in ("ll2", "tape", "recorded", "phase")),
        # `faults` has a bit for each kind that was met, and `fault` is the last.
        *((name, np.int64) for name in ("solves", "failures", "faults", "fault")),
        ("fault_time", np.float64),
    ],
    align=True,
)
EXACT, ADAPTIVE, LINEARISED = range(3)
PUBLISHED, DELAYED = 1, 2
PLAIN, RECORDING, REPLAYING = range(3)
TOO_MANY_STEPS, NOT_FINITE, NO_STEADY_STATE, IMPOSSIBLE_DOSE = range(1, 5)

# An event's fields, which the model's columns follow. RECORD and STATE are -1 if it has none.
# SPAN is the length of the subject's history. RUN counts the events from this one on that only
# observe, for consecutive records.
TIME, SPAN, RESET, LOAD, RECORD, RUN, STATE = range(7)
AMOUNT, RATE, DURATION, INTERVAL, COUNT, STEADY, OCCASION, FIELDS = range(7, 15)
EMPTIES, RESTARTS = 1, 2  # At the first kind of reset, time and the hazards' integrals run on.
LOAD_BEFORE, LOAD_AFTER = 1, 2  # When the columns take effect: around the move to its time.
MODELLED_RATE, MODELLED_DURATION = -1, -2

# The rows of memory, each with a place for every state and one more. From INIT on they are the
# model's: those named, then the matrix of a linear system, or else any Jacobian, then its
# constants. The matrices for steady states follow, and a solver's own rows start at history.work.
X, SLOPE, PEAK, RATES, LAST_TIME, LAST_AMOUNT, KEPT, BEFORE, AFTER, CHANGE = range(10)
INIT, LAG, BIOAV, MODEL_DURATION, MODEL_RATE, ACCUMULATES, SEPARATED, MATRIX = range(10, 18)
CYCLE_MATRICES = 3

# The clock, which comes before the memory: for the events, then for a method's steps.
NOW, GOAL, FAILED, NEXT_KEY, NEXT_TIME, LENGTH, HORIZON, BASE, RUNGS, CURSOR = range(10)
STEP, EARLIEST, LATEST, RTOL, ATOL, ACTIVE, EXCESS, FASTEST, IS_STIFF = range(10, 19)
SWITCHES, MAY_SWITCH, CLOCK = range(19, 22)
_ENOUGH_ROWS = 2**30  # The memory comes last, and takes whatever is left.


class SolverState(NamedTuple):
    history: Any
    memory: LaneArray
    clock: LaneArray


@inline
def clock_and_memory(history: Any, address: Any) -> tuple[LaneArray, LaneArray]:
    clock, rest = view(address, (CLOCK,))
    return clock, view(rest, (_ENOUGH_ROWS, history.size + 1))[0]


@inline
def copy_states(system: SolverState, source: int, target: int) -> None:
    for i in range(system.history.size):
        system.memory[target, i] = system.memory[source, i]


@inline
def fill_states(system: SolverState, row: int, value: float) -> None:
    for i in range(system.history.size):
        system.memory[row, i] = splat(value)


@routine
def fail(system: SolverState, lanes: Lanes, fault: int) -> None:
    """The states of these lanes become NaN, which rejects their parameters and no others."""
    history, memory, clock = system
    new = lanes > clock[FAILED]
    if any_lane(new):
        history.fault, history.fault_time = fault, lane(clock[NOW], best_lane(new))
        history.faults |= 1 << fault
    clock[FAILED] = where(lanes, 1.0, clock[FAILED])
    for i in range(history.size):
        memory[X, i] = where(lanes, math.nan, memory[X, i])
