"""A long table, a page at a time."""

from collections.abc import Callable, Collection
from html import escape

import pandas as pd

from saemkit._summary import number
from saemkit_widgets.controls._markup import Markup
from saemkit_widgets.controls._parts import growing, html_table, table_row

_PAGE = 100


class TableView(Markup):
    def __init__(self, text_of: Callable[[float], str] = number) -> None:
        super().__init__(lambda action: action())
        self._table, self._text_of = pd.DataFrame(), text_of
        self._marked: Collection[object] = ()
        growing(self)

    def show_table(self, table: pd.DataFrame, marked: Collection[object] = ()) -> None:
        """It opens at the first of the rows whose labels are `marked`."""
        self._table, self._marked = table, marked
        places = [k for k, label in enumerate(table.index) if label in marked] if marked else []
        self._turn_to(max(places[0] - 2, 0) if places else 0)

    def _turn_to(self, first: int) -> None:
        page, count = self._table.iloc[first : first + _PAGE], len(self._table)
        cells = page.reset_index(allow_duplicates=True).to_numpy(object)
        rows = (
            table_row(*map(self._text, row), kind="sk-marked" * (label in self._marked))
            for label, row in zip(page.index, cells, strict=True)
        )
        turns = [f"Rows {first + 1:,} to {first + len(page):,} of {count:,}"]
        if first:
            turns.append(self.button("Previous rows", lambda: self._turn_to(max(first - _PAGE, 0))))
        if first + _PAGE < count:
            turns.append(self.button("Next rows", lambda: self._turn_to(first + _PAGE)))
        headings = [str(x or "") for x in (*page.index.names, *page.columns)]
        footer = f'<p class="sk-turns">{" ".join(turns)}</p>' * (len(turns) > 1)
        self.show(html_table(headings, rows, "sk-numbers"), footer)

    def _text(self, cell: object) -> str:
        if pd.isna(cell):
            return ""
        return self._text_of(cell) if isinstance(cell, float) else escape(str(cell))
