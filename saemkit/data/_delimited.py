"""A delimited text file as a table of text cells, each row with its line in the file."""

import codecs
import csv
import hashlib
import io
import re
from collections import Counter
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

import pandas as pd

from saemkit._errors import DataError, first_few
from saemkit.data._cells import MISSING, NUMBER

_SEPARATORS = ("\t", ";", ",", "|", " ")
_DECIMAL_COMMA = re.compile(r"([<>≤≥]=?\s*)?[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"([<>≤≥]=?\s*)?[-+]?[1-9]\d{0,2},\d{3}")
_SAMPLE_ROWS = 200


class Sheet(NamedTuple):
    cells: pd.DataFrame
    lines: list[int]
    units: dict[str, str]
    notes: list[str]
    checksum: str


class _Row(NamedTuple):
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


def read_delimited(
    path: Path, separator: str | None, decimal: str | None, encoding: str | None
) -> Sheet:
    notes: list[str] = []
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    text = _decode(content, path, encoding, notes)
    separator = separator or max(_SEPARATORS, key=lambda guess: _regularity(text, guess))
    try:
        rows = _split(text, separator)
    except csv.Error as error:
        raise DataError(f"{path.name}, {error}. Check the quotation marks there.") from None
    header, body, skipped = _find_header(rows, path)
    names = [name.lstrip("#").strip() for name in header.cells]
    body, ignored = _without_comments(body, names)
    if skipped := skipped + ignored:
        notes.append(f"Skipped as titles or comments: line {first_few([r.line for r in skipped])}.")
    table = _rectangle(body, names, path)
    units = {}
    if len(body) > 1 and not body[0].numbers and body[1].numbers:
        units = {str(k): v.strip("()[]") for k, v in table.iloc[0].items() if v not in MISSING}
        notes.append(f"Line {body[0].line} was read as units.")
        table, body = table.iloc[1:].reset_index(drop=True), body[1:]
    lines = [row.line for row in body]
    table = _with_decimal_points(table, lines, decimal, notes)
    return Sheet(table, lines, units, notes, hashlib.sha256(content).hexdigest())


def _decode(content: bytes, path: Path, encoding: str | None, notes: list[str]) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = encoding or "utf-16"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise DataError(f"Cannot read {path.name}: {error}. Check encoding=.") from None
        text = content.decode("cp1252", errors="replace")
        notes.append("The file is not UTF-8, and was read as Windows-1252; encoding= chooses.")
    if "\0" in text:
        raise DataError(
            f"{path.name} is not delimited text. Save it as CSV, pass a DataFrame, or give "
            "encoding= if it is UTF-16 with no byte-order mark."
        )
    return re.sub(r"\r+\n|\r", "\n", text.removeprefix("\ufeff").removesuffix("\x1a"))


def _split(text: str, separator: str, limit: int | None = None) -> list[_Row]:
    """The rows that hold anything, with their cells trimmed."""
    lines = io.StringIO(text)
    if separator == " ":
        lines = io.StringIO("\n".join(line.replace("\t", " ").strip() for line in lines))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows: list[_Row] = []
    line = 1
    try:
        for cells in reader:
            row = _Row(line, [cell.strip() for cell in cells])
            if any(cell.count("\n") > 20 for cell in cells):
                raise csv.Error("a quoted cell does not end")
            if row.filled:
                rows.append(row)
            if len(rows) == limit:
                break
            line = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {line}: {error}") from None
    return rows


def _usual_width(rows: list[_Row]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows if not row.is_comment)
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def _regularity(text: str, separator: str) -> int:
    """How many rows this separator cuts into the same number of cells, if more than one."""
    try:
        width, count = _usual_width(_split(text, separator, _SAMPLE_ROWS))
    except csv.Error:
        return 0
    return count if width > 1 else 0


def _find_header(rows: list[_Row], path: Path) -> tuple[_Row, list[_Row], list[_Row]]:
    """The fullest row of words above the data, the rows below it, and those above."""
    width, _ = _usual_width(rows)
    usual_numbers = median_low([row.numbers for row in rows[-_SAMPLE_ROWS:]] or [0])
    words = []
    for index, row in enumerate(rows):
        if row.numbers == 0 or row.numbers < usual_numbers / 2:
            words.append(index)
        elif not row.is_comment and len(row.cells) == width and row.filled > 2:
            break
    if not words:
        raise DataError(f"{path.name} has no header. Put the columns' names above the data.")

    def likeness(index: int) -> tuple[bool, int, int, bool]:
        row = rows[index]
        return abs(len(row.cells) - width) <= 1, row.filled, -row.numbers, not row.is_comment

    index = max(words, key=likeness)
    return rows[index], rows[index + 1 :], rows[:index]


def _without_comments(body: list[_Row], names: list[str]) -> tuple[list[_Row], list[_Row]]:
    # NONMEM's users switch a record off with a C in a first column of that name.
    marks = ("#", "C", "c") if names[0].upper() == "C" else ("#",)
    kept = [row for row in body if not row.cells[0].startswith(marks)]
    return kept, [row for row in body if row.cells[0].startswith(marks)]


def _rectangle(body: list[_Row], names: list[str], path: Path) -> pd.DataFrame:
    named = max((index + 1 for index, name in enumerate(names) if name), default=0)
    for row in body:
        if len(row.cells) < named or any(row.cells[len(names) :]):
            raise DataError(
                f"{path.name}, line {row.line} has {len(row.cells)} cells where the header has "
                f"{len(names)}. Mend that line, or give separator=."
            )
    padding = [""] * len(names)
    cells = [(row.cells + padding)[: len(names)] for row in body]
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
