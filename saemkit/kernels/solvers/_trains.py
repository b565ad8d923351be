"""Doses under way. A train is one record's doses, numbered from 0, at a fixed interval.

Lag and duration differ between lanes, so each lane counts the doses that have started and ended.
At steady state the counts begin below 0, with the earlier doses that are still due or running.
"""

import math

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline
from saemkit.kernels.numerics._lanes import (
    LaneArray,
    Lanes,
    any_lane,
    ceil,
    fabs,
    fma,
    lane,
    splat,
    where,
)
from saemkit.kernels.numerics._maths import is_finite
from saemkit.kernels.solvers._system import (
    AMOUNT,
    BIOAV,
    COUNT,
    DURATION,
    HORIZON,
    IMPOSSIBLE_DOSE,
    INTERVAL,
    LAG,
    LAST_AMOUNT,
    LAST_TIME,
    MODEL_DURATION,
    MODEL_RATE,
    MODELLED_DURATION,
    MODELLED_RATE,
    NEXT_KEY,
    NEXT_TIME,
    NOW,
    RATE,
    RATES,
    STATE,
    STEADY,
    STEP,
    TIME,
    SolverState,
    X,
    fail,
    fill_states,
)

TARGET, GIVEN, RECORDED, PERIOD, DOSES = range(5)
DELAY, LENGTH, BOLUS, FLOW, STARTED, ENDED, TRAIN = range(5, 12)

_TIE = 1e-14  # Relative. Times this close are the same: 3 * 0.1 is not 0.3.
_SHORTEST = 1e-9  # Relative to the time. Rounding would spoil the amount of a shorter infusion.
_MOST_OUTSTANDING = 1e6  # Intervals that a steady state's lag and infusion may span.


@inline
def begin_train(system: SolverState, event: Array, train: LaneArray) -> None:
    memory, state, interval = system.memory, int(event[STATE]), event[INTERVAL]
    amount, lag = event[AMOUNT] * memory[BIOAV, state], memory[LAG, state]
    rate = memory[MODEL_RATE, state] if event[RATE] == MODELLED_RATE else splat(event[RATE])
    length = splat(event[DURATION])
    if event[AMOUNT] == 0:  # A constant infusion that has reached steady state, and now stops.
        amount, lag, length = rate * interval, splat(0.0), splat(interval)
    elif event[RATE] == MODELLED_DURATION:
        length = memory[MODEL_DURATION, state]
    elif event[RATE] != 0:
        length = amount / rate
    possible = (lag >= 0.0) * (length >= 0.0) * is_finite(amount + lag + length)
    if event[STEADY]:
        possible *= lag + length < _MOST_OUTSTANDING * interval
    if any_lane(possible == 0.0):
        fail(system, possible == 0.0, IMPOSSIBLE_DOSE)
        lag, length = where(possible, lag, 0.0), where(possible, length, 0.0)
    infused = length > _SHORTEST * (abs(event[TIME]) + lag + interval)
    length = where(infused, length, 0.0)

    train[TARGET], train[GIVEN] = splat(event[STATE]), splat(event[TIME])
    train[RECORDED] = splat(event[AMOUNT])
    train[PERIOD], train[DOSES] = splat(interval), splat(event[COUNT])
    train[DELAY], train[LENGTH] = lag, length
    train[BOLUS], train[FLOW] = where(infused, 0.0, amount), where(infused, amount / length, 0.0)
    train[STARTED] = ceil(lag / -interval) if event[STEADY] else splat(0.0)
    train[ENDED] = ceil((lag + length) / -interval) if event[STEADY] else splat(0.0)


@inline
def deliver(system: SolverState, trains: LaneArray, count: int, limit: Lanes) -> int:
    """Starts and ends what has a key up to `limit`, and finds what comes next.

    Gives the number of trains that are left.
    """
    memory, clock = system.memory, system.clock
    fill_states(system, RATES, 0.0)
    clock[NEXT_KEY] = splat(math.inf)
    for index in range(count - 1, -1, -1):
        train = trains[index]
        state = int(lane(train[TARGET], 0))
        starts = _next_start(train)[0] <= limit
        start_dose(system, train, starts, 1.0)
        train[STARTED] += starts
        ended = train[ENDED] + (_next_end(train)[0] <= limit)
        train[ENDED] = where(train[LENGTH] > 0.0, ended, train[STARTED])
        if any_lane(train[ENDED] < train[DOSES]):
            memory[RATES, state] += (train[STARTED] - train[ENDED]) * train[FLOW]
            _expect(clock, *_next_start(train))
            _expect(clock, *_next_end(train))
        else:
            count -= 1
            for field in range(TRAIN if index < count else 0):
                train[field] = trains[count, field]
    return count


@inline
def start_dose(system: SolverState, train: LaneArray, starts: Lanes, share: float) -> None:
    """This share of it, now, in these lanes. The rates are the caller's to set."""
    (history, memory, clock), state = system, int(lane(train[TARGET], 0))
    memory[X, state] += where(starts, share * train[BOLUS], 0.0)
    if history.first_step < math.inf:  # Other equations cannot see these.
        memory[LAST_TIME, state] = where(starts, clock[NOW], memory[LAST_TIME, state])
        memory[LAST_AMOUNT, state] = where(
            starts, share * train[RECORDED], memory[LAST_AMOUNT, state]
        )
        clock[STEP] = where(starts, history.first_step * clock[HORIZON], clock[STEP])


@inline
def _next_start(train: LaneArray) -> tuple[Lanes, Lanes]:
    """Its key, which orders it among records, and its time.

    An additional dose comes after a record of the same time, unless it is lagged.
    """
    time = fma(train[STARTED], train[PERIOD], train[GIVEN] + train[DELAY])
    waits = (train[STARTED] > 0.0) * (train[DELAY] == 0.0)
    key = fma(where(waits, _TIE, -_TIE), fabs(time) + fabs(train[GIVEN]), time)
    return where(train[STARTED] < train[DOSES], key, math.inf), time


@inline
def _next_end(train: LaneArray) -> tuple[Lanes, Lanes]:
    time = fma(train[ENDED], train[PERIOD], train[GIVEN] + train[DELAY]) + train[LENGTH]
    return where(train[ENDED] < train[STARTED], time, math.inf), time


@inline
def _expect(clock: LaneArray, key: Lanes, time: Lanes) -> None:
    sooner = key < clock[NEXT_KEY]
    clock[NEXT_KEY] = where(sooner, key, clock[NEXT_KEY])
    clock[NEXT_TIME] = where(sooner, time, clock[NEXT_TIME])
