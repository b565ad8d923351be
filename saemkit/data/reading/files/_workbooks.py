"""Excel's workbooks. calamine reads the values, and gives an error or a bare formula as empty."""

import datetime as dt
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from xlsxwriter.utility import xl_rowcol_to_cell

from saemkit import _limits
from saemkit._errors import DataError, first_few, suggest
from saemkit.data._cells import UNSAVED, ErrorCell, as_text
from saemkit.data.reading.files._rows import Row, Rows, require_few_cells

_ZIP, _OLD_EXCEL = SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_PLACE = re.compile(rb"""\br\s*=\s*["']([A-Za-z]*)(\d+)""")
_FORMULA_OR_ERROR = re.compile(rb"""<(\w+:)?f[ >/]|t=["']e["']""")
# A duration of a day or more in a clock's format comes as a date, counted from this one.
_DAY_ZERO, _LONGEST_DURATION = dt.datetime(1899, 12, 31), dt.datetime(1900, 3, 1)

Faults = dict[tuple[int, int], str]  # By row and column, from 0.


def workbook_rows(content: bytes, name: str, sheet: str | None, notes: list[str]) -> Rows:
    from python_calamine import CalamineWorkbook

    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(_ZIP) else None
        if archive:
            _check_size(archive, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if (chosen := _choose_sheet(book, name, sheet, notes)) is None:
            return Rows([])
        sheet, cells = chosen.name, chosen.to_python(skip_empty_area=False)
        faults = _faults_in_xlsx(archive, sheet) if archive else _faults_in_xls(content, sheet)
    except (DataError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # Damage can make calamine panic, which is no Exception.
        raise DataError(
            f"{name} cannot be read as a workbook ({error}). Remove any password, and save it "
            "again as .xlsx or CSV."
        ) from None
    width = max([len(cells[0]), *(column + 1 for _, column in faults)])
    height = max([len(cells), *(row + 1 for row, _ in faults)])
    rows = [[*row, *[""] * (width - len(row))] for row in cells + [[]] * (height - len(cells))]
    texts = [list(row) for row in zip(*map(_column_as_text, zip(*rows, strict=True)), strict=True)]
    for (row, column), fault in faults.items():
        texts[row][column] = fault
    return Rows([Row(number, row) for number, row in enumerate(texts, 1)])


def _choose_sheet(book: Any, name: str, sheet: str | None, notes: list[str]) -> Any:
    """The one sheet with data, loaded, or None. Others are not kept, since each may be large."""
    names = book.sheet_names
    if sheet is not None and sheet not in names:
        raise DataError(f"{name} has no sheet {sheet!r}. {suggest(sheet, names)}")
    filled, chosen = [], None
    for title in [sheet] if sheet else names:
        if (loaded := book.get_sheet_by_name(title, load_merged_cells=False)).height > 1:
            filled.append(title)
            chosen = loaded
    if len(filled) > 1:
        raise DataError(
            f"{name} has data in the sheets {first_few(filled, 12)}. Choose with sheet=."
        )
    if len(names) > 1 and filled:
        notes.append(f"The sheet {filled[0]} was read.")
    return chosen


def _column_as_text(cells: tuple[Any, ...]) -> list[str]:
    """calamine gives midnight as a date alone."""
    kinds = set(map(type, cells))
    if kinds.isdisjoint([dt.date, dt.datetime]):
        return list(map(as_text, cells))
    stamps = [dt.datetime.combine(x, dt.time()) if type(x) is dt.date else x for x in cells]
    if all(x < _LONGEST_DURATION for x in stamps if isinstance(x, dt.datetime)):
        return [as_text(x - _DAY_ZERO if isinstance(x, dt.datetime) else x) for x in stamps]
    return list(map(as_text, stamps if dt.datetime in kinds else cells))


def _check_size(archive: zipfile.ZipFile, name: str) -> None:
    """calamine would make room for every cell up to the farthest."""
    if "xl/workbook.xml" not in archive.namelist():
        raise DataError(
            f"{name} is an archive, and not an .xlsx workbook. Save the table as .xlsx or CSV."
        )
    _limits.require_small_contents(sum(x.file_size for x in archive.infolist()), name)
    for member in (x for x in archive.namelist() if "calcChain" not in x):
        cells, height, width = 0, 1, 1
        for chunk in _chunks(archive, member):
            require_few_cells(cells := cells + chunk.count(b"<c "), name)
            places = _PLACE.findall(chunk)
            height = max([height, *(int(x[:12]) for x in {digits for _, digits in places})])
            width = max([width, *(_column(x.decode()) for x in {letters for letters, _ in places})])
        if height * width > _limits.CELLS:
            raise DataError(
                f"{name} has a cell as far as row {height:,} and column {width:,}, which is over "
                f"the limit of {_limits.CELLS:,} cells. Copy the table alone to a new workbook."
            )


def _chunks(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    """They overlap a little. Reading to the end also checks the member's stated size."""
    with archive.open(member) as part:
        carried = b""
        while chunk := part.read(2**22):
            yield carried + chunk
            carried = chunk[-64:]


def _faults_in_xlsx(archive: zipfile.ZipFile, sheet: str) -> Faults:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    member = _member_of(archive, book, sheet)
    if not any(map(_FORMULA_OR_ERROR.search, _chunks(archive, member))):
        return {}
    faults: Faults = {}
    formulas: dict[tuple[int, int], str] = {}
    row = 0
    with archive.open(member) as part:
        for _, element in ElementTree.iterparse(part):
            if element.tag.rpartition("}")[2] != "row":
                continue
            row, column = int(element.get("r", row + 1)), 0
            for cell in element.iterfind("{*}c"):
                column = _column(cell.get("r", "").rstrip("0123456789")) or column + 1
                value, kind = cell.findtext("{*}v"), cell.get("t", "n")
                if kind == "e":
                    faults[row - 1, column - 1] = ErrorCell(
                        value or "#N/A", xl_rowcol_to_cell(row - 1, column - 1)
                    )
                elif cell.find("{*}f") is not None and (kind == "n" or value is None):
                    formulas[row - 1, column - 1] = value or ""
            element.clear()
    # Libraries that cannot calculate save no value, or else 0, and ask Excel to do it on opening.
    is_uncalculated = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
    unsaved = ("", "0") if is_uncalculated and set(formulas.values()) == {"0"} else ("",)
    return faults | {
        (row, column): ErrorCell(UNSAVED, xl_rowcol_to_cell(row, column))
        for (row, column), value in formulas.items()
        if value in unsaved
    }


def _member_of(archive: zipfile.ZipFile, book: ElementTree.Element, sheet: str) -> str:
    (entry,) = (x for x in book.iterfind("{*}sheets/{*}sheet") if x.get("name") == sheet)
    (key,) = (value for name, value in entry.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    (target,) = (x.attrib["Target"] for x in links if x.get("Id") == key)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _faults_in_xls(content: bytes, sheet: str) -> Faults:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, on_demand=True, logfile=io.StringIO())
    table = book.sheet_by_name(sheet)
    return {
        (row, column): ErrorCell(
            xlrd.error_text_from_code[cell.value], xl_rowcol_to_cell(row, column)
        )
        for row in range(table.nrows)
        for column, cell in enumerate(table.row(row))
        if cell.ctype == xlrd.XL_CELL_ERROR
    }


def _column(letters: str) -> int:
    return sum((ord(x) - 64) * 26**k for k, x in enumerate(letters.upper()[:-6:-1]))
