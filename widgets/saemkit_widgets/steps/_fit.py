"""The fit as it runs, its results, and its settings."""

from html import escape
from typing import Any

import ipywidgets as w
import pandas as pd

import saemkit as sk
from saemkit._summary import Caution, Summary
from saemkit.interchange._run import is_refit
from saemkit_widgets.controls._drawing import Drawing
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import (
    Text,
    areas,
    card,
    growing,
    html_table,
    mark,
    page,
    pages,
    paragraphs,
    reveal,
    row,
    set_last_page,
    stack,
    styled,
)
from saemkit_widgets.controls._table import TableView
from saemkit_widgets.forms._bar import Bar
from saemkit_widgets.forms._settings import SettingsForm
from saemkit_widgets.forms._traces import LiveTraces
from saemkit_widgets.state._analysis import FORM
from saemkit_widgets.state._worker import Outcome, Worker, attempt
from saemkit_widgets.state.drafts._draft import Draft


class FitPanel(Panel):
    """Runs a fit and shows its results. It gives `fit`, once Fit has been pressed.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> saemkit_widgets.FitPanel(data, model).fit is None
        True
    """

    _watched = (*FORM, "runs", "number", "task", "news")

    def _build(self) -> list[Any]:
        self._drawing, self._live = Drawing("convergence"), LiveTraces()
        self._results, self._correlations = styled(Text(), "estimates"), Text()
        self._individuals, self._plan = TableView(), Text()
        self._shown: sk.Fit | None = None
        self._reuse = self._button("Start from these estimates", self._start_from_estimates)
        self._starts = self._keep(
            "starts", w.BoundedIntText(10, min=2, max=1000, description="Starts")
        )
        self._several = self._button(
            "Try several starts", lambda: self._analysis.start_several(self._starts.value),
            tooltip="From far around the initial values. Each optimum becomes a run",
        )  # fmt: skip
        actions = row(self._reuse, self._several, styled(self._starts, "short"))
        tables = {
            "Estimates": [self._message, self._plan, self._results, actions, self._correlations],
            "Individual parameters": [self._individuals],
            "Settings": [self._part(SettingsForm)],
        }
        self._traces = growing(stack(*self._drawing.widgets))
        self._tables = self._keep("fit page", pages(tables))
        self._worker, self._comparison = Worker(), Text()
        self._comparison_page = page(self._comparison)
        body = areas("wide-narrow", self._tables, card(self._live.figure, self._traces))
        return [Bar(self._analysis), body] if self._is_alone else [body]

    def _refresh(self, changed: set[str]) -> None:
        analysis = self._analysis
        if "task" in changed:
            self._live.clear()
        if analysis.task == "fit" and "news" in changed:
            self._live.extend(analysis.news)
        reveal(self._live.figure, self._live.figure.item)
        reveal(self._traces, not self._live.figure.item)
        self._several.disabled = bool(analysis.task)
        if changed == {"news"}:
            return
        fit = self.fit
        mark(self._results, "dim", analysis.is_stale or analysis.task == "fit")
        reveal(self._reuse, fit)
        self._plan.show(self.model if fit is None else None)
        if fit is None:
            self._message.say(hint="Press Fit to estimate this model." * (not analysis.task))
            self._drawing.clear("Each estimate's path will be drawn here.")
            for shown in self._results, self._correlations, self._individuals:
                shown.show()
        elif fit is not self._shown:
            self._show(fit)
        if fit is not self._shown:
            self._shown = fit
            self._show_comparison(fit)

    def _show(self, fit: sk.Fit) -> None:
        told = fit.concerns
        self._message.say(caution=told, good="Converged. Nothing needs attention." * (not told))
        self._results.show(_estimates(fit))
        self._correlations.show("<h4>Correlations of the estimates</h4>", _correlations(fit))
        self._individuals.show_table(fit.individual)
        self._drawing.draw(sk.plots.convergence, fit)

    def _show_comparison(self, fit: sk.Fit | None) -> None:
        """With the other program's run, if the fit is its refit."""

        def done(outcome: Outcome) -> None:
            if fit is self._shown:
                self._comparison.show(paragraphs(**outcome.by_kind()), outcome.value)

        own = self._analysis.run
        run = own and attempt(lambda: own.source.run).value
        title = ""
        if fit and run and run.estimates is not None and is_refit(fit, run.model, run.data):
            title = f"Beside {run.program}"
            self._comparison.say(hint=f"Finding the exact -2LL at {run.program}'s estimates…")
            self._worker.start(lambda: run.compare(fit, progress=False), done)
        set_last_page(self._tables, self._comparison_page, title)

    def _start_from_estimates(self) -> None:
        if run := self._analysis.run:
            typical = {name: run.fit.estimates[name] for name in run.fit.model.parameters}
            draft = Draft.of(run.fit.model).with_initial(typical)
            self._analysis.overwrite(**run.form | {"draft": draft}, basis=run.number)


def _estimates(fit: sk.Fit) -> Summary:
    """The fit's own summary, narrower, and without what has been said above it."""
    summary, told, parts = fit.summary(), fit.concerns, list[Any]()
    for part in summary.parts:
        if isinstance(part, pd.DataFrame):
            blank = pd.Series("", part.index)
            tests = part.get("Wald p", blank).map(lambda p: p and f"Wald p {p}")
            remarks = part.get("", blank).str.replace("variance shrinkage", "shrinkage") + tests
            parts.append(part.drop(columns="Wald p", errors="ignore").assign(**{"": remarks}))
        elif not isinstance(part, Caution) and part not in told:
            parts.append(part)
    last = f"Corrected BIC {fit.bicc:.2f}. Shrinkage is that of the variance."
    return Summary(summary.title, (*parts, last))


def _correlations(fit: sk.Fit) -> str:
    """The lower triangle, shaded by size. Its columns go by the rows' numbers."""
    names, matrix, rows = list(map(escape, fit.correlation.index)), fit.correlation.to_numpy(), []
    for k, name in enumerate(names):
        own = (
            f'<td class="sk-{"negative" if r < 0 else "positive"}" style="--size: {abs(r):.0%}" '
            f'title="{name} and {other}">{r:z.2f}</td>'
            for other, r in zip(names, matrix[k, :k], strict=False)
        )
        rows.append(f"<tr><td>{k + 1}. {name}</td>{''.join(own)}</tr>")
    return html_table(["", *map(str, range(1, len(names)))], rows, "sk-numbers sk-matrix")
