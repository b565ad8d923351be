"""Simulated events as rows of a table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.data._study_table import StudyTable
from saemkit.problem._observations import periods_of
from saemkit.problem._problem import Problem
from saemkit.simulation._event_times import DrawnEvents, DrawnOutcomes


def with_event_rows(copies: StudyTable, problem: Problem, drawn: DrawnOutcomes) -> StudyTable:
    """`copies` has the problem's rows once for each draw. The result is in order of events."""
    if not drawn.events:
        return copies
    data, order = problem.table, problem.table.timeline.rows
    periods, times, size = periods_of(data), data.role("time"), len(data.frame)
    values = copies.role("dv").reshape(-1, size).copy()
    is_kept = (periods >= 0) & (times <= drawn.stops[:, periods])
    # A column that changes is read from whichever row it is on, so such a row must stay.
    free = [*data.columns_without_role, *filter(None, [data.roles.get("occasion")])]
    changing = data.frame[free].groupby(periods).nunique().gt(1).any()
    filled = data.frame[changing.index[changing]].iloc[order].groupby(periods[order]).ffill()
    added = []
    for events in drawn.events.values():
        follow_ups, rows = events.follow_ups, events.follow_ups.rows
        is_visit = (data.role("dv")[rows] != 1) | follow_ups.event.is_interval
        is_followed = times[rows] < events.ends[:, follow_ups.follow_up_of]
        values[:, rows] = np.where(is_followed & is_visit, 0, np.nan)
        values[:, follow_ups.starts] = 0
        is_kept[:, rows] &= (is_followed & is_visit) | changing.any()
        draws, owners, moments, counts = _new_rows(events)
        added.append((draws, follow_ups.starts[owners], moments, counts))
    draws, starts, moments, counts = map(np.concatenate, zip(*added, strict=True))
    keys, sought = periods[order] + 1j * times[order], periods[starts] + 1j * moments
    before = np.searchsorted(keys, sought, side="right") - 1
    after = np.minimum(np.searchsorted(keys, sought), len(keys) - 1)
    is_backward = (data.conventions.carry == "backward") & (keys.real[after] == sought.real)
    in_force = np.where(is_backward, after, before)

    dv, time = copies.roles["dv"], copies.roles["time"]
    frame = copies.frame.assign(**{dv: values.ravel(), time: copies.role("time")})
    new = frame.iloc[draws * size + starts].reset_index(drop=True)
    new[list(filled)] = filled.iloc[in_force].reset_index(drop=True)
    new = new.assign(
        **{dv: counts, time: moments}, **dict.fromkeys(new.filter(["true(y)"]), np.nan)
    )
    old_draws, places = np.nonzero(is_kept[:, order])
    frame = pd.concat([frame.iloc[old_draws * size + order[places]], new], ignore_index=True)
    ranks = np.lexsort(
        (frame[time].to_numpy(), np.r_[places, before + 0.5], np.r_[old_draws, draws])
    )
    frame = frame.iloc[ranks].reset_index(drop=True)
    return replace(copies, frame=frame, places=range(len(frame)), place_noun="row")


def _new_rows(events: DrawnEvents) -> tuple[Array, ...]:
    """Draws, follow-ups, times and values: of events, any visits added before them, and ends."""
    follow_ups, ends, draws, owners, earliest, times = events
    is_open = ends > follow_ups.entries
    is_open[draws, owners] &= follow_ups.event.is_repeated
    is_added = (earliest < times) & (earliest > follow_ups.lasts[owners])
    parts = [
        (draws[is_added], owners[is_added], earliest[is_added], np.zeros(is_added.sum())),
        (draws, owners, times, np.ones(len(times))),
        (*np.nonzero(is_open), ends[is_open], np.zeros(is_open.sum())),
    ]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
