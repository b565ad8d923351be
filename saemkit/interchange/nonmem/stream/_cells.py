"""Numbers, clock times and dates, as NM-TRAN reads them."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from saemkit._errors import DataError

DATES = {"DATE": "mdy", "DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[EeDd]([-+]?\d+)|([-+]\d+))?", re.ASCII)


def fortran_number(text: str) -> float:
    """NaN if it is not one. A sign alone is 0, and 2-1 is 0.2."""
    if found := _NUMBER.fullmatch(text):
        return float(f"{found[1]}e{found[2] or found[3] or 0}")
    return 0.0 if text in ("+", "-") else np.nan


def hours(text: str) -> float:
    """A number, hh:mm or hh:mm:ss. NM-TRAN keeps two decimals of hours and minutes."""
    if not re.fullmatch(r"\d*:\d+(:\d+)?", text, re.ASCII):
        return fortran_number(text)
    parts = [float(x or 0) / 60**k for k, x in enumerate(text.split(":"))]
    return sum(parts) if len(parts) == 3 else round(sum(parts), 2)


def days(
    texts: "pd.Series[Any]", label: str, last_in_2000s: float, file: str
) -> "pd.Series[float]":
    """Each date's number. It may be a day alone, or lack its year."""
    found = {}
    for text in texts.unique():
        fields = [int(x) for x in re.findall(r"^-\d{1,9}$|\d{1,9}", text, re.ASCII)] or [0]
        try:
            if len(fields) == 1:
                found[text] = fields[0]
                continue
            order = DATES[label] if len(fields) == 3 else DATES[label].replace("y", "")
            parts = dict(zip(order, fields, strict=True))
            year = parts.get("y", 1)  # With none, it is not a leap year.
            year += (year < 100) * (2000 if year <= last_in_2000s else 1900)
            found[text] = datetime.date(year, parts["m"], parts["d"]).toordinal()
        except ValueError:
            raise DataError(
                f"{file} has {text[:30]!r} as {label} (line {texts.index[texts == text][0]}), "
                f"which is no date in the order {DATES[label]}. Use the label for the file's order."
            ) from None
    return texts.map(found).astype(float)
