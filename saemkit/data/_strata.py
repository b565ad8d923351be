"""Rows grouped by the values of a column."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from saemkit._errors import DataError
from saemkit.data import _cells
from saemkit.data._roles import require_column
from saemkit.data._study_table import StudyTable

FEW_NUMBERS = 6  # A column with no more different numbers than this is shown as categories.
_MOST_STRATA = 12  # With more, their panels could not be read.


def strata_of(
    data: StudyTable, names: str | Sequence[str] | None, rows: NDArray[np.intp]
) -> dict[str, NDArray[np.intp]]:
    """Each stratum's label, and its positions in `rows`. Many numbers are cut into thirds."""
    strata = {"": np.arange(len(rows))}
    for name in [] if names is None else dict.fromkeys(np.ravel(names).tolist()):
        parts = _parted(data, name, rows)
        crossed = {
            ", ".join(filter(None, [a, b])): np.intersect1d(strata[a], parts[b])
            for a in strata
            for b in parts
        }
        strata = {label: places for label, places in crossed.items() if len(places)}
    if len(strata) > 2 * _MOST_STRATA:
        raise DataError(f"Those columns make {len(strata)} strata. Take fewer, or merge levels.")
    return strata


def _parted(data: StudyTable, name: str, rows: NDArray[np.intp]) -> dict[str, NDArray[np.intp]]:
    column = require_column(name, data.columns, "the strata")
    is_number = data.frame[column].dtype == float
    cells = data.frame[column] if is_number else _cells.labels(data.frame[column])
    by_subject = cells.groupby(data.subject_codes)
    agreed = by_subject.transform("first").where(by_subject.transform("nunique") == 1)
    cells = cells.where(cells.notna(), agreed).iloc[rows]
    if (gaps := cells.isna().to_numpy()).any():
        raise DataError(f"{column} is missing ({data.locate(rows[gaps])}). Fill it in.")
    if is_number and cells.nunique() > FEW_NUMBERS:
        # A value that most rows share is still parted from the others.
        cuts = np.minimum(np.quantile(cells, [1 / 3, 2 / 3]), np.unique(cells)[-2])
        thirds = np.searchsorted(cuts, cells)
        groups = [np.flatnonzero(thirds == k) for k in np.unique(thirds)]
        return {f"{column} {cells.iloc[g].min():g} to {cells.iloc[g].max():g}": g for g in groups}
    labels = _cells.labels(cells)
    if labels.nunique() > _MOST_STRATA:
        raise DataError(f"{column} has {labels.nunique()} levels. Merge them into {_MOST_STRATA}.")
    levels = data.levels(column) or _cells.in_natural_order(labels.unique())
    return {f"{column} {x}": np.flatnonzero(labels == x) for x in levels if (labels == x).any()}
