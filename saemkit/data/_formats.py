"""A file of any kind, told by its first bytes, as a sheet of text."""

import datetime as dt
import hashlib
import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from saemkit import _limits
from saemkit._errors import DataError, first_few, suggest
from saemkit.data._delimited import delimited_rows
from saemkit.data._sheet import Row, Sheet, sheet_of

_ZIP, _OLD_EXCEL, _SAS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"HEADER RECORD*******LIB"
_SAS_RECORD = 80
_CELL = re.compile(rb"""\br\s*=\s*["']([A-Za-z]*)(\d+)""")
_ERROR = re.compile(rb'<c r="([A-Z]+\d+)"[^<>]{0,40} t="e"')


class Reading(NamedTuple):
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def read_sheet(path: Path, reading: Reading) -> tuple[Sheet, str, str]:
    """The sheet, the word for one of its rows, and the file's checksum."""
    content, notes = _limits.read_within(path, _limits.DATA_BYTES, DataError), list[str]()
    if content.startswith((_ZIP, _OLD_EXCEL)):
        rows, noun = _workbook_rows(content, path.name, reading.sheet, notes), "row"
    elif content.startswith(_SAS):
        rows, noun = _transport_rows(content, path.name, reading.encoding), "row"
    else:
        rows = delimited_rows(content, path.name, reading.separator, reading.encoding, notes)
        noun = "line"
    sheet = sheet_of(rows, path.name, noun, reading.decimal, notes)
    return sheet, noun, hashlib.sha256(content).hexdigest()


def _workbook_rows(content: bytes, name: str, sheet: str | None, notes: list[str]) -> list[Row]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(_ZIP):
            _inspect(zipfile.ZipFile(io.BytesIO(content)), name, notes)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if sheet is not None and sheet not in names:
            raise DataError(f"{name} has no sheet {sheet!r}. {suggest(sheet, names)}")
        filled = [x for x in ([sheet] if sheet else names) if book.get_sheet_by_name(x).height > 1]
        if len(filled) > 1:
            raise DataError(
                f"{name} has data in the sheets {first_few(filled, 12)}. Choose with sheet=."
            )
        if len(names) > 1 and filled:
            notes.append(f"The sheet {filled[0]} was read.")
        cells = book.get_sheet_by_name(filled[0]).to_python(skip_empty_area=False) if filled else []
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        OSError,
    ) as error:
        raise DataError(
            f"{name} cannot be read as a workbook ({error}). Remove any password, and save it "
            "again as .xlsx or CSV."
        ) from None
    # Among dates with times, calamine gives midnight as a date alone.
    timed = {k for row in cells for k, cell in enumerate(row) if isinstance(cell, dt.datetime)}
    return [
        Row(
            number,
            [
                _as_text(x) + " 00:00" * (k in timed and type(x) is dt.date)
                for k, x in enumerate(row)
            ],
        )
        for number, row in enumerate(cells, 1)
    ]


def _inspect(archive: zipfile.ZipFile, name: str, notes: list[str]) -> None:
    """calamine would make room for every cell up to the farthest, and hides errors."""
    if "xl/workbook.xml" not in archive.namelist():
        raise DataError(
            f"{name} is an archive, and not an .xlsx workbook. Save the table as .xlsx or CSV."
        )
    if sum(x.file_size for x in archive.infolist()) > _limits.EXPANDED_BYTES:
        raise DataError(
            f"{name} expands to over the limit of {_limits.EXPANDED_BYTES // 2**20:,} MB. "
            "Copy the table alone to a new workbook."
        )
    errors: list[bytes] = []
    for member in archive.infolist():
        height = width = 1
        with archive.open(member) as part:  # Reading to its end also checks its stated size.
            carried = b""
            while chunk := part.read(2**22):
                for letters, digits in _CELL.findall(carried + chunk):
                    column = sum((x - 64) * 26**k for k, x in enumerate(letters.upper()[:-6:-1]))
                    height, width = max(height, int(digits[:12])), max(width, column)
                errors += _ERROR.findall(carried + chunk)
                carried = chunk[-64:]
        if height * width > _limits.CELLS and "calcChain" not in member.filename:
            raise DataError(
                f"{name} has a cell as far as row {height:,} and column {width:,}, which is over "
                f"the limit of {_limits.CELLS:,} cells. Copy the table alone to a new workbook."
            )
    if cells := [x.decode() for x in dict.fromkeys(errors)]:
        notes.append(f"Errors such as #DIV/0! were read as empty cells: {first_few(cells)}.")


def _transport_rows(content: bytes, name: str, encoding: str | None) -> list[Row]:
    """Rows are numbered as SAS numbers its observations."""
    try:
        import pyreadstat
    except ImportError:
        raise DataError(
            f"{name} is a SAS transport file, which needs: pip install pyreadstat."
        ) from None
    if len(content) % _SAS_RECORD:
        raise DataError(f"{name} is a SAS transport file that is cut short. Export it again.")
    faults = []
    for guess in [encoding] if encoding else ["utf-8", "windows-1252"]:
        try:
            table, _ = pyreadstat.read_xport(io.BytesIO(content), encoding=guess)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            faults.append(error)
            continue
        cells = table.astype(object).where(table.notna(), "").to_numpy().tolist()
        return [Row(k, list(map(_as_text, row))) for k, row in enumerate([table.columns, *cells])]
    raise DataError(
        f"{name} cannot be read as a SAS transport file ({faults[0]}). Export it again."
    )


def _as_text(cell: Any) -> str:
    """As the same table would have it in a CSV file, with every digit."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, dt.timedelta):
        return as_clock(cell)
    return str(cell).strip()


def as_clock(span: dt.timedelta) -> str:
    minutes, seconds = divmod(round(abs(span.total_seconds()), 3), 60)
    sign = "-" * (span.total_seconds() < 0)
    return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
