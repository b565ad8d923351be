"""What a cell means: a number, a label, or nothing."""

import math
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

MISSING = frozenset({"", ".", "NA", "NaN", "nan", "NAN", "N/A", "n/a", "#N/A"})
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_SIDES = dict.fromkeys(["<", "<=", "≤", "BLQ", "BQL", "BLOQ", "BLLOQ"], 1)
_SIDES |= dict.fromkeys([">", ">=", "≥", "ALQ", "AQL", "ALOQ"], -1)
_CENSORED = re.compile(r"([<>]=?|[≤≥])\s*(.+)")
# 2, 2.0 and NONMEM's 2.0000E+00 are one label. 007 and 1E5 are names.
_WHOLE = re.compile(r"-?(0|[1-9]\d{0,17})(\.0*)?|\d\.\d+E\+(0\d|1[0-7])", re.ASCII)


def is_missing(cell: Any) -> bool:
    return cell.strip() in MISSING if isinstance(cell, str) else pd.isna(cell) is True


def as_number(cell: Any) -> float:
    """NaN for whatever is not a finite number."""
    if isinstance(cell, str):
        cell = cell.strip().replace("\N{MINUS SIGN}", "-")
        cell = float(cell) if NUMBER.fullmatch(cell) else math.nan
    is_real = isinstance(cell, int | float | Decimal | np.number | np.bool_)
    return float(cell) if is_real and math.isfinite(cell) else math.nan


def as_censored(cell: Any) -> tuple[int, float] | None:
    """The flag and limit in text such as <0.05. The limit of BLQ or <LLOQ is NaN."""
    if (text := str(cell).strip().upper()).isalpha():
        return (_SIDES[text], math.nan) if text in _SIDES else None
    if match := _CENSORED.fullmatch(text):
        limit = as_number(match[2])
        return (_SIDES[match[1]], limit) if match[2].isalpha() or not math.isnan(limit) else None
    return None


def as_label(cell: Any) -> str:
    text = str(cell).strip()
    if _WHOLE.fullmatch(text) and (value := Decimal(text)) == int(value):
        return str(int(value))
    return text


def labels(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Text labels, with None where one is missing."""
    codes, distinct = pd.factorize(column)
    named = [None if is_missing(cell) else as_label(cell) for cell in distinct]
    return pd.Series(np.array([*named, None], dtype=object)[codes], column.index, dtype=object)


def typed(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Floats if every cell is a number or missing. Otherwise text, with None for the missing."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    cells = column.tolist()
    numbers = np.array([as_number(cell) for cell in cells], dtype=float)
    if all(is_missing(cells[row]) for row in np.flatnonzero(np.isnan(numbers))):
        return pd.Series(numbers, column.index)
    text = [None if is_missing(cell) else str(cell).strip() for cell in cells]
    return pd.Series(text, column.index, dtype=object)


def in_natural_order(levels: Any) -> list[str]:
    """Numbers by value, then words by the alphabet."""

    def place(level: str) -> tuple[float, str, str]:
        value = as_number(level)
        return math.inf if math.isnan(value) else value, level.casefold(), level

    return sorted(levels, key=place)


def whole_if_all(labels: "pd.Series[Any]") -> "pd.Series[Any]":
    """Labels become integers if that loses nothing, as it would for 007."""
    whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in labels.unique())
    return labels.astype(np.int64) if whole else labels
