"""What every panel has: an analysis, a place for its errors, and a way to follow both."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import ipywidgets as w

import saemkit as sk
from saemkit_widgets.controls._parts import Text, reveal
from saemkit_widgets.state._analysis import Analysis
from saemkit_widgets.state._draft import Draft
from saemkit_widgets.state._examples import MODELS, first_guess
from saemkit_widgets.state._source import Source
from saemkit_widgets.state._worker import FORMS, attempt

STYLE = f"<style>{Path(__file__).with_name('style.css').read_text('utf-8')}</style>"
STALE = "These results are stale: the forms have changed since this run. Press Fit to renew them."


class Panel(w.VBox):
    """Takes a dataset, a model and fits, in any order. With none, it opens on theophylline."""

    _watched: ClassVar[tuple[str, ...]] = ()

    def __init__(self, *given: Any, data: Any = None, model: Any = None, fit: Any = None) -> None:
        super().__init__()
        items = [x for x in (*given, data, model, fit) if x is not None]
        shared = next((x for x in items if isinstance(x, Analysis)), None)
        self._analysis, self._is_alone = shared or _analysis_for(items), shared is None
        self._is_open, self._is_syncing = self._is_alone, False
        self._unseen = set(self._watched)
        self._message = Text()
        style = w.HTML(STYLE * self._is_alone)
        reveal(style, False)
        self.add_class("sk")
        self.children = [style, *self._build()]
        self._analysis.watch(self._watched, self._follow)
        self._follow(set())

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
        return self._analysis.run and self._analysis.run.fit  # type: ignore[return-value]

    @property
    def fits(self) -> list[sk.Fit]:
        """Every run's fit."""
        return [run.fit for run in self._analysis.runs]

    def _build(self) -> list[Any]:
        raise NotImplementedError

    def _refresh(self, changed: set[str]) -> None:
        """Makes the widgets show the analysis. Setting a widget here calls no handler."""

    def _set_open(self, is_open: bool) -> None:
        """A panel that is out of sight does no work until it is opened."""
        self._is_open = is_open
        self._follow(set())

    def _follow(self, changed: set[str]) -> None:
        self._unseen |= changed
        if self._is_open and self._unseen and not self._is_syncing:
            unseen, self._unseen, self._is_syncing = self._unseen, set(), True
            if fault := attempt(lambda: self._refresh(unseen)).fault:
                self._message.say(fault=fault)
            self._is_syncing = False

    def _on(self, widget: Any, handler: Callable[[Any], None], name: str = "value") -> Any:
        widget.observe(lambda change: self._handle(lambda: handler(change.new)), name)
        return widget

    def _button(self, label: str, handler: Callable[[], None], **options: Any) -> Any:
        button = w.Button(description=label, **options)
        button.on_click(lambda _: self._handle(handler))
        return button

    def _handle(self, action: Callable[[], None]) -> None:
        with FORMS:
            if not self._is_syncing and (outcome := attempt(action)).fault + "".join(
                outcome.cautions
            ):
                self._message.tell(outcome)


def _analysis_for(items: list[Any]) -> Analysis:
    for item in items:
        if not isinstance(item, sk.Dataset | sk.Model | sk.Fit):
            raise sk.SaemkitError(
                f"A panel takes a dataset, a model or fits, not a {type(item).__name__}. "
                "Read a file or a DataFrame with sk.read_data first."
            )
    data = next((x for x in items if isinstance(x, sk.Dataset)), None)
    model = next((x for x in items if isinstance(x, sk.Model)), None)
    source = Source.of(data) if data else Source.of_example("theophylline")
    analysis = Analysis(
        source, Draft.of(model or (first_guess(data) if data else MODELS["theophylline"]))
    )
    for fit in items:
        if isinstance(fit, sk.Fit):
            analysis.add(fit)
    analysis.change(
        **{"source": source} if data else {}, **{"draft": Draft.of(model)} if model else {}
    )
    return analysis


def set_open(panel: Panel, is_open: bool) -> None:
    """Tells a panel whether it is in sight."""
    panel._set_open(is_open)
