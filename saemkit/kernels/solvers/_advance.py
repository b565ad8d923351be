"""Moving the states to a later time, by the history's method."""

from saemkit.kernels.codegen._functions import call
from saemkit.kernels.compiler._jit import inline
from saemkit.kernels.numerics._lanes import Lanes, any_lane, splat
from saemkit.kernels.solvers._system import (
    EXACT,
    GOAL,
    HORIZON,
    IS_STIFF,
    LENGTH,
    NOW,
    SEPARATED,
    STEP,
    SolverState,
)


@inline
def advance(system: SolverState, target: Lanes) -> None:
    """The rates hold meanwhile. No lane's target may be before its time."""
    history, memory, clock = system
    elapsed = target - clock[NOW]
    if not any_lane(elapsed):
        return
    if history.method != EXACT or any_lane(memory[SEPARATED, 0] == 0.0):
        clock[GOAL] = target
        call(history.move, (history, clock))
    else:
        clock[LENGTH] = elapsed
        call(history.flow, (clock,))
    clock[NOW] = target


@inline
def start_afresh(system: SolverState, time: float) -> None:
    """An adaptive method forgets its step, so that the same start gives the same result."""
    clock = system.clock
    clock[NOW], clock[IS_STIFF] = splat(time), splat(0.0)
    clock[STEP] = system.history.first_step * clock[HORIZON]
