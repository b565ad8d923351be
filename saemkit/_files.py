"""Writing files so that a failure never harms what was there."""

import io
import os
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from saemkit._errors import SaemkitError

_TABLE_NAME = re.compile(r"\w[\w .-]{0,30}")  # Fit for both a file and a worksheet.
_SIGNED = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 2**20, 2**14, 32_767  # Excel's limits.


def shipped(name: str) -> Path:
    """A folder that the wheel carries inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.with_name(name)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Gives a draft to write, which takes the place of `path` once it is whole on the disk.

    It has the permissions of the file that it replaces, from before anything is in it.
    """
    target = Path(path).expanduser().resolve()
    draft = target.parent / f".{secrets.token_hex(6)}{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            if target.exists():
                _inherit(target, draft)
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        reason = error.strerror or error
        raise SaemkitError(f"Cannot write {path}: {reason}. Choose another place.") from None


def _inherit(target: Path, draft: Path) -> None:
    status = target.stat()
    if not target.is_file():
        raise OSError("it is not an ordinary file")
    # Renaming would replace a read-only file, and the superuser may write anything.
    if not (status.st_mode & 0o222 and os.access(target, os.W_OK)):
        raise OSError("it is read-only")
    draft.touch(0o600)
    for owner in (-1, status.st_gid), (status.st_uid, -1):
        with suppress(OSError, AttributeError):  # It takes the right to, and Windows has none.
            os.chown(draft, *owner)
    with suppress(OSError):  # Some file systems have no permissions.
        shutil.copystat(target, draft)


def write_tables(tables: Mapping[str, pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """Writes tables as the sheets of a workbook, or as CSV files in a folder.

    Args:
        tables: DataFrames by name, as a result's `tables()` gives them.
        path: A workbook if it ends in .xlsx, or else a folder.

    Examples:
        >>> sk.write_tables(fit.tables(), folder / "results.xlsx")
    """
    path = Path(path)
    if path.suffix.lower() in (".csv", ".xls") or not isinstance(tables, Mapping):
        raise SaemkitError("Give tables by name, and a folder for CSV files or a .xlsx file.")
    for name in tables:
        if not (isinstance(name, str) and _TABLE_NAME.fullmatch(name)):
            raise SaemkitError(f"{name!r} cannot name a table. Use up to 31 letters and digits.")
    flat = {name: _flat(pd.DataFrame(table)) for name, table in tables.items()}
    if path.suffix.lower() == ".xlsx":
        _write_workbook(flat, path)
        return
    for name, table in flat.items():
        with replacing(path / f"{name}.csv") as draft:
            table.map(_inert).rename(columns=_inert).to_csv(draft, index=False)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Row numbers are dropped, and any other index becomes columns."""
    numbered = table.index.names == [None] and pd.api.types.is_integer_dtype(table.index)
    flat = table.reset_index(drop=numbered, allow_duplicates=True)
    if flat.columns.nlevels > 1:
        flat.columns = pd.Index([" ".join(map(str, x)).strip() for x in flat.columns.tolist()])
    return flat


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe leads it."""
    risky = isinstance(cell, str) and re.match(r"\s*[-+=@]", cell) and not _SIGNED.fullmatch(cell)
    return f"'{cell}" if risky else cell


def _write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    _check_that_they_fit(tables)
    options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
    with pd.ExcelWriter(
        content := io.BytesIO(), "xlsxwriter", engine_kwargs={"options": options}
    ) as book:
        for name, table in tables.items():
            sheet = book.book.add_worksheet(name)
            sheet.add_write_handler(str, _write_text)  # Even {=...}, which the options let through.
            table.map(_without_zone).to_excel(
                book, sheet_name=name, index=False, freeze_panes=(1, 0)
            )
            sheet.autofit()
    with replacing(path) as draft:
        draft.write_bytes(content.getvalue())


def _check_that_they_fit(tables: Mapping[str, pd.DataFrame]) -> None:
    if len({name.casefold() for name in tables}) < len(tables):
        raise SaemkitError("A workbook's sheets cannot differ in letter case alone. Rename one.")
    for name, table in tables.items():
        texts = table.select_dtypes(exclude="number").to_numpy().ravel()
        longest = max((len(x) for x in texts if isinstance(x, str)), default=0)
        rows, columns = table.shape
        if rows >= _SHEET_ROWS or columns > _SHEET_COLUMNS or longest > _CELL_CHARACTERS:
            raise SaemkitError(
                f"The table {name} is too large for a worksheet, which holds {_SHEET_ROWS:,} rows, "
                f"{_SHEET_COLUMNS:,} columns and {_CELL_CHARACTERS:,} characters in a cell. "
                "Give a folder, for CSV files."
            )


def _without_zone(cell: Any) -> Any:
    """Excel has no time zones, so such a time goes as text."""
    return cell.isoformat() if getattr(cell, "tzinfo", None) else cell


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> Any:
    return sheet.write_string(row, column, text, *style) if text else None
