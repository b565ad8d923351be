"""The values of a column that a model uses, with gaps filled where that has one meaning."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from saemkit._errors import DataError
from saemkit.data import _cells
from saemkit.data._study_table import StudyTable


class Covariates:
    """Reads columns for one model, and keeps a note of what it filled."""

    def __init__(self, data: StudyTable) -> None:
        self.data = data
        self.notes: dict[str, str] = {}

    def for_rows(
        self, column: str, level: str | None, rows: NDArray[np.intp]
    ) -> NDArray[np.float64]:
        """The column's numbers in these rows, or 0 and 1 for whether it equals `level`."""
        values = self.read(column, level)
        picked = values[rows]
        if (gaps := np.isnan(picked)).any():
            self.notes[column] = (
                f"Missing values of {column} were filled from the subject's other rows: "
                f"{self.data.locate(rows[gaps])}."
            )
            picked[gaps] = self._agreed(column, values, self.data.subject_codes[rows[gaps]])
        return picked

    def for_subjects(self, column: str, level: str | None) -> NDArray[np.float64]:
        """The same, with one value for each subject, for a column that does not change."""
        values = self.read(column, level)
        if np.isnan(values[self.data.observed_rows]).any():
            self.for_rows(column, level, self.data.observed_rows)
        return self._agreed(column, values, np.arange(len(self.data.subject_labels)))

    def changes(self, column: str, level: str | None) -> bool:
        """Whether it has two values within any subject."""
        low, high = self._ranges(self.read(column, level))
        return bool((low < high)[:-1].any())

    def read(self, column: str, level: str | None) -> NDArray[np.float64]:
        if level is None:
            return self.data.numbers(column)
        labels = _cells.labels(self.data.frame[column])
        return np.where(labels.isna(), np.nan, labels == _cells.as_label(level))

    def _ranges(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        # Rows of subjects without observations have code -1, and fall into the spare last place.
        ranges = np.full((2, len(self.data.subject_labels) + 1), np.nan)
        np.fmin.at(ranges[0], self.data.subject_codes, values)
        np.fmax.at(ranges[1], self.data.subject_codes, values)
        return ranges

    def _agreed(
        self, column: str, values: NDArray[np.float64], subjects: NDArray[Any]
    ) -> NDArray[np.float64]:
        low, high = self._ranges(values)
        if len(unsettled := subjects[low[subjects] != high[subjects]]):
            subject = unsettled[0]
            gaps = (self.data.subject_codes == subject) & np.isnan(values)
            others = "disagree"
            remedy = f"carry it forward with fill_forward=[{column!r}] in read_data"
            if np.isnan(low[subject]):
                others, remedy = "are empty too", "leave the subject out"
            raise DataError(
                f"Subject {self.data.subject_labels[subject]} has no {column} "
                f"({self.data.locate(gaps)}), and any other rows of that subject {others}. "
                f"Fill it in, or {remedy}."
            )
        return np.asarray(low[subjects])
