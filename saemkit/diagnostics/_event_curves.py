"""The curves of an output's events, in the real trial and in any simulated ones."""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.data._study_table import StudyTable
from saemkit.diagnostics._survival import by_cell, mean_events, spread_counts, survival
from saemkit.simulation._event_times import DrawnEvents
from saemkit.simulation._follow_ups import FollowUps

SURVIVAL, MEAN_EVENTS = "share with no event", "mean number of events"
_POINTS = 100  # Beside the times in the data.


class EventCurves(NamedTuple):
    statistic: str
    times: Array
    at_risk: Array  # In the real trial.
    curves: Array  # [trial, time], of which the first trial is the real one.


def event_curves(
    data: StudyTable, follow_ups: FollowUps, chosen: Array, drawn: DrawnEvents | Array | None
) -> EventCurves:
    """Of the chosen follow-ups. Events with no times are `drawn` as counts[trial, row]."""
    is_own, event = np.isin(follow_ups.follow_up_of, chosen), follow_ups.event
    rows, owners = follow_ups.rows[is_own], np.searchsorted(chosen, follow_ups.follow_up_of[is_own])
    entries, lasts = follow_ups.entries[chosen], follow_ups.lasts[chosen]
    stops, counts = data.role("time")[rows], data.role("dv")[rows]
    starts = np.where(np.diff(owners, prepend=-1) > 0, entries[owners], np.roll(stops, 1))
    grid = np.unique(np.r_[entries, stops, follow_ups.lasts.clip(entries.min())])
    if not event.is_interval:
        grid = np.union1d(grid, np.linspace(grid[0], grid[-1], _POINTS))
    if event.has_times:
        if not isinstance(drawn, DrawnEvents):
            drawn = DrawnEvents(
                follow_ups, np.zeros((0, len(follow_ups.starts))), *np.zeros((4, 0), int)
            )
        seen, kept = counts > 0, np.isin(drawn.follow_up_of, chosen)
        ends = np.vstack([lasts, drawn.ends[:, chosen]])
        trials = np.r_[np.zeros(seen.sum(), np.intp), drawn.draws[kept] + 1]
        times = np.r_[stops[seen], drawn.times[kept]]
        if event.is_repeated:
            curves = mean_events(grid, entries, ends, by_cell(grid, trials, times, len(ends)))
        else:
            places = trials, np.r_[owners[seen], np.searchsorted(chosen, drawn.follow_up_of[kept])]
            earliest = np.r_[(starts if event.is_interval else stops)[seen], drawn.earliest[kept]]
            rights = np.full(ends.shape, np.inf)
            ends[places], rights[places] = earliest, times
            curves = survival(grid, entries, ends, rights)
    else:
        counts = (
            np.vstack([counts, drawn[:, is_own]]) if isinstance(drawn, np.ndarray) else counts[None]
        )
        ends = np.tile(entries, (len(counts), 1))
        np.maximum.at(ends.T, owners, np.where(np.isnan(counts), -np.inf, stops).T)
        events = spread_counts(grid, starts, stops, np.nan_to_num(counts))
        curves = mean_events(grid, entries, ends, events)
    entered = np.searchsorted(np.sort(entries), grid, "right")
    at_risk = entered - np.searchsorted(np.sort(lasts), grid)
    statistic, known = MEAN_EVENTS if event.is_repeated else SURVIVAL, ~np.isnan(curves[0])
    return EventCurves(statistic, grid[known], at_risk[known], curves[:, known])
