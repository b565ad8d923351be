"""Files whose columns have names and types: SAS and Parquet. Rows are numbered from 1."""

import io
import re
from typing import Any

import pandas as pd

from saemkit import _limits
from saemkit._errors import DataError
from saemkit.data._cells import QUOTED_NA, as_text
from saemkit.data.reading.files._rows import Row, Rows, require_few_cells

_TRANSPORT = b"HEADER RECORD*******LIB"
SAS_SIGNATURES = (_TRANSPORT, bytes(12) + b"\xc2\xea\x81\x60")
PARQUET = b"PAR1"

_RECORD = 80  # A transport file is made of these, and blanks fill the last (SAS's TS-140).
_OBSERVATIONS = re.compile(rb"HEADER RECORD\*{7}OBS(?:V8| {2}) {3}HEADER RECORD!{7}(.{32})", re.S)

# SAS stores seconds or days as plain numbers, and only the column's format says which.
_SAS_EPOCH = "1960-01-01"
_DURATIONS = re.compile(r"TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|([BE]|IS)8601(T[MXZ]|LZ)")
_DATETIMES = re.compile(
    r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR)|NLDATM\w*|([BE]|IS)8601(D[NTXZ]|LX)"
)
_DATES = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(WEEK|WORD)DAT[EX]|JULIAN|MONYY|YYMON|NLDATE\w*"
    r"|([BE]|IS)8601DA"
)


def sas_rows(content: bytes, name: str, encoding: str | None) -> Rows:
    try:
        import pyreadstat
    except ImportError:
        raise DataError(f"{name} is a SAS file, which needs: pip install pyreadstat.") from None
    is_transport = content.startswith(_TRANSPORT)
    reader = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
    faults = []
    # Only a transport file does not state its encoding.
    for guess in [encoding] if encoding or not is_transport else ["utf-8", "windows-1252"]:

        def read(guess: str | None = guess, **options: bool) -> Any:
            return reader(io.BytesIO(content), encoding=guess, **options)

        try:
            _, about = read(metadataonly=True)
            count = _count_rows(content, name, about) if is_transport else about.number_rows or 0
            require_few_cells(count * about.number_columns, name)
            table, _ = read(disable_datetime_conversion=True)
            for column, form in about.original_variable_types.items():
                table[column] = _as_formatted(table[column], form or "")
        except DataError:
            raise
        except Exception as error:  # Damage reaches us as errors of many kinds.
            faults.append(error)
            continue
        if len(table) < count and not is_transport:
            raise _cut_short(name)
        return _rows_of(table)
    raise DataError(f"{name} cannot be read as a SAS file ({faults[0]}). Export it again.")


def _as_formatted(values: "pd.Series[Any]", form: str) -> Any:
    """pyreadstat's own conversion drops a duration's days, and leaves some formats as numbers."""
    name = form.upper().rstrip("0123456789.")
    if _DURATIONS.fullmatch(name):
        return pd.to_timedelta(values, "s")
    if _DATETIMES.fullmatch(name):
        return pd.to_datetime(values, unit="s", origin=_SAS_EPOCH).dt.round("ms")
    if _DATES.fullmatch(name):
        return pd.to_datetime(values, unit="D", origin=_SAS_EPOCH).dt.date
    return values


def _count_rows(content: bytes, name: str, about: Any) -> int:
    """Version 5 states no count, so a cut shows only as part of a row or of a record."""
    width, header = sum(about.variable_storage_width.values()), _OBSERVATIONS.search(content)
    if not (header and width) or len(content) % _RECORD:
        raise _cut_short(name)
    if content.find(b"HEADER RECORD*******MEMB", header.end()) > 0:
        raise DataError(f"{name} holds several SAS data sets. Export the one to read by itself.")
    count, left = divmod(len(content) - header.end(), width)
    stated = header[1][:15].strip() if b"OBSV8" in header[0] else b""
    if left >= _RECORD or content[len(content) - left :].strip(b" \0"):
        raise _cut_short(name)
    if stated.isdigit() and count < int(stated):
        raise _cut_short(name)
    return int(count)


def _cut_short(name: str) -> DataError:
    return DataError(f"{name} is a SAS file that is cut short. Export it again.")


def parquet_rows(content: bytes, name: str) -> Rows:
    try:
        import pyarrow.parquet
    except ImportError:
        raise DataError(f"{name} is a Parquet file, which needs: pip install pyarrow.") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        about = file.metadata
        require_few_cells(about.num_rows * about.num_columns, name)
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        _limits.require_small_contents(size, name)
        table = file.read().to_pandas()
    except DataError:
        raise
    except Exception as error:  # Damage reaches us as errors of many kinds.
        raise DataError(f"{name} cannot be read as Parquet ({error}). Export it again.") from None
    return _rows_of(table.reset_index(drop=table.index.names == [None]))


def _rows_of(table: pd.DataFrame) -> Rows:
    """These formats have a missing value of their own, so the text NA is as good as quoted."""
    cells = table.astype(object).where(table.notna(), "").to_numpy().tolist()
    rows = ([QUOTED_NA if x == "NA" else x for x in map(as_text, row)] for row in cells)
    return Rows([Row(k, row) for k, row in enumerate([list(map(str, table.columns)), *rows])])
