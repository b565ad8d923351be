"""Step 4: every diagnostic plot, each made when it is first opened, with one subject selected."""

from collections.abc import Callable
from functools import partial
from typing import Any

import ipywidgets as w
import pandas as pd

import saemkit as sk
from saemkit import plots
from saemkit.data._dataset import table_of
from saemkit_widgets.controls._figure import Figure, narrowed, packed, selectable
from saemkit_widgets.controls._panel import STALE, Panel
from saemkit_widgets.controls._parts import (
    Text,
    choice,
    heading,
    offer,
    reveal,
    row,
    split,
    stack,
    styled,
    tick,
)
from saemkit_widgets.state._analysis import FORM
from saemkit_widgets.state._worker import Outcome, Worker

_PAGE = 12
_SOURCES = [("modes", "mode"), ("conditional means", "mean"), ("conditional samples", "samples")]


class _Section:
    """`options` are the widgets whose values go to the plot, by the names of its arguments."""

    def __init__(self, title: str, plot: Callable[..., Any], **options: Any) -> None:
        self.plot, self.options, self.figure, self.message = plot, options, Figure(), Text()
        self.chip = w.ToggleButton(description=title)
        self.box = stack(row(heading(title), *options.values()), self.message, self.figure)
        self.drawn: tuple[Any, ...] = ()


class DiagnosticsPanel(Panel):
    """The diagnostic plots of a fit, which share the selected subject.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> panel = saemkit_widgets.DiagnosticsPanel(fit)
    """

    _watched = (*FORM, "runs", "number", "subject")

    def _build(self) -> list[Any]:
        self._worker, self._side_worker = Worker(), Worker()
        self._shown: sk.Fit | None = None
        self._page, self._strata = choice("Subjects"), choice("Strata")
        log, source = partial(tick, "Log axis"), partial(choice, "Show", _SOURCES)
        corrected, after_dose = tick("Prediction-corrected"), tick("Time after dose")
        self._after_dose = after_dose
        self._sections = [
            _Section("Predictions", _against_predictions, log=tick("Log axes")),
            _Section("Individuals", plots.individual_fits, subjects=self._page, log_y=log()),
            _Section("Residuals", plots.residual_scatter),
            _Section("Residuals' shapes", plots.residual_distribution),
            _Section("npde", plots.npde),
            _Section(
                "VPC", plots.vpc,
                strata=self._strata, prediction_corrected=corrected,
                time_after_dose=after_dose, log_y=log(),
            ),
            _Section("Random effects", plots.random_effects, individual=source()),
            _Section("Correlations", plots.correlations, individual=source()),
            _Section("Covariates", partial(plots.covariates, effects=True), individual=source()),
            _Section("Parameters", plots.distributions),
            _Section("Convergence", plots.convergence),
            _Section("Likelihood", plots.likelihood),
        ]  # fmt: skip
        self._sections[0].chip.value, self._open_ones = True, stack(self._sections[0].box)
        self._subject = self._on(choice("Subject", width="190px"), self._select)
        for section in self._sections:
            self._on(section.chip, partial(self._toggle, section))
            self._on(section.figure, self._select, "subject")
            for widget in section.options.values():
                self._on(widget, lambda _: self._draw())
        self._own_fit, self._own_values = Figure(), Text()
        self._side = styled(stack(self._own_fit, self._own_values), "side")
        hint = Text("Click a point to follow its subject through every plot.", "hint")
        chips = styled(row(*(section.chip for section in self._sections)), "chips")
        self._body = stack(chips, row(self._subject, hint), split(self._open_ones, self._side))
        return [self._message, self._body]

    def _refresh(self, changed: set[str]) -> None:
        fit, subject = self.fit, self._analysis.subject
        self._message.say(
            caution=STALE * self._analysis.is_stale, hint="Fit a model first." * (not fit)
        )
        reveal(self._body, fit)
        if fit is None:
            return
        labels = [str(x) for x in fit.data.subjects]
        if is_new := fit is not self._shown:
            self._worker.stop()
            self._shown = fit
            pages = [tuple(labels[k : k + _PAGE]) for k in range(0, len(labels), _PAGE)]
            offer(self._page, [(f"{page[0]} to {page[-1]}", page) for page in pages])
            columns = [x for x in table_of(fit.data).columns if x not in fit.data.roles.values()]
            offer(self._strata, [("none", ""), *columns])
            reveal(self._after_dose, "amt" in fit.data.roles)
            self._after_dose.value &= "amt" in fit.data.roles
            for section in self._sections:
                section.figure.item, section.drawn = "", ()
            self._draw()
        offer(self._subject, [("none", ""), *labels], subject)
        for section in self._sections:
            section.figure.subject = self._subject.value
        reveal(self._side, self._subject.value)
        if self._subject.value and (is_new or "subject" in changed):
            self._side_worker.start(partial(_of_subject, fit, subject), self._show_subject)

    def _toggle(self, section: _Section, is_open: bool) -> None:
        """The latest goes on top, where it is seen."""
        others = [box for box in self._open_ones.children if box is not section.box]
        self._open_ones.children = [section.box] * is_open + others
        self._draw()

    def _select(self, subject: str) -> None:
        self._analysis.change(subject=subject)

    def _show_subject(self, outcome: Outcome) -> None:
        self._own_fit.item, values = outcome.value or ("", None)
        self._own_values.show(values) if outcome.value else self._own_values.tell(outcome)

    def _draw(self) -> None:
        for section in self._sections:
            options = {name: x.value for name, x in section.options.items() if x.value}
            if section.chip.value and section.drawn != (key := (self.fit, options)):
                section.drawn = key
                section.message.say(hint="Computing…")
                work = partial(_figure, section.plot, self.fit, options)
                self._worker.start(work, partial(_show, section, key), key=section)


def _figure(plot: Callable[..., Any], fit: sk.Fit | None, options: dict[str, Any]) -> str:
    return packed(narrowed(selectable(plot(fit, **options)), 2 if plot is plots.vpc else 3))


def _show(section: _Section, key: tuple[Any, ...], outcome: Outcome) -> None:
    if section.drawn is key:
        section.figure.item = outcome.value or ""
        section.message.tell(outcome)


def _against_predictions(fit: sk.Fit, log: bool = False) -> Any:
    return narrowed(plots.observed_vs_predicted(fit, log_x=log, log_y=log), 4, 270)


def _of_subject(fit: sk.Fit, subject: str) -> tuple[str, pd.DataFrame]:
    figure = narrowed(plots.individual_fits(fit, subjects=[subject]), 1, 200)
    for grid in figure.children[1::2]:
        grid.toolbar_location = None
    table = fit.individual
    own = table[table.index.get_level_values("id").astype(str) == subject][
        list(fit.model.parameters)
    ]
    names = ["Estimate"] if len(own) == 1 else [f"Occ. {x}" for x in own.index.get_level_values(-1)]
    return packed(figure), own.T.set_axis(names, axis=1).rename_axis("")
