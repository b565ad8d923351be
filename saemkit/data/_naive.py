"""The biased ways of handling censored values (Beal 2001), to compare with their likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arguments import is_finite_number
from saemkit._errors import DataError
from saemkit.data._censoring import ABOVE, noted, with_role
from saemkit.data._study_table import StudyTable


def omit(data: StudyTable) -> StudyTable:
    return _without_censoring(data, [], [])


def impute(data: StudyTable, value: float | None) -> StudyTable:
    rows = data.censored_rows
    if value is not None and not is_finite_number(value):
        raise DataError(f"value must be a number, or None for half the limit, not {value!r}.")
    if (above := data.amounts("cens")[rows] == ABOVE).any():
        raise DataError(
            f"Only a value below a limit can be imputed, and some are above one "
            f"({data.locate(rows[above])}). Use omit_censored(), or fit the data as they are."
        )
    rows = rows[np.argsort(data.role("time")[rows], kind="stable")]
    courses = [data.subject_codes, data.output_labels, data.occasion_codes]
    firsts = rows[~pd.MultiIndex.from_arrays([x[rows] for x in courses]).duplicated()]
    limits = data.role("dv")[firsts]
    if value is None and (limits <= 0).any():
        raise DataError("Half of a limit that is not above 0 is not below it. Pass the value.")
    return _without_censoring(data, firsts, limits / 2 if value is None else value)


def _without_censoring(data: StudyTable, kept: Any, imputed: Any) -> StudyTable:
    """Rows are emptied and not removed, since they may carry covariates."""
    if "dv" not in data.roles:
        raise DataError("A design has no observations to change. Simulate it first.")
    values, omitted = data.role("dv").copy(), np.setdiff1d(data.censored_rows, kept)
    if len(omitted) == len(data.observed_rows):
        raise DataError("Every observation is censored, so omitting those leaves nothing.")
    values[omitted], values[kept] = np.nan, imputed
    for text, rows in ("omitted", omitted), ("imputed", kept):
        data = noted(
            data,
            f"Censored values {text}, which biases estimates",
            np.isin(data.frame.index, rows),
        )
    data = with_role(data, "dv", values)
    roles = {k: x for k, x in data.roles.items() if k not in ("cens", "limit", "loq", "uloq")}
    table = data.frame.drop(columns=data.roles.get("cens", []))
    return replace(data, frame=table, roles=roles, file_checksum=None)
