"""An executed notebook as one HTML page that loads nothing."""

import re
from collections.abc import Iterator
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import mistune
from latex2mathml.converter import convert as to_mathml
from pygments import highlight
from pygments.formatters.html import HtmlFormatter
from pygments.lexers.python import PythonLexer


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


def as_html(notebook: Any) -> str:
    """The output of a cell tagged `abstract` moves up to follow the first cell."""
    renderer = _Renderer()
    markdown = mistune.create_markdown(renderer=renderer, plugins=["math", "table"])
    first, *rest = notebook.cells
    rest.sort(key=lambda cell: "abstract" not in cell.metadata.get("tags", ()))
    body = "\n".join(part for cell in [first, *rest] for part in _parts(cell, markdown))
    contents = (
        f'<a href="#section-{k}">{text}</a>'
        for k, (level, text) in enumerate(renderer.headings)
        if level == 2
    )
    return Template(Path(__file__).with_name("page.html").read_text("utf-8")).substitute(
        title=renderer.headings[0][1],
        contents="".join(contents),
        code_style=HtmlFormatter().get_style_defs(".highlight"),
        body=body,
    )


def _parts(cell: Any, markdown: mistune.Markdown) -> Iterator[str]:
    if cell.cell_type == "markdown":
        yield str(markdown(cell.source))
        return
    yield f'<div class="code">{highlight(cell.source, PythonLexer(), HtmlFormatter())}</div>'
    for output in cell.outputs:
        forms = output.get("data", {})
        if "application/javascript" in forms:
            # Users' text inside a figure must not be able to end the script.
            script = re.sub(
                r"<(?=/script|!--)", r"\\x3c", forms["application/javascript"], flags=re.I
            )
            yield f"<script>{script}</script>"
        elif "text/html" in forms:
            yield f'<div class="output">{forms["text/html"]}</div>'
        elif "text/markdown" in forms:
            yield str(markdown(forms["text/markdown"]))
        elif text := forms.get("text/plain", output.text if output.get("name") == "stdout" else ""):
            yield f"<pre>{escape(text)}</pre>"
