"""The usual ways for a column to act on a parameter, as the texts of covariates."""

import re
from keyword import iskeyword

from saemkit.data._study_table import StudyTable

_MOST_LEVELS = 20  # A column with more is a label.
_NUMBER = r"[\d.]+(?:e[-+]?\d+)?"
UNCENTRED = "not centred"


def forms_of(table: StudyTable, column: str) -> dict[str, str]:
    """A column's texts by form, the usual one first. It has none if it cannot be a covariate."""
    cells = table.frame[column][table.subject_codes >= 0]
    if cells.nunique() < 2:
        return {}
    if cells.dtype != float:
        return {"by level": column} if 1 < len(table.levels_in_use(column)) <= _MOST_LEVELS else {}
    if cells.dropna().isin((0, 1)).all():
        return {"by level": column}
    if not column.isidentifier() or iskeyword(column):  # No expression can name it.
        return {UNCENTRED: column}
    # Each subject counts once, however many rows it has.
    median = cells.groupby(table.ids[cells.index]).median().median()
    centre = _rounded(cells.min() if cells.nunique() == 2 else median, cells.std())
    linear = {"linear": f"{column} {'-+'[int(centre < 0)]} {abs(centre):.12g}"}
    if cells.nunique() == 2 or min(cells.min(), centre) <= 0:
        return linear
    return {"power": f"log({column} / {centre:.12g})"} | linear


def form_of(text: str, column: str, forms: dict[str, str]) -> str | None:
    """Which form this text is of the column, whatever its centre."""
    name, plain = re.escape(column), text.replace(" ", "")
    if text == column:
        return "by level" if "by level" in forms else UNCENTRED
    if re.fullmatch(rf"log\({name}/{_NUMBER}\)", plain):
        return "power"
    return "linear" if re.fullmatch(rf"{name}[-+]{_NUMBER}", plain) else None


def _rounded(value: float, spread: float) -> float:
    """To the fewest digits, from two, that leave it within a tenth of the spread."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(2, 18))
    return next(x for x in candidates if abs(x - value) <= spread / 10)
