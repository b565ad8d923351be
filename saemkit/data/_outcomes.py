"""What kind of outcome some observations look like, before any model says."""

from typing import Literal

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.data._study_table import StudyTable

Kind = Literal["measurement", "binary", "category", "count", "event", "repeated event"]
_MOST_CATEGORIES = 7  # The longest of the usual rating scales.
_LARGEST_COUNT = 30  # As a median. Larger whole numbers are more often rounded measurements.


def kind_of(data: StudyTable, rows: Array) -> Kind:
    """Of one output's rows. It is a guess, for choosing what to offer first."""
    values = data.role("dv", np.nan)[rows]
    if data.is_censored[rows].any() or not ((values >= 0) & (values % 1 == 0)).all():
        return "measurement"
    if values.max() > 1:
        levels = np.unique(values)
        if len(levels) <= _MOST_CATEGORIES and levels[0] <= 1 and (np.diff(levels) == 1).all():
            return "category"
        return "count" if levels[0] == 0 and np.median(values) <= _LARGEST_COUNT else "measurement"
    order = np.lexsort((data.role("time")[rows], data.subject_codes[rows]))
    subjects, values = pd.Series(data.subject_codes[rows][order]), values[order]
    is_first, is_last = (~subjects.duplicated(x).to_numpy() for x in ("first", "last"))
    inner = values[~is_first & ~is_last]
    if values[is_first].any() or is_first.all() or len(np.unique(inner)) > 1:
        return "binary"
    return "repeated event" if inner.any() else "event"
