"""The forms without a browser: widgets are found by the labels that a user would read."""

import html
import re

import ipywidgets as w


class Form:
    def __init__(self, panel):
        self.panel = panel

    def shown(self, widget=None):
        widget = self.panel if widget is None else widget
        if widget.layout.display != "none":
            yield widget
            children = getattr(widget, "children", ())
            for child in (
                [children[widget.selected_index]] if isinstance(widget, w.Tab) else children
            ):
                yield from self.shown(child)

    def find(self, label):
        (found,) = (x for x in self.shown() if getattr(x, "description", None) == label)
        return found

    def step(self, name):
        tabs = next(x for x in self.shown() if isinstance(x, w.Tab))
        tabs.selected_index = next(k for k, title in enumerate(tabs.titles) if name in title)
        return self

    def fill(self, entries):
        for label, value in entries.items():
            self.find(label).value = value
        return self

    def press(self, label):
        self.find(label).click()
        return self

    @property
    def html(self):
        return " ".join(x.value for x in self.shown() if isinstance(x, w.HTML))

    @property
    def text(self):
        return html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", self.html, flags=re.DOTALL))

    @property
    def faults(self):
        return re.findall(r"role=alert>(.*?)</p>", self.html, re.DOTALL)

    @property
    def figures(self):
        return [x for x in self.shown() if getattr(x, "item", "")]
