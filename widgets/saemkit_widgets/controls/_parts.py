"""The pieces that the forms are made of. Whatever a user wrote is escaped here."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import ipywidgets as w
import pandas as pd

from saemkit._summary import Summary
from saemkit_widgets.state._worker import Outcome


class Text(w.HTML):
    """Paragraphs or a summary. It takes no room while it is empty."""

    def __init__(self, text: str = "", kind: str = "") -> None:
        super().__init__()
        self.add_class("mathjax_ignore")
        self.say(**{kind or "plain": text})

    def say(self, **kinds: str | Iterable[str]) -> None:
        """The kinds are plain, hint, head, good, caution and fault."""
        self.show(
            "".join(
                paragraph(text, kind)
                for kind, texts in kinds.items()
                for text in ([texts] if isinstance(texts, str) else texts)
                if text
            )
        )

    def tell(self, outcome: Outcome, good: str = "") -> None:
        worked = not (outcome.fault or outcome.stopped)
        hint = "Stopped." * outcome.stopped
        self.say(fault=outcome.fault, good=good * worked, caution=outcome.cautions, hint=hint)

    def show(self, *parts: Any) -> None:
        """Each is our own HTML, a table, or something that has a summary."""
        parts = tuple(
            Summary("", (x,)) if isinstance(x, pd.DataFrame) else x for x in parts if x is not None
        )
        self.value = "".join(x if isinstance(x, str) else x._repr_html_() for x in parts)
        reveal(self, bool(self.value))


def paragraph(text: str, kind: str = "plain") -> str:
    return f'<p class="sk-{kind}"{" role=alert" * (kind == "fault")}>{escape(text)}</p>'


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


def split(*children: Any) -> Any:
    return styled(w.HBox(children), "split")


def grid(columns: str, *children: Any) -> Any:
    return styled(w.GridBox(children, layout={"grid_template_columns": columns}), "grid")


def folded(title: str, *children: Any) -> Any:
    return w.Accordion([stack(*children)], titles=(title,), selected_index=None)


def entry(label: str, value: str = "", width: str = "auto", **options: Any) -> Any:
    """It reports on Enter, or when the cursor leaves."""
    kind = w.Combobox if "options" in options else w.Text
    options |= {"continuous_update": False, "layout": {"width": width}}
    return kind(description=label, value=value, **options)


def choice(label: str, options: Sequence[Any] = (), width: str = "auto", **more: Any) -> Any:
    return w.Dropdown(description=label, options=options, layout={"width": width}, **more)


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
