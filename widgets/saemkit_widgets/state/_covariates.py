"""The usual ways for a column to act on a parameter, as the texts of covariates."""

import re
from keyword import iskeyword

import saemkit as sk
from saemkit.data._dataset import table_of

_MOST_LEVELS = 20  # A column with more is a label.
_NUMBER = r"[\d.]+(?:e[-+]?\d+)?"
UNCENTRED = "not centred"


def covariate_forms(data: sk.Dataset) -> dict[str, dict[str, str]]:
    """For each column that could be a covariate: its texts by form, the usual one first."""
    table, found = table_of(data), {}
    for column in (x for x in table.columns if x not in table.roles.values()):
        cells = table.frame[column][table.subject_codes >= 0]
        if cells.nunique() < 2 or column.startswith("true("):
            continue
        if cells.dtype != float:
            if 1 < len(table.levels_in_use(column)) <= _MOST_LEVELS:
                found[column] = {"by level": column}
        elif cells.dropna().isin((0, 1)).all():
            found[column] = {"by level": column}
        elif not column.isidentifier() or iskeyword(column):  # No expression can name it.
            found[column] = {UNCENTRED: column}
        else:
            # Each subject counts once, however many rows it has.
            median = cells.groupby(table.ids[cells.index]).median().median()
            centre = _rounded(cells.min() if cells.nunique() == 2 else median, cells.std())
            power = (
                {"power": f"log({column} / {centre:.12g})"} if min(cells.min(), centre) > 0 else {}
            )
            linear = {"linear": f"{column} {'-+'[centre < 0]} {abs(centre):.12g}"}
            found[column] = linear | power if cells.nunique() == 2 else power | linear
    return found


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
