"""A file of any kind, told by its first bytes, as a sheet of text."""

import gzip
import hashlib
import io
import zlib
from pathlib import Path
from typing import NamedTuple

from saemkit import _limits
from saemkit._errors import DataError
from saemkit.data.reading.files import _tables, _workbooks
from saemkit.data.reading.files._comments import Ignore
from saemkit.data.reading.files._delimited import delimited_rows
from saemkit.data.reading.files._rows import Rows
from saemkit.data.reading.files._sheet import Sheet, sheet_of

_GZIP = b"\x1f\x8b"


class Reading(NamedTuple):
    """The options of `read_data` that have these names."""

    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    ignore: Ignore = None


def read_sheet(path: Path, reading: Reading) -> tuple[Sheet, str]:
    """The sheet, and the file's checksum."""
    content = _limits.read_within(path, _limits.DATA_BYTES, DataError)
    return sheet_in(content, path.name, reading), hashlib.sha256(content).hexdigest()


def sheet_in(content: bytes, name: str, reading: Reading) -> Sheet:
    content, notes = _expanded(content, name) if content.startswith(_GZIP) else content, list[str]()
    return sheet_of(_rows(content, name, reading, notes), name, reading.ignore, notes)


def _rows(content: bytes, name: str, reading: Reading, notes: list[str]) -> Rows:
    if content.startswith(_workbooks.SIGNATURES):
        return _workbooks.workbook_rows(content, name, reading.sheet, notes)
    if content.startswith(_tables.SAS_SIGNATURES):
        return _tables.sas_rows(content, name, reading.encoding)
    if content.startswith(_tables.PARQUET) and b"\0" in content:
        return _tables.parquet_rows(content, name)
    return delimited_rows(content, name, reading.separator, reading.encoding, notes)


def _expanded(content: bytes, name: str) -> bytes:
    try:
        expanded = gzip.GzipFile(fileobj=io.BytesIO(content)).read(_limits.DATA_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{name} is damaged or cut short ({error}). Use another copy.") from None
    if len(expanded) > _limits.DATA_BYTES:
        raise DataError(
            f"{name} expands to over the limit of {_limits.DATA_BYTES // 2**20:,} MB. "
            "Leave out unused columns."
        )
    return expanded
