"""A subject's own events, with samples at other times than those of its observations."""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.data._study_table import StudyTable
from saemkit.kernels.density._records import Records
from saemkit.kernels.solvers import _system as field
from saemkit.problem.events._histories import Histories, with_events
from saemkit.problem.events._table import mark_loads, sample_events


class Course(NamedTuple):
    """A subject's events from one reset to the next, with no records."""

    events: Array

    @property
    def times(self) -> Array:
        return self.events[:, field.TIME]

    @property
    def undosed_times(self) -> Array:
        return np.asarray(self.times[self.events[:, field.STATE] < 0])

    @property
    def dose_times(self) -> Array:
        """With each additional dose, in order."""
        trains = self.events[:, [field.TIME, field.INTERVAL, field.COUNT]]
        return np.sort(np.concatenate([time + gap * np.arange(n) for time, gap, n in trains]))


class Samples(NamedTuple):
    """The samples are in order of events. Their records are numbered in order of occasion."""

    histories: Histories
    times: Array
    time_after_dose: Array
    occasions: Array
    columns: Array  # [sample, column]: the values that the equations have there.


def courses_of(records: Records, subject: int) -> list[Course]:
    history = records.histories[subject]
    events = records.events[history["first"] : history["last"]].copy()
    events[:, field.RECORD] = -1
    return list(map(Course, np.split(events, np.flatnonzero(events[:, field.RESET])[1:])))


def sampled_at(records: Records, subject: int, grids: list[Array], data: StudyTable) -> Samples:
    """The subject's history with a sample at each time of grids[course]."""
    backward, parts, tads = data.conventions.carry == "backward", [], []
    for course, grid in zip(courses_of(records, subject), grids, strict=True):
        events, times, doses = course.events, course.times, course.dose_times
        places = np.searchsorted(times, grid, side="right")
        # A sample takes its occasion and columns from the event whose values are in force.
        samples = events[
            np.minimum(places - 1 + backward * (grid > times[places - 1]), len(events) - 1)
        ]
        samples[:, : field.OCCASION] = sample_events(grid, 0)[:, : field.OCCASION]
        samples[:, field.SPAN] = events[0, field.SPAN]
        parts.append(np.insert(events, places, samples, axis=0))
        tads.append(grid - np.r_[np.nan, doses][np.searchsorted(doses, grid, side="right")])
    table = np.vstack(parts)
    is_sample = table[:, field.RECORD] >= 0
    occasions = table[is_sample, field.OCCASION].astype(np.intp)
    table[is_sample, field.RECORD] = np.argsort(np.argsort(occasions, kind="stable"))
    mark_loads(table, data)
    histories = with_events(records.histories[[subject]], table, np.array([0, len(table)]))
    times, columns = table[is_sample, field.TIME], table[is_sample, field.FIELDS :]
    return Samples(histories, times, np.concatenate(tads), occasions, columns)
