"""The exact solution of any linear system x' = A x + u, by the matrix exponential.

Scaling and squaring (Moler and Van Loan 2003, method 3), with the squares kept: rung j holds
E = exp(A h 2^j) and its integral G. An interval then costs products with vectors alone, one for
each binary digit of its length in units of h, and a Taylor series for what is left.
"""

import math
from typing import Any

from numba.extending import register_jitable

from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.numerics._lanes import (
    LaneArray,
    Lanes,
    any_lane,
    fabs,
    floor,
    fma,
    lane,
    splat,
    where,
)
from saemkit.kernels.numerics._maths import is_finite, maximum
from saemkit.kernels.solvers._system import (
    BASE,
    GOAL,
    HORIZON,
    MATRIX,
    NOT_FINITE,
    NOW,
    RATES,
    RUNGS,
    SolverState,
    X,
    clock_and_memory,
    fail,
)

_REACH, _TERMS = 0.25, 12  # The norm of A h, and the terms that reach rounding error there.
_MOST_RUNGS = 44  # Squarings that are kept. They span rates that differ by over 1e12.
_INFLOW, _SLOPE, _SUM, _SPARE, _LADDER = range(5)


@register_jitable
def rows_needed(size: int) -> int:
    return _LADDER + 2 * size * _MOST_RUNGS


def propagate(history: Any, address: Any) -> None:
    clock, memory = clock_and_memory(history, address)
    size, work = history.size, memory[history.work :]
    matrix, elapsed = memory[MATRIX : MATRIX + size], clock[GOAL] - clock[NOW]
    for i in range(size):
        work[_INFLOW, i] = matrix[i, size] + memory[RATES, i]
    too_fast = advance_linear(matrix, memory[X], work[_INFLOW], elapsed, work, clock)
    if any_lane(too_fast):
        fail(SolverState(history, memory, clock), too_fast, NOT_FINITE)


@routine
def advance_linear(
    matrix: LaneArray,
    x: LaneArray,
    inflow: LaneArray,
    elapsed: Lanes,
    work: LaneArray,
    clock: LaneArray,
) -> Lanes:
    """Moves x, and gives the lanes in which it could not.

    RUNGS counts what is known: h, then each rung. Set it to 0 for a new matrix.
    """
    size = len(matrix)
    if lane(clock[RUNGS], 0) == 0:
        norm = _norm(matrix, 1 / lane(clock[HORIZON], 0), work[_SUM], work[_SPARE])
        clock[BASE], clock[RUNGS] = _REACH / norm, splat(1.0)
    count = floor(elapsed / clock[BASE])
    too_fast = (count < 2.0**_MOST_RUNGS) == 0.0
    count = where(too_fast, 0.0, count)

    for i in range(size):
        work[_SLOPE, i] = product(matrix[i], x, size) + inflow[i]
    _integral(matrix, elapsed - count * clock[BASE], work)
    for i in range(size):
        x[i] += work[_SUM, i]
    rung = 0
    while any_lane(count):
        both = work[_LADDER + 2 * size * rung :]
        if rung + 1 == lane(clock[RUNGS], 0):
            if rung == 0:
                _first_rung(matrix, clock[BASE], work)
            else:
                _square(work[_LADDER + 2 * size * (rung - 1) :], both, size)
            clock[RUNGS] += 1.0
        half = floor(count * 0.5)
        odd = count > 2.0 * half
        if any_lane(odd):
            for i in range(size):
                work[_SUM, i] = product(both[i], x, size) + product(both[size + i], inflow, size)
            for i in range(size):
                x[i] = where(odd, work[_SUM, i], x[i])
        count, rung = half, rung + 1
    return too_fast


@inline
def product(row: LaneArray, vector: LaneArray, size: int) -> Lanes:
    value = splat(0.0)
    for j in range(size):
        value = fma(row[j], vector[j], value)
    return value


@routine
def _norm(matrix: LaneArray, slowest: float, weights: LaneArray, image: LaneArray) -> Lanes:
    """The row-sum norm under weights from a power iteration, so the states' units drop out."""
    size, shift, norm = len(matrix), splat(slowest), splat(slowest)
    for i in range(size):
        weights[i], shift = splat(1.0), maximum(shift, fabs(matrix[i, i]))
    for _ in range(size + 1):
        norm = splat(slowest)
        for i in range(size):
            image[i] = splat(0.0)
            for j in range(size):
                image[i] = fma(fabs(matrix[i, j]), weights[j], image[i])
            norm = maximum(norm, image[i] / weights[i])
        for i in range(size):
            weights[i] += image[i] / shift
    return where(is_finite(norm), norm, math.nan)


@routine
def _integral(matrix: LaneArray, elapsed: Lanes, work: LaneArray) -> None:
    """_SUM becomes the integral of exp(A s) times _SLOPE over a short time, by Horner's rule."""
    size = len(matrix)
    for i in range(size):
        work[_SUM, i] = splat(0.0)
    for term in range(_TERMS, 0, -1):
        share = elapsed * (1.0 / term)
        for i in range(size):
            work[_SPARE, i] = share * (work[_SLOPE, i] + product(matrix[i], work[_SUM], size))
        for i in range(size):
            work[_SUM, i] = work[_SPARE, i]


@routine
def _first_rung(matrix: LaneArray, step: Lanes, work: LaneArray) -> None:
    size = len(matrix)
    for j in range(size):
        for i in range(size):
            work[_SLOPE, i] = splat(1.0 if i == j else 0.0)
        _integral(matrix, step, work)
        for i in range(size):
            work[_LADDER + i, j] = work[_SLOPE, i] + product(matrix[i], work[_SUM], size)
            work[_LADDER + size + i, j] = work[_SUM, i]


@routine
def _square(below: LaneArray, above: LaneArray, size: int) -> None:
    for i in range(size):
        for j in range(size):
            power, integral = splat(0.0), below[size + i, j]
            for k in range(size):
                power = fma(below[i, k], below[k, j], power)
                integral = fma(below[i, k], below[size + k, j], integral)
            above[i, j], above[size + i, j] = power, integral
