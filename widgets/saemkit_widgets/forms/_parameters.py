"""A table of the parameters, which follows the equations."""

from functools import partial
from typing import Any

from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import Text, grid
from saemkit_widgets.forms._rows import HEADINGS, ParameterRow


class ParameterTable(Panel):
    _watched = ("source", "draft")

    def _build(self) -> list[Any]:
        self._rows: dict[str, ParameterRow] = {}
        self._headings, self._table = [Text(text, "label") for text in HEADINGS], grid("")
        return [self._table, self._message]

    def _refresh(self, changed: set[str]) -> None:
        analysis, data = self._analysis, self.data
        self._message.say()
        for name, own in analysis.rows.items():
            if name not in self._rows:
                self._rows[name] = ParameterRow(name, self._on, partial(self._edit, name))
            self._rows[name].show(own, analysis.draft)
        has_iov = any(x.iov for x in analysis.rows.values()) or (data and "occasion" in data.roles)
        shown = [k for k, text in enumerate(HEADINGS) if has_iov or "ccasions" not in text]
        lines = [self._headings, *(self._rows[name].cells for name in analysis.rows)]
        self._table.children = [line[k] for line in lines for k in shown]
        self._table.layout.grid_template_columns = " ".join([*HEADINGS.values()][k] for k in shown)

    def _edit(self, name: str, table: str, value: Any) -> None:
        if table == "rows":
            self._analysis.set_parameter(name, **value)
        else:
            self._analysis.set_entry(table, name, value)
