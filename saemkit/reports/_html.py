"""An executed notebook as one HTML page that loads nothing."""

import re
from collections.abc import Iterator
from html import escape
from itertools import chain, repeat
from pathlib import Path
from string import Template
from typing import Any

import mistune
from latex2mathml.converter import convert as to_mathml
from pygments import highlight
from pygments.formatters.html import HtmlFormatter
from pygments.lexers.python import PythonLexer

from saemkit.reports._showing import CAPTION

_SHOW_CODE = '<label><input type="checkbox" id="show-code"> Show the code</label>'
_NO_SCRIPTS = (
    '<noscript><p class="caution">The figures need scripts. In JupyterLab, press Trust HTML above. '
    "Or download this file, and open it in a browser.</p></noscript>"
)


class _Renderer(mistune.HTMLRenderer):
    """Formulae become MathML, which browsers draw with no script. Sections get anchors."""

    def __init__(self) -> None:
        super().__init__(escape=True)
        self.headings: list[tuple[int, str]] = []

    def heading(self, text: str, level: int, **attrs: Any) -> str:
        self.headings.append((level, text))
        return f'<h{level} id="section-{len(self.headings) - 1}">{text}</h{level}>\n'

    def inline_math(self, text: str) -> str:
        return to_mathml(text)

    def block_math(self, text: str) -> str:
        return to_mathml(text, display="block")


class _Body:
    """A table or a figure takes the caption that was given for it, or else its section's name."""

    def __init__(self) -> None:
        self.renderer, self._caption = _Renderer(), ""
        self._markdown = mistune.create_markdown(renderer=self.renderer, plugins=["math", "table"])

    def parts(self, cell: Any) -> Iterator[str]:
        if cell.cell_type == "markdown":
            yield self._with_captions(str(self._markdown(cell.source)))
            return
        yield f'<div class="code">{highlight(cell.source, PythonLexer(), HtmlFormatter())}</div>'
        for output in cell.outputs:
            printed = output.text if output.get("name") == "stdout" else ""
            yield self._output({"text/plain": printed} | output.get("data", {}))
        self._caption = ""

    def _output(self, forms: dict[str, str]) -> str:
        if CAPTION in forms:
            self._caption = escape(forms[CAPTION])
            return ""
        if script := forms.get("application/javascript"):
            # Users' text inside a figure must not be able to end the script.
            script = re.sub(r"<(?=/script|!--)", r"\\x3c", script, flags=re.I)
            return f"<script>{script}</script>"
        if "text/html" in forms:
            html = f'<div class="output">{forms["text/html"]}</div>'
            if re.search("<svg |<div [^>]*data-root-id", html):
                return f"<figure>{html}<figcaption>{self._next_caption()}</figcaption></figure>"
            return self._with_captions(html)
        if "text/markdown" in forms:
            return self._with_captions(str(self._markdown(forms["text/markdown"])))
        return f"<pre>{escape(forms['text/plain'])}</pre>" if forms["text/plain"] else ""

    def _with_captions(self, html: str) -> str:
        if "<table" not in html:
            return html
        first = self._next_caption()
        captions = chain([first], repeat(f"{first}, continued"))
        return re.sub("<table[^>]*>", lambda x: f"{x[0]}<caption>{next(captions)}</caption>", html)

    def _next_caption(self) -> str:
        caption, self._caption = self._caption, ""
        return caption or "".join(text for _, text in self.renderer.headings[-1:])


def as_html(notebook: Any) -> str:
    """The output of a cell tagged `abstract` moves up to follow the first cell."""
    body, (first, *rest) = _Body(), notebook.cells
    rest.sort(key=lambda cell: "abstract" not in cell.metadata.get("tags", ()))
    parts = [part for cell in [first, *rest] for part in body.parts(cell)]
    headings = body.renderer.headings
    links = (
        f'<a href="#section-{k}">{text}</a>'
        for k, (level, text) in enumerate(headings)
        if level == 2
    )
    return as_page(headings[0][1], "".join(links) + _SHOW_CODE, _NO_SCRIPTS + "\n".join(parts))


def as_page(title: str, contents: str, body: str) -> str:
    """All three are HTML."""
    page = Template(Path(__file__).with_name("page.html").read_text("utf-8"))
    style = HtmlFormatter().get_style_defs(".highlight")
    return page.substitute(title=title, contents=contents, code_style=style, body=body)
