"""What a cell means: a number, a label, or nothing."""

import datetime as dt
import math
import re
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

MISSING = frozenset({"", ".", "NA", "NaN", "nan", "NAN", "N/A", "n/a", "#N/A"})
QUOTED_NA = '"NA"'  # Its cell, until it is known whether the column holds words.
UNSAVED = "#UNSAVED!"  # Stands for a formula that was saved with no value.
FLAGS = dict.fromkeys(["true", "yes", "y"], "1") | dict.fromkeys(["false", "no", "n"], "0")
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0_]+[!?])")
# Fortran's D marks an exponent too. It needs a sign or a point, as 1D5 is more likely a name.
NUMBER = re.compile(
    r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+|[dD][-+]\d+)?|\d+\.\d*[dD]\d+)", re.ASCII
)
# A number with a mark in it. `either` is one that may be decimal, or may part groups of digits.
SPELT = re.compile(
    r"""
    (?P<sign> (?:[<>≤≥]=?\s*)? [-+\u2212]? )
    (?P<digits> [1-9]\d{0,2} (?P<either>[.,]) \d{3} \Z
      | (?: [1-9]\d{0,2} (?P<grouping>[.,'\u2019\ \u00a0\u2009\u202f]) \d{3} (?:(?P=grouping)\d{3})*
          | [1-9]\d? (?:,\d\d)+ ,\d{3} (?=\.|\Z)  # India's lakhs and crores.
          | \d* (?=[.,]) )
        (?: (?!(?P=grouping)) (?P<decimal>[.,]) \d+ )? )
    (?<=\d) (?(grouping)| (?P<exponent> [eE][-+]?\d+ )? )
    """,
    re.ASCII | re.VERBOSE,
)
_SIDES = dict.fromkeys(["<", "<=", "≤", "BLQ", "BQL", "BLOQ", "BLLOQ"], 1)
_SIDES |= dict.fromkeys([">", ">=", "≥", "ALQ", "AQL", "ALOQ"], -1)
_CENSORED = re.compile(r"([<>]=?|[≤≥])\s*(.+)")
# 2, 2.0 and NONMEM's 2.0000E+00 are one label. 007 and 1E5 are names.
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_WHOLE = re.compile(r"-?(0|[1-9]\d{0,17})(\.0*)?|\d\.\d+E\+(0\d|1[0-7])", re.ASCII)


class StoredNumber(str):
    """The digits of what a file holds as a number, in which a point can only be decimal."""


class ErrorCell(str):
    """A workbook's error, such as #DIV/0!, and the place of its cell."""

    place: str

    def __new__(cls, text: str, place: str = "") -> "ErrorCell":
        cell = super().__new__(cls, text)
        cell.place = place
        return cell


def is_missing(cell: Any) -> bool:
    return pd.isna(cell) is True


def as_text(cell: Any) -> str:
    """As the same table would have it in a CSV file, with every digit."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int | float | Decimal):
        return StoredNumber(str(cell).removesuffix(".0"))
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(abs(cell.total_seconds()), 3), 60)
        sign = "-" * (cell.total_seconds() < 0)
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(cell).strip()


def as_number(cell: Any) -> float:
    """NaN for whatever is not a finite number."""
    if isinstance(cell, str):
        return _parsed(cell)
    is_real = isinstance(cell, int | float | Decimal | np.number | np.bool_)
    return float(cell) if is_real and math.isfinite(cell) else math.nan


@lru_cache(maxsize=4096)  # Most columns repeat a few values.
def _parsed(text: str) -> float:
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    value = float(text.lower().replace("d", "e")) if NUMBER.fullmatch(text) else math.nan
    return value if math.isfinite(value) else math.nan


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
    if distinct.dtype.kind in "iu":  # As for the subjects of a large design.
        named: list[str | None] = list(map(str, distinct.tolist()))
    else:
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
    text = [x if isinstance(x, str) else None if is_missing(x) else str(x) for x in cells]
    return pd.Series(text, column.index, dtype=object)


def in_natural_order(levels: Any) -> list[str]:
    """Numbers by value, then words by the alphabet."""

    def place(level: str) -> tuple[float, str, str]:
        value = as_number(level)
        return math.inf if math.isnan(value) else value, level.casefold(), level

    return sorted(levels, key=place)


def whole_if_all(labels: "pd.Series[Any]") -> "pd.Series[Any]":
    """Labels become integers if that loses nothing, as it would for 007."""
    whole = all(map(_INTEGER.fullmatch, labels.unique()))
    return labels.astype(np.int64) if whole else labels


def filled_labels(cells: Any, *groupings: Any, from_later: bool = False) -> NDArray[Any]:
    """Fills each empty label from its neighbours, within the first grouping that has one.

    The row before is preferred, unless `from_later`. What cannot be filled stays "".
    """
    labels = pd.Series(cells, dtype=object)
    labels = labels.where(labels != "")
    for groups in groupings:
        for direction in ("bfill", "ffill") if from_later else ("ffill", "bfill"):
            labels = labels.groupby(groups).transform(direction).astype(object)
    return labels.to_numpy(object, na_value="")
