"""Every fit so far as a family tree, beside a comparison of those that are ticked."""

from collections.abc import Iterator
from functools import partial
from html import escape
from typing import Any

import ipywidgets as w

import saemkit as sk
from saemkit_widgets.controls._drawing import Drawing
from saemkit_widgets.controls._panel import NO_FIT, Panel
from saemkit_widgets.controls._parts import (
    Text,
    areas,
    card,
    entry,
    growing,
    heading,
    html_table,
    paragraph,
    paragraphs,
    reveal,
    row,
    styled,
    table_row,
)
from saemkit_widgets.forms._bar import DEVIANCE, run_status, signed
from saemkit_widgets.forms._comparison import comparison
from saemkit_widgets.state._code import usual_plots
from saemkit_widgets.state._run import Run
from saemkit_widgets.state._wording import worded
from saemkit_widgets.state._worker import Outcome, Worker

_HEADINGS = ("", "Run, and what changed", "Estimates", DEVIANCE, "Change", "BICc", "Status")
_DEEPEST = 8  # Indentations. More would leave no room for the words.
_REPLICATES = 199


class RunsPanel(Panel):
    """Compares any number of fits.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> saemkit_widgets.RunsPanel(fit).fits == [fit]
        True
    """

    _watched = ("runs", "number")

    def _build(self) -> list[Any]:
        self._worker, self._tree, self._deleted = Worker(), self._markup(), self._markup()
        self._drawing = Drawing("predictions")
        self._title, self._comparison, self._empty = Text(), Text(), Text(NO_FIT, "empty")
        self._ticked: set[int | None] = set()
        self._viewed = 0
        self._compared: list[Any] = []
        self._name = self._on(entry("Name"), lambda text: self._amend(name=text.strip()))
        self._notes = self._on(
            w.Textarea(description="Notes", rows=2), lambda x: self._amend(notes=x)
        )
        back = self._button(
            "Put in the forms", lambda: self._analysis.go_back(self._analysis.number or 0),
            tooltip="To build on this run. Undo brings the present forms back",
        )  # fmt: skip
        buttons = row(back, self._button("Delete", lambda: self._amend(is_deleted=True)))
        self._simulate = self._button(
            "Simulate the test", partial(self._start_comparing, _REPLICATES),
            tooltip=f"Fits both models to {_REPLICATES} datasets simulated from the smaller",
        )  # fmt: skip
        title = styled(row(heading("The ticked runs"), self._simulate), "titled")
        runs = card(styled(self._tree, "tree"), title, growing(self._comparison))
        own = card(self._title, self._name, self._notes, buttons, *self._drawing.widgets)
        self._body = areas("wide-narrow", runs, styled(own, "labelled"))
        return [self._message, self._empty, self._body, self._deleted]

    def _refresh(self, changed: set[str]) -> None:
        analysis, run = self._analysis, self._analysis.run
        reveal(self._body, run)
        reveal(self._empty, not run)
        restore = [
            self._deleted.button(
                f"Restore run {x.number}",
                partial(analysis.amend, x.number, is_deleted=False),
                x.title,
            )
            for x in analysis.runs
            if x.is_deleted
        ]
        self._deleted.show(
            f'<p class="sk-hint">Deleted. Click to restore: {" ".join(restore)}</p>' * bool(restore)
        )
        if run is None:
            return
        if self._viewed != run.number:
            self._viewed = run.number
            self._ticked = {run.number, analysis.kept_parent(run)}
        self._title.show(f"<h4>Run {run.number}</h4>")
        self._name.value, self._notes.value = run.name, run.notes
        self._show_tree()
        self._drawing.draw(getattr(sk.plots, usual_plots(run.fit.model)[0]), run.fit)

    def _show_tree(self) -> None:
        rows = [self._row(run, depth) for run, depth in self._descendants()]
        self._tree.show(html_table(_HEADINGS, rows, "sk-numbers sk-runs"))
        if [x.results["fit"] for x in self._chosen()] != self._compared:
            self._start_comparing()

    def _chosen(self) -> list[Run]:
        return [x for x in self._analysis.kept_runs if x.number in self._ticked]

    def _start_comparing(self, replicates: int | None = None) -> None:
        chosen = self._chosen()
        self._compared = fits = [x.results["fit"] for x in chosen]
        reveal(self._simulate, len(chosen) == 2)
        doing = f"Fitting {replicates} simulated datasets…" if replicates else "Comparing…"
        self._comparison.say(hint=doing if chosen else "Tick runs to compare them.")
        if chosen:
            work = partial(comparison, chosen, replicates)
            self._worker.start(work, partial(self._show_comparison, fits))

    def _descendants(self) -> Iterator[tuple[Run, int]]:
        """Each after its parent, with its depth. The latest child carries on its parent's line."""
        children: dict[int | None, list[Run]] = {}
        for run in self._analysis.kept_runs:
            children.setdefault(self._analysis.kept_parent(run), []).append(run)
        pending = [(x, 0) for x in reversed(children.get(None, []))]
        while pending:
            yield (found := pending.pop())
            own = reversed(children.get(found[0].number, []))
            pending += [(x, found[1] + (k > 0)) for k, x in enumerate(own)]

    def _row(self, run: Run, depth: int) -> str:
        analysis, shown, criteria = self._analysis, self._tree, run.criteria
        view = shown.button(
            f"View run {run.number}", partial(analysis.change, number=run.number), run.title, "link"
        )
        origin = f" <small>from {run.parent}</small>" * bool(run.parent)
        notes = f"<br><i>{escape(run.notes)}</i>" * bool(run.notes)
        words = f"{view}{origin}<br><small>{escape(run.changes)}{notes}</small>"
        lines = '<span class="sk-line"></span>' * min(depth, _DEEPEST)
        node = (
            f'<span class="sk-line sk-node{" sk-first" * (not analysis.kept_parent(run))}"></span>'
        )
        concerns = worded("\n".join(criteria.concerns))[0]
        return table_row(
            shown.tick(
                f"Compare run {run.number}",
                run.number in self._ticked,
                partial(self._tick, run.number),
            ),
            f'<div class="sk-branch">{lines}{node}<div>{words}</div></div>',
            str(criteria.estimated),
            f"{criteria.deviance:.2f}",
            signed(run.change_from(analysis.numbered(run.parent))),
            f"{criteria.bicc:.2f}",
            f'<div title="{escape(concerns)}">{paragraph(*run_status(run))}</div>',
            kind="sk-current" * (run is analysis.run),
        )

    def _tick(self, number: int, is_ticked: bool) -> None:
        self._ticked = self._ticked | {number} if is_ticked else self._ticked - {number}
        self._show_tree()

    def _show_comparison(self, fits: list[Any], outcome: Outcome) -> None:
        if fits is self._compared:
            self._comparison.show(paragraphs(fault=outcome.fault), *outcome.value or ())

    def _amend(self, **fields: Any) -> None:
        self._analysis.amend(self._analysis.number or 0, **fields)
