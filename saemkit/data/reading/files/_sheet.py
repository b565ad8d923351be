"""From rows of cells to a table: the header, any units, and comments."""

from statistics import median_low
from typing import NamedTuple

import pandas as pd

from saemkit._errors import DataError, first_few
from saemkit.data._cells import MISSING
from saemkit.data._roles import DROPPED
from saemkit.data.reading.files._comments import Ignore, comment_lines
from saemkit.data.reading.files._rows import SAMPLE_ROWS, Row, Rows, require_few_cells, usual_width


class Sheet(NamedTuple):
    cells: pd.DataFrame  # Text, or None beyond the end of a row.
    lines: list[int]
    units: dict[str, str]
    notes: list[str]
    noun: str
    separator: str


def sheet_of(source: Rows, name: str, ignore: Ignore, notes: list[str]) -> Sheet:
    rows, noun = [row for row in source.rows if row.filled], source.noun
    first = _find_header(rows, name) + 1
    (*titles, header), body = rows[:first], rows[first:]
    cells = header.cells
    # Between blanks, the mark that hides a header from NONMEM stands as a cell of its own.
    if source.separator == " " and cells[0] in "#C@" and usual_width(body)[0] < len(cells):
        cells = cells[1:] if len(cells) > 1 else cells
    names = [cell.lstrip("#").strip() for cell in cells]
    comments = comment_lines(body, rows[:first], names[0], ignore, noun)
    if skipped := [*(row.line for row in titles), *sorted(comments)]:
        notes.append(f"Skipped as titles or comments: {noun} {first_few(skipped)}.")
    body = [row for row in body if row.line not in comments]
    table, units = _rectangle(body, names, name, source.may_end_early), {}
    if len(body) > 1 and not body[0].numbers and body[1].numbers:
        given = table.iloc[0].dropna().items()
        units = {str(k): v.strip("()[]") for k, v in given if v not in MISSING}
        notes.append(f"{noun.capitalize()} {body[0].line} was read as units.")
        table, body = table.iloc[1:].reset_index(drop=True), body[1:]
    return Sheet(table, [row.line for row in body], units, notes, noun, source.separator)


def _find_header(rows: list[Row], file: str) -> int:
    """The position of the fullest row of words above the data."""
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
    widths = {len(row.cells) for row in rows[-SAMPLE_ROWS:] if row.numbers and not row.is_comment}

    def likeness(index: int) -> tuple[bool, int, int, bool]:
        row = rows[index]
        fits = width - 1 <= len(row.cells) <= max([width, *widths]) + 1
        return fits, row.filled, -row.numbers, not row.is_comment

    return max(words, key=likeness)


def _rectangle(body: list[Row], names: list[str], file: str, may_end_early: bool) -> pd.DataFrame:
    named = max((index + 1 for index, name in enumerate(names) if name), default=0)
    require_few_cells(len(body) * len(names), file)
    least = 0 if may_end_early else named
    if ragged := [x for x in body if len(x.cells) < least or any(x.cells[len(names) :])]:
        others = f" See also line {first_few([row.line for row in ragged[1:]])}." * (
            len(ragged) > 1
        )
        raise DataError(
            f"{file}, line {ragged[0].line} has {len(ragged[0].cells)} cells where the header has "
            f"{len(names)}. Mend that line, or give separator=.{others}"
        )
    padding = [None] * named + [""] * (len(names) - named)
    cells = [[*row.cells[: len(names)], *padding[len(row.cells) :]] for row in body]
    labels = [
        f"column {k}"
        if not name or (name.casefold() in DROPPED and names.count(name) > 1)
        else name
        for k, name in enumerate(names, 1)
    ]
    table = pd.DataFrame(cells, columns=labels, dtype=object)
    return table.loc[:, [bool(name) or any(table.iloc[:, k]) for k, name in enumerate(names)]]
