"""Additional doses that run on into a later occasion."""

import numpy as np

from saemkit._arrays import Array
from saemkit.kernels.solvers import _system as field

_TIE = 1e-13  # Relative. Times this close are the same.


def split_trains(table: Array, occasions: Array) -> tuple[Array, Array, Array]:
    """Gives each occasion's doses an event of their own, so that they take its lag and so on.

    With the new table come, for each event, the old one that it copies and the one that it follows.
    """
    times, table = table[:, field.TIME], table.copy()
    resets = np.r_[np.flatnonzero(table[:, field.RESET]), len(table)]
    opens = np.flatnonzero(np.diff(occasions)) + 1
    parts, sources, places = [table], [np.arange(len(table))], [np.arange(len(table))]
    for dose in np.flatnonzero(table[:, field.COUNT] > 1) if len(opens) else []:
        end = resets[np.searchsorted(resets, dose, side="right")]
        time, interval, count = table[dose, [field.TIME, field.INTERVAL, field.COUNT]]
        slack = _TIE * (abs(time) + abs(times[end - 1]))
        starts = times[opens[(opens > dose) & (opens < end)]]
        # The first dose of each later occasion, by its number in the train.
        firsts = np.unique(np.ceil((starts - time - slack) / interval).clip(1, count))
        bounds = np.r_[firsts[firsts < count], count]
        given = time + interval * bounds[:-1]
        # As an additional dose does, it follows any record of the same time.
        after = dose + np.searchsorted(times[dose:end], given + slack, side="right") - 1
        rest = np.repeat(table[[dose]], len(given), axis=0)
        rest[:, field.TIME], rest[:, field.COUNT] = np.maximum(given, times[after]), np.diff(bounds)
        rest[:, [field.RESET, field.STEADY]], table[dose, field.COUNT] = 0, bounds[0]
        seen = after < end - 1
        parts.append(rest[seen])
        sources.append(np.full(seen.sum(), dose))
        places.append(after[seen])
    table, source, place = np.vstack(parts), np.concatenate(sources), np.concatenate(places)
    order = np.lexsort((table[:, field.TIME], place))
    return table[order], source[order], place[order]
