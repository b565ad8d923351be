"""The observations in the order of the records: by subject, and then by occasion."""

from typing import NamedTuple, Self

import numpy as np

from saemkit._arrays import Array
from saemkit.data._study_table import StudyTable
from saemkit.kernels.families._family import Family
from saemkit.kernels.families._gaussian import GaussianFamily
from saemkit.model._specification import Specification
from saemkit.problem._matching import output_positions
from saemkit.problem._occasions import Occasions


class Observations(NamedTuple):
    rows: Array  # [record]: its row in the data.
    subject_of: Array  # [record]
    output_of: Array  # [record]
    first: Array  # Each subject's first record, then the number of records.
    file_order: Array  # The records, in the order of their rows.

    @classmethod
    def of(cls, model: Specification, data: StudyTable, occasions: Occasions) -> Self:
        subjects = data.subject_codes[data.observed_rows]
        order = np.lexsort((occasions.of_row[data.observed_rows], subjects))
        rows = data.observed_rows[order]
        first = np.concatenate([[0], np.cumsum(np.bincount(subjects))])
        return cls(
            rows, subjects[order], output_positions(model, data, rows), first, np.argsort(order)
        )

    @property
    def subject_count(self) -> int:
        return len(self.first) - 1

    def sum_by_subject(self, by_record: Array) -> Array:
        return np.add.reduceat(by_record, self.first[:-1])


def family_of(model: Specification, data: StudyTable, observations: Observations) -> Family:
    """How these observations vary about the model's outputs."""
    rows = observations.rows
    on_log_scale = np.array([x.residual.on_log_scale for x in model.outputs])
    return GaussianFamily.of(
        data.role("dv", np.nan)[rows],
        data.amounts("cens")[rows] * data.is_censored[rows],
        data.role("limit", np.nan)[rows],
        on_log_scale[observations.output_of],
    )
