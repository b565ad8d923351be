"""A file's cells, a page at a time, with the lines that an error names marked."""

import re
from html import escape

import ipywidgets as w

from saemkit._summary import Summary
from saemkit.data._study_table import StudyTable
from saemkit_widgets.controls._parts import Text, reveal, row

_PAGE = 12


class TableView(w.VBox):
    def __init__(self) -> None:
        self._cells: StudyTable | None = None
        self._marked: set[int] = set()
        self._text = Text()
        self._page = w.BoundedIntText(1, min=1, description="Page", layout={"width": "120px"})
        self._page.observe(lambda _: self._draw(), "value")
        self._count = Text()
        super().__init__([self._text, row(self._page, self._count)])

    def show(self, cells: StudyTable | None, fault: str) -> None:
        named = re.findall(r"\b(?:line|row)s? ((?:\d+(?:, )?)+)", fault, re.IGNORECASE)
        self._cells, self._marked = cells, {int(x) for x in re.findall(r"\d+", " ".join(named))}
        reveal(self, cells)
        if cells:
            rows = [k for k, line in enumerate(cells.places) if line in self._marked]
            self._page.max = -(-len(cells.places) // _PAGE)
            self._page.value = rows[0] // _PAGE + 1 if rows else self._page.value
            self._count.say(hint=f"of {self._page.max}")
            self._draw()

    def _draw(self) -> None:
        if self._cells is None:
            return
        page = slice((self._page.value - 1) * _PAGE, self._page.value * _PAGE)
        lines = self._cells.places[page]
        table = (
            self._cells.frame.iloc[page]
            .fillna("")
            .set_axis(list(lines))
            .rename_axis(self._cells.place_noun.capitalize())
        )
        html = Summary("", (table,))._repr_html_()
        for line in self._marked:
            start = f'<td class="words">{escape(str(line))}</td>'
            html = html.replace(f"<tr>{start}", f'<tr class="marked">{start}')
        self._text.show(html)
