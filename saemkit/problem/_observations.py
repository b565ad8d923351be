"""The observations in the order of the records: by subject, and then by occasion."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import DataError
from saemkit.data._study_table import StudyTable
from saemkit.model._specification import Specification
from saemkit.problem._matching import output_positions
from saemkit.problem._occasions import Occasions


class Observations(NamedTuple):
    rows: Array  # [record]: its row in the data.
    subject_of: Array  # [record]
    output_of: Array  # [record]
    first: Array  # Each subject's first record, then the number of records.
    file_order: Array  # The records, in the order of their rows.
    # [record]: the earlier ones of its subject and output, if any output looks back. Some
    # are counted afresh whenever time starts again.
    ranks: Array
    counted: Array  # [record]: not if it is conditioned on, or starts the follow-up for an event.

    @classmethod
    def of(cls, model: Specification, data: StudyTable, occasions: Occasions) -> Self:
        subjects, places = data.subject_codes[data.observed_rows], np.zeros(len(data.frame))
        if model.looks_back:
            places[data.timeline.rows] = np.arange(len(data.timeline.rows))
        keys = places[data.observed_rows], occasions.of_row[data.observed_rows], subjects
        order = np.lexsort(keys)
        rows = data.observed_rows[order]
        first = np.concatenate([[0], np.cumsum(np.bincount(subjects))])
        outputs = output_positions(model, data, rows)
        ranks = _ranks(model, data, rows, outputs, places[rows])
        counted = ranks >= np.array([x.distribution.conditioned for x in model.outputs])[outputs]
        return cls(rows, subjects[order], outputs, first, np.argsort(order), ranks, counted)

    @property
    def subject_count(self) -> int:
        return len(self.first) - 1

    def sum_by_subject(self, by_record: Array) -> Array:
        return np.add.reduceat(by_record, self.first[:-1])


def periods_of(data: StudyTable) -> Array:
    """For each row, a number that goes up at each subject, and wherever time starts again."""
    periods = np.full(len(data.frame), -1)
    periods[data.timeline.rows] = np.cumsum(data.timeline.restarts) - 1
    return periods


def _ranks(
    model: Specification, data: StudyTable, rows: Array, outputs: Array, places: Array
) -> Array:
    ranks = np.zeros(len(rows), np.intp)
    for k, output in enumerate(model.outputs):
        if output.distribution.previous:
            own = outputs == k
            if (back := np.diff(places[own], prepend=-1) < 0).any():
                raise DataError(
                    f"An occasion comes back after another ({data.locate(rows[own][back])}), and "
                    f"{output.name} depends on the row before. Number the occasions in order."
                )
            series = (periods_of(data) if output.starts_afresh else data.subject_codes)[rows[own]]
            ranks[own] = pd.Series(series).groupby(series).cumcount()
    return ranks
