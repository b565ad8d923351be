"""The estimates of the run in view, in brief."""

import re
from html import escape
from typing import Any

from saemkit._summary import number
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import Text, html_table, styled, table_row

_SYMBOLS = {"omega2(": "ω²(", "gamma2(": "\N{GREEK SMALL LETTER GAMMA}²(", "beta(": "β("}
_SYMBOLS |= {"sigma_": "\N{GREEK SMALL LETTER SIGMA} "}


class Overview(Panel):
    _watched = ("runs", "number")

    def _build(self) -> list[Any]:
        self._is_open, self._table = True, Text()
        styled(self, "overview")
        return [self._table]

    def _refresh(self, changed: set[str]) -> None:
        self._table.show()
        if run := self._analysis.run:
            rows = (
                table_row(
                    f'<span title="{escape(name)}">{escape(_short(name))}</span>',
                    number(value, 3),
                    f"{rse:.0f}" if rse < 1e4 else "",
                )
                for name, value, rse in run.fit.table()[["estimate", "rse"]].itertuples()
            )
            self._table.show(html_table([f"Run {run.number}", "Value", "RSE"], rows, "sk-numbers"))


def _short(name: str) -> str:
    return re.sub(r"^\w+?[(_]", lambda found: _SYMBOLS.get(found[0], found[0]), name)
