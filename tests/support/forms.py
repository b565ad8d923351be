"""The forms without a browser: fields are found by the labels that a user would read."""

import html
import re

import ipywidgets as w
from bs4 import BeautifulSoup

from saemkit_widgets.controls._markup import Markup


class Control:
    """A field or a button of a `Markup`, used as a widget is."""

    def __init__(self, markup, tag):
        self._markup, self._tag, self.description = markup, tag, tag["aria-label"]

    @property
    def value(self):
        if self._tag.name == "select":
            return self._tag.find(selected=True).text
        return self._tag.get("value", self._tag.has_attr("checked"))

    @value.setter
    def value(self, value):
        assert self._tag.name != "select" or value in [x.text for x in self._tag("option")]
        self._markup.act(self.description, value)

    def click(self):
        self._markup.act(self.description)


class Form:
    def __init__(self, panel):
        self.panel = panel

    def shown(self, widget=None):
        """Those of the step that is open, on any of its pages."""
        widget = self.panel if widget is None else widget
        if widget.layout.display != "none":
            yield widget
            children = getattr(widget, "children", ())
            is_steps = "sk-steps" in widget._dom_classes
            for child in [children[widget.selected_index]] if is_steps else children:
                yield from self.shown(child)

    def fields(self, label):
        for widget in self.shown():
            if isinstance(widget, Markup) and label in widget.actions:
                tags = BeautifulSoup(widget.value, "html.parser")(attrs={"aria-label": label})
                yield from (Control(widget, tag) for tag in tags)
            elif getattr(widget, "description", None) == label:
                yield widget

    def find(self, label):
        (found,) = self.fields(label)
        return found

    def step(self, name):
        """Opens a step, or a page of one."""
        tabs = next(x for x in self.shown() if isinstance(x, w.Tab) and name in x.titles)
        tabs.selected_index = tabs.titles.index(name)
        return self

    def fill(self, entries):
        """A choice is given in the words that it shows."""
        for label, value in entries.items():
            field = self.find(label)
            setattr(field, "label" if isinstance(field, w.Dropdown) else "value", value)
        return self

    def press(self, label):
        self.find(label).click()
        return self

    @property
    def html(self):
        return " ".join(x.value for x in self.shown() if isinstance(x, w.HTML | Markup))

    @property
    def text(self):
        return html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", self.html, flags=re.DOTALL))

    @property
    def faults(self):
        return list(map(html.unescape, re.findall(r"role=alert>(.*?)<", self.html, re.DOTALL)))

    @property
    def figures(self):
        return [x for x in dict.fromkeys(self.shown()) if getattr(x, "item", "")]
