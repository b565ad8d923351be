"""Adaptive integration. Each lane has its own time and step, so none spoils another's accuracy."""

import math
from typing import Any

from saemkit.kernels.codegen._functions import call
from saemkit.kernels.compiler._jit import inline
from saemkit.kernels.numerics._lanes import Lanes, any_lane, ceil, lane, splat, sqrt, where
from saemkit.kernels.numerics._maths import maximum, minimum
from saemkit.kernels.solvers._smooth import begin_stretch
from saemkit.kernels.solvers._system import (
    ACTIVE,
    ATOL,
    EXCESS,
    FASTEST,
    GOAL,
    IS_STIFF,
    LENGTH,
    NOT_FINITE,
    NOW,
    RTOL,
    STEP,
    TOO_MANY_STEPS,
    SolverState,
    clock_and_memory,
    fail,
)

# The usual control of a step: aim just below the tolerance, and limit each change.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.1, 6.0
# Times, in units of the fastest rate's. The explicit method is stable for steps up to 3.3.
_LIMITED, _WORTH_SWITCHING, _SWITCH_BACK = 2.0, 15.0, 2.0


def integrate(history: Any, address: Any) -> None:
    clock, memory = clock_and_memory(history, address)
    clock[RTOL], clock[ATOL] = splat(history.rtol), splat(history.atol)
    system = SolverState(history, memory, clock)
    for _stretch in range(history.max_steps):
        end, active = begin_stretch(system)
        _integrate_smooth(system, end, active)
        clock[NOW] = end
        if not any_lane(end < clock[GOAL]):
            return
    fail(system, clock[NOW] < clock[GOAL], TOO_MANY_STEPS)


@inline
def _integrate_smooth(system: SolverState, end: Lanes, active: Lanes) -> None:
    history, _, clock = system
    now, step = clock[NOW], clock[STEP]
    is_stiff = lane(clock[IS_STIFF], 0) > 0
    for _attempt in range(history.max_steps):
        pieces = maximum(ceil((end - now) / step), splat(1.0))
        length = (end - now) / pieces
        clock[NOW], clock[LENGTH], clock[ACTIVE] = now, length, active
        call(history.stiff if is_stiff else history.usual, (clock,))
        now = where(active * (clock[EXCESS] <= 1.0), where(pieces > 1.0, now + length, end), now)
        step = where(active, _next_step(step, length, clock[EXCESS]), step)
        if history.stiff:
            is_stiff = _is_stiff(is_stiff, active * clock[FASTEST], step, end - now)
        active *= now < end
        stuck = active > (now + step > now)
        if any_lane(stuck):
            fail(system, stuck, NOT_FINITE)
            active -= stuck
        if not any_lane(active):
            break
    if any_lane(active):
        fail(system, active, TOO_MANY_STEPS)
    clock[STEP], clock[IS_STIFF] = step, splat(1.0 * is_stiff)


@inline
def _next_step(step: Lanes, length: Lanes, excess: Lanes) -> Lanes:
    factor = _SAFETY / sqrt(sqrt(excess))
    factor = where(factor > _LEAST_FACTOR, factor, _LEAST_FACTOR)
    # A step that an event cut short says nothing against the longer one.
    longest = maximum(_MOST_FACTOR * length, where(step < math.inf, step, 0.0))
    return minimum(factor * length, longest)


@inline
def _is_stiff(is_stiff: bool, fastest: Lanes, step: Lanes, left: Lanes) -> bool:
    if is_stiff:
        return bool(any_lane(step * fastest > _SWITCH_BACK))
    return bool(any_lane((step * fastest > _LIMITED) * (left * fastest > _WORTH_SWITCHING)))
