"""What every panel has: an analysis, a place for its errors, and a way to follow both."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import ipywidgets as w

import saemkit as sk
from saemkit_widgets.controls._markup import Markup
from saemkit_widgets.controls._message import Message
from saemkit_widgets.controls._parts import put, reveal, styled
from saemkit_widgets.state._analysis import Analysis
from saemkit_widgets.state._examples import MODELS, first_guess
from saemkit_widgets.state._source import Source
from saemkit_widgets.state._worker import FORMS, Outcome, attempt
from saemkit_widgets.state.drafts._draft import Draft

_STYLE = f"<style>{Path(__file__).with_name('style.css').read_text('utf-8')}</style>"
NO_FIT = "Nothing is fitted yet. Press Fit."


class Panel(w.VBox):
    """Takes a dataset, a model and fits, in any order. With none, it opens on theophylline."""

    _watched: ClassVar[tuple[str, ...]] = ()

    def __init__(self, *given: Any, data: Any = None, model: Any = None, fit: Any = None) -> None:
        super().__init__()
        items = [x for x in (*given, data, model, fit) if x is not None]
        shared = next((x for x in items if isinstance(x, Analysis)), None)
        self._analysis, self._is_alone = shared or analysis_for(items), shared is None
        self._is_open, self._is_syncing = self._is_alone, False
        self._unseen = set(self._watched)
        self._kept: dict[str, Any] = {}
        self._forms_within: list[Panel] = []
        self._message = Message(self._analysis)
        styled(self, "panel", *["root", "alone"] * self._is_alone)
        self.children = [style(), *self._build()] if self._is_alone else self._build()
        self._analysis.watch(self._watched, self._follow)
        self._set_open(self._is_open)

    @property
    def data(self) -> sk.Dataset | None:
        """What the form now gives, or None while it has an error."""
        return self._analysis.data

    @property
    def model(self) -> sk.Model | None:
        """What the form now gives, or None while it has an error."""
        return self._analysis.model

    @property
    def fit(self) -> sk.Fit | None:
        """The run in view, or None before the first has ended."""
        return self._analysis.fit

    @property
    def fits(self) -> list[sk.Fit]:
        """Every run's fit."""
        return [run.fit for run in self._analysis.kept_runs]

    def _build(self) -> list[Any]:
        raise NotImplementedError

    def _refresh(self, changed: set[str]) -> None:
        """Makes the widgets show the analysis. Setting a widget here calls no handler."""

    def _set_open(self, is_open: bool) -> None:
        """A panel that is out of sight does no work until it is opened."""
        self._is_open = is_open
        for panel in self._forms_within:
            panel._set_open(is_open)
        self._follow(set())

    def _part(self, kind: type["Panel"]) -> "Panel":
        """A panel within this one, which is in sight whenever this is."""
        self._forms_within.append(panel := kind(self._analysis))
        return panel

    def _follow(self, changed: set[str]) -> None:
        self._unseen |= changed
        if self._is_open and self._unseen and not self._is_syncing:
            unseen, self._unseen, self._is_syncing = self._unseen, set(), True
            self._restore()
            if fault := attempt(lambda: self._refresh(unseen)).fault:
                self._message.say(fault=fault)
            self._is_syncing = False

    def _on(self, widget: Any, handler: Callable[[Any], None], name: str = "value") -> Any:
        widget.observe(lambda change: self._handle(lambda: handler(change.new)), name)
        return widget

    def _keep(self, key: str, widget: Any, then: Callable[[], None] = lambda: None) -> Any:
        """A field whose value is saved with the project, though no fit depends on it."""

        def changed(value: Any) -> None:
            self._analysis.choose(key, value)
            then()

        self._kept[key] = widget
        return self._on(widget, changed, "selected_index" if isinstance(widget, w.Tab) else "value")

    def _restore(self) -> None:
        """Call it again after giving such a field new options."""
        for key, widget in self._kept.items():
            if key in self._analysis.choices:
                put(widget, self._analysis.choices[key])

    def _markup(self) -> Markup:
        return Markup(self._handle)

    def _button(self, label: str, handler: Callable[[], None], **options: Any) -> Any:
        button = w.Button(description=label, **options)
        button.on_click(lambda _: self._handle(handler))
        return button

    def _handle(self, action: Callable[[], None]) -> None:
        with FORMS:
            outcome = Outcome() if self._is_syncing else attempt(action)
            if outcome.fault or outcome.cautions:
                self._message.tell(outcome)


def style() -> Any:
    reveal(sheet := w.HTML(_STYLE), False)
    return sheet


def require_inputs(items: list[Any]) -> None:
    for item in items:
        if not isinstance(item, sk.Dataset | sk.Model | sk.Fit):
            raise sk.SaemkitError(
                f"A panel takes a dataset, a model or fits, not a {type(item).__name__}. "
                "Read a file or a DataFrame with sk.read_data first."
            )


def analysis_for(items: list[Any]) -> Analysis:
    require_inputs(items)
    data = next((x for x in items if isinstance(x, sk.Dataset)), None)
    model = next((x for x in items if isinstance(x, sk.Model)), None)
    source = Source.of(data) if data else Source.of_example("theophylline")
    first = model or (first_guess(data) if data else MODELS["theophylline"])
    return with_inputs(Analysis(source, Draft.of(first)), items)


def with_inputs(analysis: Analysis, items: list[Any]) -> Analysis:
    """Fits become runs. The forms take the last of them, and then the first dataset and model."""
    for fit in (x for x in items if isinstance(x, sk.Fit)):
        analysis.add(fit)
    for item in reversed(items):
        if isinstance(item, sk.Dataset):
            analysis.change(source=Source.of(item))
        elif isinstance(item, sk.Model):
            analysis.change(draft=Draft.of(item))
    return analysis


def set_open(panel: Panel, is_open: bool) -> None:
    """Tells a panel whether it is in sight."""
    panel._set_open(is_open)
