"""HTML with buttons and choices in it. A long table costs one widget, and not one for each cell."""

from collections.abc import Callable, Iterable
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import anywidget
from traitlets import Unicode

from saemkit_widgets.controls._parts import reveal


class Markup(anywidget.AnyWidget):
    """Each control is known by its label. Make them all anew for each `show`."""

    _esm = Path(__file__).with_name("markup.js").read_text("utf-8")

    value = Unicode().tag(sync=True)

    def __init__(self, handle: Callable[[Callable[[], None]], None]) -> None:
        """`handle` runs each action, and shows its faults."""
        super().__init__()
        self.actions: dict[str, Callable[[Any], None]] = {}
        self._pending: dict[str, Callable[[Any], None]] = {}
        self._handle = handle
        self.on_msg(lambda _, content, __: self.act(content["label"], content.get("value")))
        reveal(self.add_class("sk-markup").add_class("mathjax_ignore"), False)

    def act(self, label: str, value: Any = None) -> None:
        if label in self.actions:  # A click may come just after its button has gone.
            self._handle(partial(self.actions[label], value))

    def show(self, *html: str) -> None:
        self.actions, self._pending, self.value = self._pending, {}, "".join(html)
        reveal(self, self.value)

    def button(self, label: str, action: Callable[[], Any], text: str = "", kind: str = "") -> str:
        """`text` is what it shows, if that is not its label."""
        named = self._named(label, lambda _: action())
        return f'<button class="sk-{kind or "small"}" {named}>{escape(text or label)}</button>'

    def tick(self, label: str, is_ticked: bool, action: Callable[[bool], None]) -> str:
        return f'<input type="checkbox" {self._named(label, action)}{" checked" * is_ticked}>'

    def entry(self, label: str, text: str, action: Callable[[str], None], hint: str = "") -> str:
        shown = f'value="{escape(text)}" placeholder="{escape(hint)}"'
        return f'<input type="text" {self._named(label, action)} {shown}>'

    def choice(
        self, label: str, options: Iterable[str], chosen: str, action: Callable[[str], None]
    ) -> str:
        items = (f"<option{' selected' * (x == chosen)}>{escape(x)}</option>" for x in options)
        return f"<select {self._named(label, action)}>{''.join(items)}</select>"

    def _named(self, label: str, action: Callable[[Any], None]) -> str:
        self._pending[label] = action
        return f'aria-label="{escape(label)}"'
