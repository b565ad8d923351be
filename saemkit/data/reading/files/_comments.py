"""Rows below the header that are not records: comments, and records that were switched off."""

import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

from saemkit._errors import DataError, first_few
from saemkit.data._cells import MISSING, NUMBER
from saemkit.data.reading.files._rows import Row

# NONMEM's IGNORE: the first character of the rows to skip, where "@" stands for any letter.
Ignore: TypeAlias = str | Literal[False] | None

_USUAL_MARKS = re.compile(r"[Cc]|[@;*!%/]+")


def comment_lines(
    body: Sequence[Row], above: Sequence[Row], first_name: str, ignore: Ignore, noun: str
) -> set[int]:
    """`above` holds the header and any titles, which files that were joined have again."""
    if ignore is False:
        return set()
    if ignore is not None and not (isinstance(ignore, str) and ignore.strip()):
        raise DataError('ignore= takes the mark that starts a comment, such as "C", or False.')
    # NONMEM's users switch a record off with a C in a first column of that name.
    has_own_column = first_name.upper() == "C"
    marks = (*filter(None, [ignore]), *["C", "c"] * has_own_column)
    repeats = {tuple(row.cells) for row in above}
    lines = {
        row.line
        for row in body
        if row.is_comment
        or row.cells[0].startswith(marks)
        or (ignore == "@" and row.cells[0][:1].isalpha())
        or tuple(row.cells) in repeats
        or (row.filled == 1 and row.cells[0][:1].isalpha())
    }
    if ignore is None:
        _ask_about_marks([row for row in body if row.line not in lines], has_own_column, noun)
    return lines


def _ask_about_marks(rows: list[Row], has_own_column: bool, noun: str) -> None:
    """C1 among the subjects 1 and 2 may be a record that is switched off, or a control."""
    firsts = [row.cells[0] for row in rows]
    words = {x for x in set(firsts) if x not in MISSING and not NUMBER.fullmatch(x)}
    shapes = set(map(_shape, set(firsts) - MISSING))
    doubtful = {
        word
        for word in words
        if (mark := _USUAL_MARKS.match(word)) and _shape(word[mark.end() :].strip()) in shapes
    }
    if has_own_column or all(_USUAL_MARKS.fullmatch(word.split()[0]) for word in words):
        doubtful |= words if set(firsts) - words else set()
    for k, word in enumerate(firsts):  # Any other letters, before its neighbour's number.
        if word in words and (parts := re.fullmatch(r"[A-Za-z]+\s*(\d+)", word)):
            doubtful |= {word} if parts[1] in firsts[max(k - 1, 0) : k + 2] else set()
    if marked := [row for row in rows if row.cells[0] in doubtful]:
        text = marked[0].cells[0]
        raise DataError(
            f"{text!r} starts {noun} {first_few([row.line for row in marked])}, and may mark a "
            f"comment. Pass ignore={text[0]!r} to skip the rows that start so, as NONMEM would, "
            "or ignore=False to read every row."
        )


def _shape(text: str) -> str:
    return "0" if NUMBER.fullmatch(text) else re.sub(r"\d+", "0", text)
