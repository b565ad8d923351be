"""From rows of cells to a table: the header, any units, comments and decimal marks."""

import re
from collections import Counter
from statistics import median_low
from typing import NamedTuple

import pandas as pd

from saemkit import _limits
from saemkit._errors import DataError, first_few
from saemkit.data._cells import MISSING, NUMBER

_DECIMAL_COMMA = re.compile(r"([<>≤≥]=?\s*)?[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"([<>≤≥]=?\s*)?[-+]?[1-9]\d{0,2},\d{3}")
SAMPLE_ROWS = 200


class Sheet(NamedTuple):
    cells: pd.DataFrame
    lines: list[int]
    units: dict[str, str]
    notes: list[str]


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("#")

    @property
    def numbers(self) -> int:
        return sum(bool(NUMBER.fullmatch(x) or _DECIMAL_COMMA.fullmatch(x)) for x in self.cells)


def sheet_of(rows: list[Row], name: str, noun: str, decimal: str | None, notes: list[str]) -> Sheet:
    """`noun` is the word for a row: a text file has lines."""
    header, body, skipped = _find_header([row for row in rows if row.filled], name)
    names = [cell.lstrip("#").strip() for cell in header.cells]
    body, ignored = _without_comments(body, names)
    if skipped := skipped + ignored:
        notes.append(
            f"Skipped as titles or comments: {noun} {first_few([r.line for r in skipped])}."
        )
    table = _rectangle(body, names, name)
    units = {}
    if len(body) > 1 and not body[0].numbers and body[1].numbers:
        units = {str(k): v.strip("()[]") for k, v in table.iloc[0].items() if v not in MISSING}
        notes.append(f"{noun.capitalize()} {body[0].line} was read as units.")
        table, body = table.iloc[1:].reset_index(drop=True), body[1:]
    lines = [row.line for row in body]
    return Sheet(_with_decimal_points(table, lines, decimal, notes), lines, units, notes)


def usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows if not row.is_comment)
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def _find_header(rows: list[Row], file: str) -> tuple[Row, list[Row], list[Row]]:
    """The fullest row of words above the data, the rows below it, and those above."""
    width, _ = usual_width(rows)
    usual_numbers = median_low([row.numbers for row in rows[-SAMPLE_ROWS:]] or [0])
    words = []
    for index, row in enumerate(rows):
        if row.numbers == 0 or row.numbers < usual_numbers / 2:
            words.append(index)
        elif not row.is_comment and len(row.cells) == width and row.filled > 2:
            break
    if not words:
        raise DataError(f"{file} has no header. Put the columns' names above the data.")

    def likeness(index: int) -> tuple[bool, int, int, bool]:
        row = rows[index]
        return abs(len(row.cells) - width) <= 1, row.filled, -row.numbers, not row.is_comment

    index = max(words, key=likeness)
    return rows[index], rows[index + 1 :], rows[:index]


def _without_comments(body: list[Row], names: list[str]) -> tuple[list[Row], list[Row]]:
    # NONMEM's users switch a record off with a C in a first column of that name.
    marks = ("#", "C", "c") if names[0].upper() == "C" else ("#",)
    kept = [row for row in body if not row.cells[0].startswith(marks)]
    return kept, [row for row in body if row.cells[0].startswith(marks)]


def _rectangle(body: list[Row], names: list[str], file: str) -> pd.DataFrame:
    named = max((index + 1 for index, name in enumerate(names) if name), default=0)
    if len(body) * len(names) > _limits.CELLS:
        raise DataError(
            f"{file} has over the limit of {_limits.CELLS:,} cells. Leave out unused columns."
        )
    if ragged := [x for x in body if len(x.cells) < named or any(x.cells[len(names) :])]:
        others = f" See also line {first_few([row.line for row in ragged[1:]])}." * (
            len(ragged) > 1
        )
        raise DataError(
            f"{file}, line {ragged[0].line} has {len(ragged[0].cells)} cells where the header has "
            f"{len(names)}. Mend that line, or give separator=.{others}"
        )
    cells = [row.cells[: len(names)] + [""] * (len(names) - len(row.cells)) for row in body]
    labels = [name or f"column {index + 1}" for index, name in enumerate(names)]
    table = pd.DataFrame(cells, columns=labels, dtype=object)
    return table.loc[:, [bool(name) or any(table.iloc[:, k]) for k, name in enumerate(names)]]


def _with_decimal_points(
    table: pd.DataFrame, lines: list[int], decimal: str | None, notes: list[str]
) -> pd.DataFrame:
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    commas = [
        (row, column, cell)
        for row, cells in enumerate(table.to_numpy())
        for column, cell in enumerate(cells)
        if "," in cell and _DECIMAL_COMMA.fullmatch(cell)
    ]
    doubtful = [found for found in commas if _THOUSANDS.fullmatch(found[2])]
    if decimal is None and doubtful and len(doubtful) == len(commas):
        row, _, cell = doubtful[0]
        raise DataError(
            f"Line {lines[row]}: {cell} may mean {cell.replace(',', '.')} or "
            f"{cell.replace(',', '')}. Give decimal=',' for the first, decimal='.' for the second."
        )
    changed, replacement = (doubtful, "") if decimal == "." else (commas, ".")
    values = table.to_numpy(copy=True)
    for row, column, cell in changed:
        values[row, column] = cell.replace(",", replacement)
    if changed and decimal is None:
        notes.append("Commas in numbers were read as decimal marks.")
    return pd.DataFrame(values, columns=table.columns, dtype=object)
