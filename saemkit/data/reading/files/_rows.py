"""A file's rows as text, before the header is known."""

from collections import Counter
from typing import NamedTuple

from saemkit import _limits
from saemkit._errors import DataError
from saemkit.data._cells import NUMBER, SPELT, SPREADSHEET_ERROR

SAMPLE_ROWS = 200  # Enough to get past any titles, in finding the header and the separator.


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("#") and not SPREADSHEET_ERROR.fullmatch(self.cells[0])

    @property
    def numbers(self) -> int:
        return sum(bool(NUMBER.fullmatch(x) or SPELT.fullmatch(x)) for x in self.cells)


class Rows(NamedTuple):
    rows: list[Row]
    noun: str = "row"  # A text file has lines.
    separator: str = ""
    may_end_early: bool = False


def usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows if not row.is_comment)
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def require_few_cells(count: int, name: str) -> None:
    if count > _limits.CELLS:
        raise DataError(
            f"{name} has over the limit of {_limits.CELLS:,} cells. Leave out unused columns."
        )
