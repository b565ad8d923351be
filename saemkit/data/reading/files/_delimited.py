"""Delimited text as people save it: the encoding and the separator."""

import codecs
import csv
import io
import re

from saemkit._errors import DataError
from saemkit.data._cells import QUOTED_NA
from saemkit.data.reading.files._rows import SAMPLE_ROWS, Row, Rows, require_few_cells, usual_width

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SAMPLE_CHARACTERS = 2**20  # It bounds the work of trying each separator.


def delimited_rows(
    content: bytes, name: str, separator: str | None, encoding: str | None, notes: list[str]
) -> Rows:
    if separator is not None and len(separator) != 1:
        raise DataError("separator must be one character; ' ' stands for any run of blanks.")
    text = decoded(content, name, encoding, notes)
    sample = text[:_SAMPLE_CHARACTERS]
    separator = separator or max(_SEPARATORS, key=lambda guess: _regularity(sample, guess))
    require_few_cells(_count_cells(text, separator), name)
    try:
        rows = _split(_marking_quoted_na(text, separator), separator)
    except csv.Error as error:
        raise DataError(f"{name}, {error}. Check the quotation marks there.") from None
    # Where blanks line the columns up, a short row may have its gap anywhere.
    is_aligned = separator == " " and re.search(r"\S(  |\t)[ \t]*\S", text)
    return Rows(rows, "line", separator, may_end_early=not is_aligned)


def _count_cells(text: str, separator: str) -> int:
    """Without making them, which takes ten times the file's size in memory."""
    count, is_quoted = 0, False
    for start in range(0, len(text), _SAMPLE_CHARACTERS):
        parts = text[start : start + _SAMPLE_CHARACTERS].split('"')
        bare = "x".join(parts[is_quoted::2])
        count += len(bare.split()) if separator == " " else bare.count(separator) + bare.count("\n")
        is_quoted ^= len(parts) % 2 == 0
    return count


def _marking_quoted_na(text: str, separator: str) -> str:
    """R quotes the label NA, and not the missing value. A file that quotes numbers says nothing."""
    edge = re.escape(separator + "\n")
    if QUOTED_NA not in text or not re.search(rf"(?<![^{edge}]) *-?\d[\d.]*(?![^{edge}])", text):
        return text
    return re.sub(rf'(?<![^{edge}])"NA"(?![^{edge}])', '"""NA"""', text)


def decoded(content: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = encoding or "utf-16"
    elif not encoding and (wide := re.match(rb"(?:([^\0])\0){8}|(?:\0[^\0]){8}", content)):
        encoding = "utf-16-le" if wide[1] else "utf-16-be"
        notes.append("The file has no byte-order mark, and was read as UTF-16; encoding= chooses.")
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise DataError(f"Cannot read {name}: {error}. Check encoding=.") from None
        text = content.decode("cp1252", errors="replace")
        notes.append("The file is not UTF-8, and was read as Windows-1252; encoding= chooses.")
    if "\0" in text:
        raise DataError(
            f"{name} is not delimited text, an Excel workbook, Parquet or a SAS file. Save it as "
            "CSV, or pass a DataFrame."
        )
    return re.sub(r"\r+\n|\r", "\n", text.removeprefix("\ufeff").removesuffix("\x1a"))


def _split(text: str, separator: str, limit: int | None = None) -> list[Row]:
    """The rows that hold anything, with their cells trimmed."""
    lines = io.StringIO(text)
    if separator == " ":
        lines = io.StringIO("\n".join(line.replace("\t", " ").strip() for line in lines))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    line, count = 1, 0  # A stray quotation mark hides cells from the first count.
    try:
        for cells in reader:
            row = Row(line, [cell.strip() for cell in cells])
            if any(cell.count("\n") > 20 for cell in cells):
                raise csv.Error("a quoted cell does not end")
            require_few_cells(count := count + len(cells), "The file")
            if row.filled:
                rows.append(row)
            if len(rows) == limit:
                break
            line = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {line}: {error}") from None
    return rows


def _regularity(text: str, separator: str) -> int:
    """How many rows this separator cuts into the same number of cells, if more than one."""
    try:
        width, count = usual_width(_split(text, separator, SAMPLE_ROWS))
    except csv.Error:
        return 0
    return count if width > 1 else 0
