"""Numbers as people spell them: decimal commas, and digits in groups."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from saemkit._errors import DataError
from saemkit.data._cells import SPELT
from saemkit.data._study_table import StudyTable

_OTHER = {".": ",", ",": "."}

Spelling = re.Match[str]


class _Marks(NamedTuple):
    """Those that some cell shows beyond doubt to be decimal, and to part groups of digits."""

    decimal: set[str]
    grouping: set[str]

    @classmethod
    def of(cls, numbers: Collection[Spelling]) -> "_Marks":
        return cls({x["decimal"] for x in numbers}, {x["grouping"] for x in numbers})

    def is_decimal(self, mark: str) -> bool | None:
        """None if the cells say nothing, or disagree."""
        return mark in self.decimal if (mark in self.decimal) != (mark in self.grouping) else None


def with_plain_numbers(
    data: StudyTable, labels: Collection[str], decimal: str | None, has_semicolons: bool
) -> StudyTable:
    """In a file's text. 1.500 and 1,500 each have two meanings, so other cells must settle them.

    The columns in `labels` hold names, and an ID such as 1.001 stays as it was typed.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    table, notes = data.frame.copy(), dict[str, None]()
    found = {name: _spellings(table[name].tolist(), name in labels) for name in data.columns}
    everywhere = [x for name, numbers in found.items() if name not in labels for x in numbers]
    usual = _usual_marks(everywhere, decimal, has_semicolons)
    for name, numbers in found.items():
        own, plain = _Marks.of(numbers), {}
        for number in numbers:
            mark = number["decimal"]
            if either := number["either"]:
                answers = [either == decimal or None, own.is_decimal(either), usual[either]]
                if (is_decimal := next((x for x in answers if x is not None), None)) is None:
                    raise _question(data, name, number[0], either)
                mark = either * is_decimal
            if (mark, decimal) == (",", "."):
                continue  # It is refused as text wherever a number is needed.
            if (text := _plain(number, mark)) != number[0]:
                plain[number[0]] = text
                if mark == ",":
                    notes["Commas in numbers were read as decimal marks."] = None
                if len(text) < len(number[0]):
                    notes[f"Marks between groups of digits were taken out of {name}."] = None
        if plain:
            cells = [plain.get(x, x) if type(x) is str else x for x in table[name].tolist()]
            table[name] = pd.Series(cells, dtype=object)
    return replace(data, frame=table, reading_notes=(*data.reading_notes, *notes))


def _spellings(cells: list[object], is_label: bool) -> list[Spelling]:
    """Of plain text alone: a number that the file stored as one is of a subclass."""
    found = map(SPELT.fullmatch, dict.fromkeys(x for x in cells if type(x) is str))
    return [x for x in found if x and not (is_label and (x["either"] or x["grouping"]))]


def _usual_marks(
    numbers: list[Spelling], decimal: str | None, has_semicolons: bool
) -> dict[str, bool | None]:
    """Whether each mark is decimal in the file at large. None if that is not certain."""
    if decimal:
        return {mark: mark == decimal for mark in _OTHER}
    marks, usual = _Marks.of(numbers), dict[str, bool | None]()
    for mark, other in _OTHER.items():
        verdict = marks.is_decimal(mark)
        usual[mark] = verdict if verdict == (other not in marks.decimal) else None
    # Semicolons part the cells of those who write decimal commas.
    if "." not in marks.decimal | marks.grouping and not (has_semicolons or "," in marks.decimal):
        usual["."] = True
    return usual


def _plain(number: Spelling, decimal: str) -> str:
    digits = (x if x.isdigit() else "." * (x == decimal) for x in number["digits"])
    return number["sign"] + "".join(digits) + (number["exponent"] or "")


def _question(data: StudyTable, column: str, text: str, mark: str) -> DataError:
    place = data.places[data.frame[column].tolist().index(text)]
    return DataError(
        f"{data.place_noun.capitalize()} {place}, column {column}: {text} may mean "
        f"{text.replace(mark, '.')} or {text.replace(mark, '')}. Give decimal={mark!r} for the "
        f"first, decimal={_OTHER[mark]!r} for the second."
    )
