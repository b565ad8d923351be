"""Small widgets, and the boxes that lay them out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from html import escape
from typing import Any

import ipywidgets as w
import pandas as pd

from saemkit._summary import Code, Summarised, Summary
from saemkit_widgets.state._wording import worded
from saemkit_widgets.state._worker import Outcome


class Text(w.HTML):
    """Paragraphs or a summary. It takes no room while it is empty."""

    def __init__(self, text: str = "", kind: str = "") -> None:
        super().__init__()
        self.add_class("mathjax_ignore")
        self.say(**{kind or "plain": text})

    def say(self, **kinds: str | Iterable[str]) -> None:
        """The kinds are plain, hint, head, empty, good, caution and fault."""
        self.show(paragraphs(**kinds))

    def tell(self, outcome: Outcome, good: str = "") -> None:
        self.say(**outcome.by_kind(good))

    def show(self, *parts: Any) -> None:
        """Each is our own HTML, a table, or something that has a summary."""
        self.value = "".join(_html(x) for x in parts if x is not None)
        reveal(self, bool(self.value))


def paragraph(text: str, kind: str = "plain") -> str:
    """Faults and cautions may come from the library, which speaks of arguments, not fields."""
    text = worded(text)[0] if kind in ("fault", "caution") else text
    return f'<p class="sk-{kind}"{" role=alert" * (kind == "fault")}>{escape(text)}</p>'


def paragraphs(**kinds: str | Iterable[str]) -> str:
    listed = {kind: [texts] if isinstance(texts, str) else texts for kind, texts in kinds.items()}
    return "".join(paragraph(x, kind) for kind, texts in listed.items() for x in texts if x)


def html_table(headings: Sequence[str], rows: Iterable[str], kind: str = "") -> str:
    """The rows are our own HTML."""
    head = "".join(f"<th>{escape(x)}</th>" for x in headings)
    parts = f"<thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody>"
    return f'<table class="sk-table {kind}">{parts}</table>'


def table_row(*cells: str, kind: str = "") -> str:
    return f'<tr class="{kind}">' + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>"


def _html(part: Any) -> str:
    if isinstance(part, str):
        return part
    part = Summary("", (part,)) if isinstance(part, pd.DataFrame) else part
    part = part.summary() if isinstance(part, Summarised) else part
    if isinstance(part, Summary):
        own = (
            type(x)(worded(x)[0]) if isinstance(x, str) and not isinstance(x, Code) else x
            for x in part.parts
        )
        part = replace(part, parts=tuple(own))
    return str(part._repr_html_())


def mark(widget: Any, name: str, is_on: object) -> None:
    (widget.add_class if is_on else widget.remove_class)(f"sk-{name}")


def reveal(widget: Any, shown: object) -> None:
    widget.layout.display = None if shown else "none"


def styled(widget: Any, *names: str) -> Any:
    for name in names:
        widget.add_class(f"sk-{name}")
    return widget


def heading(text: str) -> Any:
    return w.HTML(f"<h4>{escape(text)}</h4>")


def row(*children: Any) -> Any:
    return styled(w.HBox(children), "row")


def stack(*children: Any) -> Any:
    return styled(w.VBox(children), "stack")


def growing(widget: Any) -> Any:
    """It takes the height that the others leave, and scrolls if it needs more."""
    return styled(widget, "grow")


def card(*children: Any) -> Any:
    return styled(w.VBox(children), "card")


def areas(name: str, *children: Any) -> Any:
    """Cards that fill the step, where style.css puts them for this name and width."""
    return styled(w.Box(children), "areas", f"areas-{name}")


def page(*children: Any) -> Any:
    return styled(w.VBox(children), "page")


def pages(titled: Mapping[str, Sequence[Any]]) -> Any:
    """A card that shows one of these at a time."""
    tabs = w.Tab([page(*x) for x in titled.values()], titles=list(titled))
    return styled(tabs, "pages")


def set_last_page(tabs: Any, last: Any, title: str) -> None:
    """Of `pages`. With no title, it is taken away."""
    titled = {k: x for k, x in zip(tabs.titles, tabs.children, strict=True) if x is not last}
    titled |= {title: last} if title else {}
    with tabs.hold_sync():
        if tabs.selected_index >= len(titled):
            tabs.selected_index = 0
        tabs.children, tabs.titles = list(titled.values()), list(titled)


def fields(*children: Any) -> Any:
    """Labelled fields, in as many columns as there is room for."""
    return styled(w.Box(children), "fields")


def grid(columns: str, *children: Any) -> Any:
    return styled(w.GridBox(children, layout={"grid_template_columns": columns}), "grid")


def entry(label: str, value: str = "", **options: Any) -> Any:
    """It reports on Enter, or when the cursor leaves."""
    kind = w.Combobox if "options" in options else w.Text
    return kind(description=label, value=value, continuous_update=False, **options)


def choice(label: str, options: Sequence[Any] = (), **more: Any) -> Any:
    return w.Dropdown(description=label, options=options, **more)


def tick(label: str, value: bool = False, **options: Any) -> Any:
    return w.Checkbox(value, description=label, indent=False, **options)


def offer(dropdown: Any, options: Sequence[Any], value: Any = ...) -> None:
    """Keeps the value unless given one, and falls back to the first."""
    value = dropdown.value if value is ... else value
    pairs = tuple(x if isinstance(x, tuple) else (str(x), x) for x in options)
    if pairs != tuple(dropdown.options):
        dropdown.options = pairs
    values = [own for _, own in pairs]
    dropdown.index = values.index(value) if value in values else 0 if values else None


def put(widget: Any, value: Any) -> None:
    """A stored value, if it is one that the widget can hold."""
    if isinstance(widget, w.Dropdown | w.ToggleButtons):
        values = [x[1] if isinstance(x, tuple) else x for x in widget.options]
        widget.index = values.index(value) if value in values else widget.index
    elif isinstance(widget, w.Tab):
        widget.selected_index = value if value in range(len(widget.children)) else 0
    elif type(value) is type(widget.value):
        widget.value = value
