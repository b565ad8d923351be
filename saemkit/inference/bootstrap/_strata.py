"""The groups of subjects within which a bootstrap resamples."""

from collections.abc import Sequence

import numpy as np

from saemkit._errors import DataError, SaemkitError, first_few
from saemkit._summary import counted
from saemkit.data import _cells
from saemkit.data._dataset import Dataset, table_of
from saemkit.data._roles import require_column
from saemkit.problem._problem import Problem

By = str | Sequence[str] | None


def stratum_labels(problem: Problem, by: By) -> list[str]:
    """One for each subject. "design" means the numbers of observations, unless it is a column."""
    names = [] if by is None else [by] if isinstance(by, str) else by
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise SaemkitError('strata must be a column, "design", or a list of those.')
    data = problem.data
    parts = [
        _by_design(problem)
        if name == "design" and name not in table_of(data).columns
        else _by_column(data, require_column(name, table_of(data).columns, "strata="))
        for name in names
    ]
    return [", ".join(part[k] for part in parts) for k in range(problem.observations.subject_count)]


def _by_design(problem: Problem) -> list[str]:
    outputs = problem.model.outputs
    counts = np.zeros((problem.observations.subject_count, len(outputs)), int)
    np.add.at(counts, (problem.observations.subject_of, problem.observations.output_of), 1)
    if len(outputs) == 1:
        return [counted(count, "observation") for count in counts[:, 0]]
    return [" and ".join(map("{} of {}".format, row, outputs)) for row in counts]


def _by_column(data: Dataset, column: str) -> list[str]:
    fitted = table_of(data).subject_codes >= 0
    groups = _cells.labels(table_of(data).frame[column])[fitted].groupby(
        table_of(data).subject_codes[fitted]
    )
    distinct = groups.nunique().to_numpy()
    for faulty, fault in (distinct == 0, "is missing for"), (distinct > 1, "changes within"):
        if faulty.any():
            raise DataError(
                f"{column} {fault} subject {first_few(data.subjects[faulty].tolist())}. "
                "To define strata, a column needs one value for each subject."
            )
    return [f"{column} {value}" for value in groups.first()]
