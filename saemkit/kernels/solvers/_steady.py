"""Steady state: the states just before a dose, when its train has run for ever.

A cycle, which is one dosing interval, takes the states from x to F(x). If F were linear with the
Jacobian J, m cycles would add (I + J + ... + J^(m-1)) (F(x) - x), and squaring J doubles m. For a
large m that is Newton's step. Unlike Newton's, it goes only where repeated doses go: never to an
unstable state, or to the negative root that saturable elimination has.
"""

import math
from typing import Any

from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.numerics._lanes import (
    LaneArray,
    Lanes,
    any_lane,
    fabs,
    fma,
    lane,
    splat,
    view,
    where,
)
from saemkit.kernels.numerics._maths import maximum, minimum
from saemkit.kernels.solvers._advance import advance, start_afresh
from saemkit.kernels.solvers._exponential import product
from saemkit.kernels.solvers._system import (
    ACCUMULATES,
    AFTER,
    BEFORE,
    CHANGE,
    CYCLE_MATRICES,
    EXACT,
    FAILED,
    INIT,
    KEPT,
    LAST_AMOUNT,
    LAST_TIME,
    NO_STEADY_STATE,
    NOW,
    PEAK,
    RATES,
    SLOPE,
    SolverState,
    X,
    clock_and_memory,
    copy_states,
    fail,
    fill_states,
)
from saemkit.kernels.solvers._trains import (
    DELAY,
    ENDED,
    FLOW,
    GIVEN,
    LENGTH,
    PERIOD,
    RECORDED,
    STARTED,
    TARGET,
    TRAIN,
    start_dose,
)

# Rounding in F(x) - x grows with the cycles that are summed, where an amount is conserved.
_LINEAR_DOUBLINGS, _DOUBLINGS, _LINEAR_DRIFT = 30, 24, 1e-6
_ENDLESS = 0.01  # A state that the last doubling still changes by this share grows for ever.
_MOST_STEPS = 200  # Each moves a state by at most `_TRUST`, so these cover any usual range.
_PLAIN_STEPS = 3  # They let what is fast settle, which costs less than a Jacobian.
_TRUST = 0.3  # The share of its size by which a state may be extrapolated.
_MOST_SLACK = 100.0  # Times the tolerance: what the solver's own noise may leave of a slow state.
_FEWEST_CYCLES, _MOST_CYCLES = 32, 2**14  # For equations that read the time.
_TINY = 1e-150  # Its square is still a normal number.
_LARGE = 2.0**200  # An amount beside which any constant inflow is lost in rounding.


def settle(history: Any, address: Any, train_at: Any, adds: int) -> None:
    """With `adds`, what the train contributes joins the present states."""
    clock, memory = clock_and_memory(history, address)
    system = SolverState(history, memory, clock)
    train = view(train_at, (TRAIN,))[0]
    size = history.size
    matrices = memory[history.work - CYCLE_MATRICES * size :]
    copy_states(system, X, KEPT)
    # The states without the drug are taken off, or a baseline would count twice.
    for share in range(1 - adds, 2):
        if history.method == EXACT:
            unsettled = _solve_linear(system, train, share, matrices)
        else:
            unsettled = _solve_nonlinear(system, train, share, matrices)
        if history.reads_time:
            unsettled = _dose_from_long_before(system, train, share, unsettled)
        if any_lane(unsettled):
            fail(system, unsettled, NO_STEADY_STATE)
        for i in range(history.declared):
            memory[KEPT, i] += (2.0 * share - 1.0) * memory[X, i]
    for i in range(size):
        # Failure is kept, in either case. A hazard's integral goes on from where it was.
        is_kept = adds or i >= history.declared
        memory[X, i] = memory[KEPT, i] if is_kept else fma(0.0, memory[KEPT, i], memory[X, i])
    system.clock[NOW] = train[GIVEN]


@routine
def _cycle(system: SolverState, train: LaneArray, share: float, earlier: float) -> None:
    """An interval with `share` of the dose. It ends `earlier` intervals before the dose's row."""
    memory, state = system.memory, int(lane(train[TARGET], 0))
    last = train[GIVEN] - earlier * train[PERIOD]
    first = last - train[PERIOD]
    start = first + fma(train[STARTED], train[PERIOD], train[DELAY])
    end = first + fma(train[ENDED], train[PERIOD], train[DELAY] + train[LENGTH])
    start_afresh(system, lane(first, 0))
    fill_states(system, RATES, 0.0)
    memory[LAST_TIME, state] = start - train[PERIOD]
    memory[LAST_AMOUNT, state] = share * train[RECORDED]
    running = train[STARTED] - train[ENDED]
    for piece in range(3):  # One dose starts, and one ends.
        starts = (start <= end) if piece == 0 else (start > end)
        time = last if piece == 2 else minimum(where(starts, start, end), last)
        memory[RATES, state] = share * running * train[FLOW]
        advance(system, maximum(time, system.clock[NOW]))
        if piece < 2:
            start_dose(system, train, starts, share)
            running += 2.0 * starts - 1.0
    # A state on which nothing depends, such as an AUC, has no steady state. It starts afresh.
    for i in range(system.history.size):
        memory[X, i] = where(memory[ACCUMULATES, i], memory[INIT, i], memory[X, i])


@routine
def _solve_linear(
    system: SolverState, train: LaneArray, share: float, matrices: LaneArray
) -> Lanes:
    """F is linear, so one step is exact. Gives the lanes that do not settle."""
    size, memory = system.history.size, system.memory
    fill_states(system, RATES, 0.0)
    for j in range(size):
        fill_states(system, X, 0.0)
        memory[X, j] = splat(_LARGE)
        system.clock[NOW] = splat(0.0)
        advance(system, train[PERIOD])
        for i in range(size):
            matrices[i, j] = where(memory[ACCUMULATES, i], 0.0, memory[X, i] * (1 / _LARGE))
    copy_states(system, INIT, BEFORE)
    copy_states(system, INIT, X)
    _cycle(system, train, share, 0.0)
    copy_states(system, X, AFTER)
    growth = _extrapolate(system, matrices, _LINEAR_DOUBLINGS, math.inf)
    return (growth < _LINEAR_DRIFT) == 0.0


@routine
def _solve_nonlinear(
    system: SolverState, train: LaneArray, share: float, matrices: LaneArray
) -> Lanes:
    """Each step is a true cycle, then an extrapolation. Gives the lanes that do not settle."""
    history, memory, clock = system
    copy_states(system, INIT, BEFORE)
    unsettled, is_stale, slack, previous = splat(1.0), splat(1.0), splat(1.0), splat(math.inf)
    endless = splat(0.0)
    for step in range(_MOST_STEPS):
        copy_states(system, BEFORE, X)
        _cycle(system, train, share, 0.0)
        for i in range(history.size):
            memory[AFTER, i] = memory[X, i]
            memory[PEAK, i] = maximum(memory[PEAK, i], fabs(memory[X, i]))
        is_near = splat(0.0)
        if step >= _PLAIN_STEPS:
            if any_lane(unsettled * is_stale):
                _differentiate(system, train, share, matrices)
            growth = _extrapolate(system, matrices, _DOUBLINGS, _TRUST)
            is_whole = growth < math.inf
            endless = maximum(endless, unsettled * is_whole * (growth > _ENDLESS))
            distance = _distance(system)
            # A Jacobian from far away may converge too, and take an unstable state for stable.
            is_close = distance * math.sqrt(history.rtol) < 1.0
            is_stale = 1.0 - is_whole * is_close * (distance < 0.1 * previous)
            is_stalled = is_whole * (distance > 0.5 * previous) * (distance < _MOST_SLACK)
            slack = where(is_stalled, minimum(2.0 * slack, splat(_MOST_SLACK)), slack)
            is_near, previous = is_whole * (distance <= slack), distance
        for i in range(history.size):
            # Only a true cycle may change a state's sign.
            kept = where(
                memory[X, i] * memory[AFTER, i] > 0.0, memory[X, i], 0.1 * memory[AFTER, i]
            )
            memory[BEFORE, i] = where(unsettled, kept, memory[BEFORE, i])
        unsettled *= (is_near + endless + clock[FAILED]) == 0.0
        if not any_lane(unsettled):
            break
    copy_states(system, BEFORE, X)
    return unsettled + endless


@routine
def _differentiate(
    system: SolverState, train: LaneArray, share: float, jacobian: LaneArray
) -> None:
    """At BEFORE, by forward differences whose length balances curvature and the solver's error."""
    history, memory, _ = system
    for j in range(history.size):
        step = (
            math.sqrt(history.rtol) * _size(system, j) * where(memory[BEFORE, j] < 0.0, -1.0, 1.0)
        )
        step = where(memory[ACCUMULATES, j], 0.0, step)
        if any_lane(fabs(step)):
            copy_states(system, BEFORE, X)
            memory[X, j] += step
            _cycle(system, train, share, 0.0)
        for i in range(history.size):
            jacobian[i, j] = where(step, (memory[X, i] - memory[AFTER, i]) / step, 0.0)


@inline
def _size(system: SolverState, state: int) -> Lanes:
    """A trough that is nearly 0 is measured against the state's peak."""
    return fabs(system.memory[AFTER, state]) + 0.01 * system.memory[PEAK, state]


@routine
def _extrapolate(system: SolverState, matrices: LaneArray, doublings: int, trust: float) -> Lanes:
    """X becomes the end of many cycles from BEFORE, of which the first gave AFTER.

    Gives the relative change that the last doubling made, or infinity if it stopped short, for
    `trust` or because the cycles diverge.
    """
    size, memory = system.history.size, system.memory
    power, total, more = matrices[0:], memory[CHANGE], memory[SLOPE]
    for i in range(size):
        total[i] = memory[AFTER, i] - memory[BEFORE, i]
    going, growth = splat(1.0), splat(0.0)
    for doubling in range(doublings):
        growth, trace = splat(0.0), splat(0.0)
        for i in range(size):
            trace += power[i, i]
        # The trace is the sum of the eigenvalues' powers, so it shows one that is beyond 1.
        going *= fabs(trace) < 2.0 * size
        for i in range(size):
            more[i] = product(power[i], total, size)
            beyond = total[i] + more[i] - (memory[AFTER, i] - memory[BEFORE, i])
            going *= fabs(beyond) <= trust * (_size(system, i) + _TINY)
            whole = fabs(memory[BEFORE, i]) + fabs(total[i]) + _TINY
            growth = maximum(growth, fabs(more[i]) / whole)
        for i in range(size):
            total[i] += where(going, more[i], 0.0)
        if not any_lane(going * ((growth > 1e-12) + (fabs(trace) > 1e-6))):
            break
        square = matrices[(1 + doubling % 2) * size :]
        for i in range(size):
            for j in range(size):
                entry = splat(0.0)
                for k in range(size):
                    entry = fma(power[i, k], power[k, j], entry)
                square[i, j] = where(fabs(entry) < _TINY, 0.0, entry)  # Subnormals are slow.
        power = square
    for i in range(size):
        memory[X, i] = memory[BEFORE, i] + total[i]
    return where(going, growth, math.inf)


@inline
def _distance(system: SolverState) -> Lanes:
    """From BEFORE to X, in multiples of the solver's tolerance."""
    history, memory, _ = system
    worst = splat(0.0)
    for i in range(history.size):
        tolerance = history.rtol * fabs(memory[X, i]) + history.atol * memory[PEAK, i] + _TINY
        worst = maximum(worst, fabs(memory[X, i] - memory[BEFORE, i]) / tolerance)
    return worst


@routine
def _dose_from_long_before(
    system: SolverState, train: LaneArray, share: float, unsettled: Lanes
) -> Lanes:
    """Cycles differ if the equations read t. Doses start ever earlier, until that is moot."""
    history, memory, clock = system
    for i in range(history.size):
        memory[X, i] = where(unsettled, memory[INIT, i], memory[X, i])
        memory[PEAK, i] = where(unsettled, 0.0, memory[PEAK, i])
    count, unsettled = _FEWEST_CYCLES, splat(1.0)
    while any_lane(unsettled) and count <= _MOST_CYCLES:
        copy_states(system, X, BEFORE)
        for earlier in range(count - 1, -1, -1):
            _cycle(system, train, share, float(earlier))
        unsettled *= (_distance(system) > 10.0) * (clock[FAILED] == 0.0)
        count *= 2
    return unsettled
