"""The values of a column that a model uses, with gaps filled where that has one meaning."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from saemkit._errors import DataError
from saemkit.data import _cells
from saemkit.data._dataset import Dataset


class Covariates:
    """Reads columns for one model, and keeps a note of what it filled."""

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self.notes: dict[str, str] = {}

    def for_rows(
        self, column: str, level: str | None, rows: NDArray[np.intp]
    ) -> NDArray[np.float64]:
        """The column's numbers in these rows, or 0 and 1 for whether it equals `level`."""
        values = self._read(column, level)
        picked = values[rows]
        if (gaps := np.isnan(picked)).any():
            self.notes[column] = (
                f"Missing values of {column} were filled from the subject's other rows: "
                f"{self.data._locate(rows[gaps])}."
            )
            picked[gaps] = self._agreed(column, values, self.data._subject_codes[rows[gaps]], True)
        return picked

    def for_subjects(self, column: str, level: str | None) -> NDArray[np.float64]:
        """The same, with one value for each subject."""
        values = self._read(column, level)
        if np.isnan(values[self.data._observed_rows]).any():
            self.for_rows(column, level, self.data._observed_rows)
        return self._agreed(column, values, np.arange(len(self.data._subject_labels)), False)

    def _read(self, column: str, level: str | None) -> NDArray[np.float64]:
        if level is None:
            return self.data._numbers(column)
        labels = _cells.labels(self.data._table[column])
        return np.where(labels.isna(), np.nan, labels == _cells.as_label(level))

    def _agreed(
        self, column: str, values: NDArray[np.float64], subjects: NDArray[Any], filling: bool
    ) -> NDArray[np.float64]:
        codes = self.data._subject_codes
        # Rows of subjects without observations have code -1, and fall into the spare last place.
        low, high = np.full((2, len(self.data._subject_labels) + 1), np.nan)
        np.fmin.at(low, codes, values)
        np.fmax.at(high, codes, values)
        if len(unsettled := subjects[low[subjects] != high[subjects]]):
            subject = unsettled[0]
            label, rows = self.data._subject_labels[subject], codes == subject
            if filling:
                others = "are empty too" if np.isnan(low[subject]) else "disagree"
                raise DataError(
                    f"Subject {label} has no {column} "
                    f"({self.data._locate(rows & np.isnan(values))}), and any other rows of that "
                    f"subject {others}. Fill it in, or leave the subject out."
                )
            raise DataError(
                f"{column} changes within subject {label} ({self.data._locate(rows)}), so it "
                "cannot be a parameter's covariate. Use it in the equations instead."
            )
        return np.asarray(low[subjects])
