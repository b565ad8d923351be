"""Text and tables that read well both in a terminal and in a notebook."""

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

import pandas as pd

_STYLE = """<style>
.saemkit table {border-collapse: collapse; margin: .6em 0 1em; font-size: 14px; table-layout: auto}
.saemkit th, .saemkit td {padding: .3em .9em; text-align: right; white-space: nowrap}
.saemkit td {font-variant-numeric: tabular-nums}
.saemkit thead th {border-bottom: 1px solid #8888}
.saemkit table .words {text-align: left; white-space: normal}
.saemkit table .section {text-align: left; font-style: italic; padding-top: .7em}
.saemkit pre {margin: .6em 0; padding: .7em 1em; background: #8881; overflow-x: auto}
.saemkit p {margin: .4em 0}
.saemkit .warning {border-left: 3px solid #d55e00; padding-left: .7em}
</style>"""


class Code(str):
    """Shown in a fixed-width font, line for line."""


class Caution(str):
    """A paragraph that needs the reader's attention."""


@dataclass(frozen=True, repr=False)
class Summary:
    """A title over paragraphs and tables. The first level of a two-level index heads sections."""

    title: str
    parts: tuple[str | pd.DataFrame, ...]

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, [self.title, *map(_as_text, self.parts)]))

    def __contains__(self, text: str) -> bool:
        return text in repr(self)

    def _repr_html_(self) -> str:
        title = f"<p><b>{escape(self.title)}</b></p>" if self.title else ""
        body = "".join(map(_as_html, self.parts))
        # The other two classes keep MathJax away from users' dollar signs.
        return f'<div class="saemkit tex2jax_ignore mathjax_ignore">{_STYLE}{title}{body}</div>'


class Summarised(ABC):
    """Shows its summary wherever it is printed or displayed."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def number(value: float, digits: int = 4) -> str:
    """Significant digits, with an exponent only for the very large and the very small."""
    if math.isnan(value):
        return ""
    if value == 0 or not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{min(digits, 3)}g}"
    rounded = float(f"{value:.{digits}g}")
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(rounded))), 0)}f}"


def interval(low: float, high: float) -> str:
    return "" if math.isnan(low + high) else f"{number(low, 3)} to {number(high, 3)}"


def p_value(p: float) -> str:
    return "<0.0001" if p < 1e-4 else number(p, 2)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _rows(table: pd.DataFrame) -> Iterable[list[str]]:
    """The header, then the cells. A row of one cell is a section's heading."""
    yield [str(table.index.names[-1] or ""), *map(str, table.columns)]
    section = None
    for label, *cells in table.itertuples():
        if table.index.nlevels == 2:
            if label[0] != section:
                yield [section := label[0]]
            label = label[1]
        yield [str(label), *(number(c) if isinstance(c, float) else str(c) for c in cells)]


def _holds_words(table: pd.DataFrame) -> list[bool]:
    """Which columns are set flush left: the labels, and those with sentences or a first letter."""
    columns = (map(str, table[name].dropna()) for name in table.columns)
    return [True, *(any(x[:1].isalpha() or x.endswith(".") for x in own) for own in columns)]


def _as_text(part: str | pd.DataFrame) -> str:
    if isinstance(part, Code):
        return textwrap.indent(part, "    ")
    if isinstance(part, str):
        marked = f"Warning: {part}" if isinstance(part, Caution) else part
        return textwrap.fill(marked, 100, break_on_hyphens=False, break_long_words=False)
    indent = "  " * (part.index.nlevels - 1)
    rows = [row if len(row) == 1 else [indent + row[0], *row[1:]] for row in _rows(part)]
    columns = zip(*(row for row in rows if len(row) > 1), strict=True)
    widths = [max(map(len, column)) for column in columns]
    pads = [str.ljust if words else str.rjust for words in _holds_words(part)]
    return "\n".join(
        "  ".join(
            pad(cell, width) for cell, pad, width in zip(row, pads, widths, strict=False)
        ).rstrip()
        for row in rows
    )


def _as_html(part: str | pd.DataFrame) -> str:
    if isinstance(part, Code):
        return f"<pre>{escape(part)}</pre>"
    if isinstance(part, str):
        return f'<p class="{"warning" if isinstance(part, Caution) else ""}">{escape(part)}</p>'
    classes = ["words" if words else "" for words in _holds_words(part)]

    def line(row: list[str], tag: str) -> str:
        if len(row) == 1:
            return f'<tr><th class="section" colspan="{len(classes)}">{escape(row[0])}</th></tr>'
        pairs = zip(classes, row, strict=True)
        cells = (f'<{tag} class="{kind}">{escape(cell)}</{tag}>' for kind, cell in pairs)
        return f"<tr>{''.join(cells)}</tr>"

    header, *rows = _rows(part)
    body = "".join(line(row, "td") for row in rows)
    return f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"
