"""The stretches in which the equations are smooth, which every stepping method takes one by one."""

import math

from saemkit.kernels.codegen._functions import call
from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.numerics._lanes import Lanes, any_lane, fabs, splat, where
from saemkit.kernels.numerics._maths import is_finite, minimum
from saemkit.kernels.solvers._system import (
    EARLIEST,
    GOAL,
    LATEST,
    MAY_SWITCH,
    NOT_FINITE,
    NOW,
    SLOPE,
    SWITCHES,
    SolverState,
    X,
    fail,
)

_INSIDE = 1e-14  # Relative to the time.
# Of the way to the goal. Bounds can be too wide however short the interval, as for f(t) - f(t), so
# in one this short only a change between its ends counts.
_FINEST = 1e-3


@inline
def begin_stretch(system: SolverState) -> tuple[Lanes, Lanes]:
    """Finds the first slopes. Gives the stretch's end, and the lanes that have to move and can."""
    history, memory, clock = system
    # The equations see only times just inside the stretch, so a switch at its end is unseen.
    margin = _INSIDE * (fabs(clock[NOW]) + fabs(clock[GOAL]))
    end = _next_switch(system, margin) if history.switches else clock[GOAL]
    clock[EARLIEST], clock[LATEST] = clock[NOW] + margin, end - 2.0 * margin
    call(history.slopes, (clock,))
    sizes = splat(0.0)
    for i in range(history.size):
        sizes += fabs(memory[SLOPE, i]) + fabs(memory[X, i])
    moving = clock[NOW] < end
    if any_lane(moving > is_finite(sizes)):
        fail(system, moving > is_finite(sizes), NOT_FINITE)
    return end, moving * is_finite(sizes)


@routine
def _next_switch(system: SolverState, margin: Lanes) -> Lanes:
    """Its time to within `margin`, or else the goal, by bisection."""
    history, _, clock = system
    reached, last = clock[NOW] + margin, clock[GOAL] - margin
    width, beyond = last - reached, splat(math.inf)  # A switch is known to come before `beyond`.
    finest, seeking = _FINEST * width, width > 0.0
    while any_lane(seeking):
        width = minimum(width, 0.5 * (beyond - reached))
        clock[EARLIEST], clock[LATEST] = reached, minimum(reached + width, last)
        call(history.switches, (clock,))
        beyond = where(seeking * clock[SWITCHES], clock[LATEST], beyond)
        is_clear = clock[SWITCHES] + clock[MAY_SWITCH] * (width > finest + margin) == 0.0
        reached = where(seeking * is_clear, clock[LATEST], reached)
        width *= where(is_clear, 2.0, 0.5)
        seeking *= (reached < last) * (beyond - reached > margin)
    return minimum(beyond, clock[GOAL])
