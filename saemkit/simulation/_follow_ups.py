"""Each subject's follow-up for an event, and how long it would have gone on without one."""

from typing import NamedTuple, Self

import numpy as np

from saemkit._arrays import Array
from saemkit.data._study_table import StudyTable
from saemkit.model.families._events import Event
from saemkit.problem._observations import periods_of
from saemkit.problem._problem import Problem


class FollowUps(NamedTuple):
    """Of one output. There is one for each subject, and another whenever time starts again."""

    event: Event
    periods: Array
    starts: Array  # The row that opens it.
    entries: Array
    lasts: Array  # The time of its last row.
    gaps: Array  # Between its last two rows.
    has_event: Array  # Whether its last row is the one event that it allows.
    rows: Array  # Of all the follow-ups, but for those that open them.
    follow_up_of: Array  # For each of those.

    @classmethod
    def of(cls, data: StudyTable, rows: Array, event: Event) -> Self:
        """From the output's rows, in order of events."""
        periods, times = periods_of(data)[rows], data.role("time")[rows]
        opens = np.diff(periods, prepend=-1) != 0
        is_last, is_event = np.roll(opens, -1), ~opens & (data.role("dv")[rows] > 0)
        return cls(
            event,
            periods[opens],
            rows[opens],
            times[opens],
            times[is_last],
            (np.diff(times, prepend=0) * ~opens)[is_last],
            is_event[is_last] & (not event.is_repeated),
            rows[~opens],
            np.cumsum(opens)[~opens] - 1,
        )


def follow_ups_in(problem: Problem) -> dict[int, FollowUps]:
    """By output, for those of events that have rows."""
    observations, outputs = problem.observations, problem.specification.outputs
    return {
        k: FollowUps.of(problem.table, observations.rows[observations.output_of == k], x.event)
        for k, x in enumerate(outputs)
        if x.event and k in observations.output_of
    }


def ends_the_study(problem: Problem, follow_ups: FollowUps) -> bool:
    """Whether the event has been seen, and nothing was ever observed after it, as with death."""
    rows, periods = problem.observations.rows, periods_of(problem.table)
    latest = np.full(periods.max() + 1, -np.inf)
    np.maximum.at(latest, periods[rows], problem.table.role("time")[rows])
    is_last = latest[follow_ups.periods] <= follow_ups.lasts
    return bool(follow_ups.has_event.any() and is_last[follow_ups.has_event].all())


def drawn_ends(follow_ups: FollowUps, is_cut: Array, levels: Array) -> Array:
    """[draw, follow-up]: when each would end. `levels` are standard exponential.

    That is its last row, unless an event cut it short. Then it is drawn from the later ends of the
    others, by the Kaplan-Meier estimate of censoring (Davison and Hinkley 1997).
    """
    ends, counts = np.unique(follow_ups.lasts[~is_cut], return_counts=True)
    entered = np.searchsorted(np.sort(follow_ups.entries), ends)
    staying = np.maximum(entered - np.searchsorted(np.sort(follow_ups.lasts), ends, "right"), 0)
    hazards = np.r_[0, np.cumsum(np.log1p(counts / np.maximum(staying, 1e-300)))]
    reached = hazards[np.searchsorted(ends, follow_ups.lasts)] + levels
    drawn = np.r_[ends, follow_ups.lasts.max()][np.searchsorted(hazards[1:], reached)]
    return np.asarray(np.where(is_cut, drawn, follow_ups.lasts))
