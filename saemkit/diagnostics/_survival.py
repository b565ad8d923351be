"""Estimates from events alone, with no model: survival, and the mean number of repeated events.

Each takes many trials at once, and gives [trial, time] on one grid. That must hold every time at
which a follow-up starts or ends. A curve is NaN where nobody is at risk.
"""

import numpy as np

from saemkit._arrays import Array

_MOST_ITERATIONS, _SETTLED = 1000, 1e-4  # Of EM, which exact times do not need.


def survival(grid: Array, entries: Array, lefts: Array, rights: Array) -> Array:
    """Each event fell after lefts[trial, follow-up] and by `rights`, which is infinite if none did.

    This is Turnbull's (1976) estimate, by EM on the hazard of each cell of the grid. With exact
    times, for which the two ends are equal, it is Kaplan and Meier's (1958).
    """
    has_event, size = np.isfinite(rights), len(grid)
    trials, highs = np.nonzero(has_event)[0], np.searchsorted(grid, rights[has_event])
    lows = np.minimum(np.searchsorted(grid, lefts[has_event], side="right"), highs)
    followed = _followed(grid, entries, np.where(has_event, np.inf, lefts))
    rows, shape = trials * (size + 1), (len(lefts), size + 1)
    alive = np.tile(np.linspace(1, 0.5, size + 1), (len(lefts), 1))  # Before each cell.
    for _ in range(_MOST_ITERATIONS):
        # Each event is shared among the cells of its interval, in step with their masses.
        weights = 1 / (alive[trials, lows] - alive[trials, highs + 1])
        changes = np.bincount(
            np.r_[rows + lows, rows + highs + 1], np.r_[weights, -weights], alive.size
        )
        events = np.maximum(changes.reshape(shape).cumsum(axis=1)[:, :-1], 0) * -np.diff(alive)
        at_risk = followed - (events.cumsum(axis=1) - events)
        # Short of 1, so that those who enter later still have some mass.
        hazards = np.minimum(events / np.maximum(at_risk, 1e-9), 1 - 1e-6)
        before, alive = alive, np.c_[alive[:, 0], np.cumprod(1 - hazards, axis=1)]
        if (lows == highs).all() or np.abs(alive - before).max() < _SETTLED:
            break
    return _while_known(alive[:, 1:], (at_risk > 1e-6) | (alive[:, 1:] < 1e-5))


def mean_events(grid: Array, entries: Array, ends: Array, events: Array) -> Array:
    """The mean cumulative function, from events[trial, cell] and ends[trial, follow-up]."""
    followed = _followed(grid, entries, ends)
    return _while_known((events / np.maximum(followed, 1)).cumsum(axis=1), followed > 0)


def by_cell(grid: Array, trials: Array, times: Array, count: int) -> Array:
    """[trial, cell]: how many of the times are in the cell that ends at each point of the grid."""
    size = len(grid) + 1
    found = np.bincount(trials * size + np.searchsorted(grid, times), minlength=count * size)
    return found.reshape(count, size)[:, :-1]


def spread_counts(grid: Array, starts: Array, stops: Array, counts: Array) -> Array:
    """The same for counts[trial, interval], each of which is spread evenly over its interval."""
    rates, lengths = np.zeros((len(grid), len(counts))), stops - starts
    each = np.divide(counts, lengths, out=np.zeros(counts.shape), where=lengths > 0).T
    np.add.at(rates, np.searchsorted(grid, starts), each)
    np.add.at(rates, np.searchsorted(grid, stops), -each)
    return np.c_[np.zeros(len(counts)), rates.cumsum(axis=0)[:-1].T * np.diff(grid)]


def _followed(grid: Array, entries: Array, ends: Array) -> Array:
    """[trial, cell]: how many had entered before it, and were still at risk at its end."""
    trials = np.repeat(np.arange(len(ends)), ends.shape[1])
    gone = by_cell(grid, trials, ends.ravel(), len(ends))
    return np.asarray(np.searchsorted(np.sort(entries), grid) - (gone.cumsum(axis=1) - gone))


def _while_known(curves: Array, is_known: Array) -> Array:
    return np.where(np.cumsum(is_known[:, ::-1], axis=1)[:, ::-1] > 0, curves, np.nan)
