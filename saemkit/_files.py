"""Writing files so that a failure never harms what was there."""

import io
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from saemkit._errors import SaemkitError

_TABLE_NAME = re.compile(r"\w[\w .-]{0,30}")  # Fit for both a file and a worksheet.


def shipped(name: str) -> Path:
    """A folder that the wheel carries inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.with_name(name)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Gives a draft to write, which takes the place of `path` once it is whole on the disk."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        reason = error.strerror or error
        raise SaemkitError(f"Cannot write {path}: {reason}. Choose another place.") from None


def write_tables(tables: Mapping[str, pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """Write tables as the sheets of a workbook if `path` ends in .xlsx, or else as CSV in a folder.

    >>> sk.write_tables(fit.tables(), folder / "results.xlsx")
    """
    path = Path(path)
    if path.suffix.lower() in (".csv", ".xls") or not isinstance(tables, Mapping):
        raise SaemkitError("Give tables by name, and a folder for CSV files or a .xlsx file.")
    for name in tables:
        if not _TABLE_NAME.fullmatch(name):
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
    return table.reset_index(drop=numbered, allow_duplicates=True)


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe leads it."""
    risky = isinstance(cell, str) and re.match(r"\s*([=@]|[-+](?![\w.]*$))", cell)
    return f"'{cell}" if risky else cell


def _write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    options = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
    with pd.ExcelWriter(
        content := io.BytesIO(), "xlsxwriter", engine_kwargs={"options": options}
    ) as book:
        for name, table in tables.items():
            sheet = book.book.add_worksheet(name)
            sheet.add_write_handler(str, _write_text)  # Even {=...}, which the options let through.
            table.to_excel(book, sheet_name=name, index=False, freeze_panes=(1, 0))
            sheet.autofit()
    with replacing(path) as draft:
        draft.write_bytes(content.getvalue())


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> Any:
    return sheet.write_string(row, column, text, *style) if text else None
