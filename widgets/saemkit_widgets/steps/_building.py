"""What could be added to the run in view, and the searches for a model and its covariates."""

from functools import partial
from html import escape
from typing import Any

import saemkit as sk
from saemkit._summary import p_value
from saemkit.inference.building._relations import candidates_for
from saemkit.results._result import problem_of
from saemkit_widgets.controls._drawing import Drawing
from saemkit_widgets.controls._message import Message
from saemkit_widgets.controls._panel import NO_FIT, Panel
from saemkit_widgets.controls._parts import (
    Text,
    areas,
    card,
    choice,
    entry,
    growing,
    heading,
    html_table,
    pages,
    paragraphs,
    reveal,
    row,
    stack,
    styled,
    table_row,
    tick,
)
from saemkit_widgets.forms._bar import DEVIANCE
from saemkit_widgets.forms._model_search import ModelSearchForm
from saemkit_widgets.state._wording import worded
from saemkit_widgets.state._worker import Outcome, Worker, attempt
from saemkit_widgets.state.drafts._draft import Draft, number_in

_MOST_PROPOSALS = 40
_RULES = ("try", "force", "forbid")
_ABOUT = "Single changes to the run in view, each with a score test."
_HOW = (
    "It adds the best covariate until none is worth it, and then removes the weak ones. "
    "Each model that it takes becomes a run."
)


class BuildingPanel(Panel):
    _watched = ("runs", "number", "task", "ended")

    def _build(self) -> list[Any]:
        self._worker, self._empty = Worker(), Text(NO_FIT, "empty")
        self._proposed: tuple[Any, ...] = ()
        self._list, self._grid = growing(self._markup()), styled(self._markup(), "grid-of-rules")
        self._fault, self._log = Message(self._analysis), Text()
        self._drawing = Drawing("covariate-effects")
        self._errors = self._keep("propose errors", tick("Fit other error models"), self._propose)
        criteria = [("tests", "test"), ("BIC", "bic")]
        self._criterion = self._keep("search by", choice("By", criteria), self._show_levels)
        self._levels = {
            name: self._keep(f"search {name}", styled(entry(label, text), "short"))
            for name, label, text in [
                ("forward", "In at", "0.01"),
                ("backward", "Stays at", "0.001"),
            ]
        }
        self._classical = self._keep("search classical", tick("Fit every candidate"))
        self._go = self._button("Search", self._press_search)
        proposals = card(
            styled(row(heading("Proposals"), self._errors), "titled"),
            Text(_ABOUT, "hint"), self._message, self._list,
        )  # fmt: skip
        self._covariates = growing(stack(
            self._grid, row(self._criterion, *self._levels.values()),
            row(self._go, self._classical), self._fault, self._log, *self._drawing.widgets,
        ))  # fmt: skip
        searches = {"Model search": [growing(self._part(ModelSearchForm))]}
        searches |= {"Covariate search": [self._empty, self._covariates]}
        return [areas("narrow-wide", proposals, self._keep("build page", pages(searches)))]

    def _refresh(self, changed: set[str]) -> None:
        analysis, run = self._analysis, self._analysis.run
        reveal(self._covariates, run)
        reveal(self._empty, not run)
        if run is None:
            self._proposed = ()
            self._list.show(paragraphs(hint=NO_FIT))
            return
        (task, outcome), self._go.disabled = analysis.ended, bool(analysis.task)
        self._fault.say(fault=outcome.fault * (task == "search"))
        self._log.show(run.result("search") or paragraphs(hint=_HOW))
        if any(x.covariates for x in run.fit.model.parameters.values()):
            self._drawing.draw(sk.plots.covariate_effects, run.fit)
        else:
            self._drawing.clear("The covariates' effects will be drawn here, once there are any.")
        self._show_levels()
        self._show_grid(run.fit)
        self._propose()

    def _propose(self) -> None:
        if (run := self._analysis.run) is None or self._proposed == (run.fit, self._errors.value):
            return
        self._proposed = key = run.fit, self._errors.value
        self._worker.stop()
        self._list.show(paragraphs(hint="Testing…"))
        work = partial(sk.proposals, run.fit, errors=self._errors.value, seed=run.fit.seed)
        self._worker.start(work, partial(self._show, key))

    def _show(self, key: tuple[Any, ...], outcome: Outcome) -> None:
        if key is not self._proposed:
            return
        self._message.tell(outcome)
        if (found := outcome.value) is None:
            self._list.show()
            return
        rows = [
            table_row(
                escape(name), f"{x['fall']:z.1f}", escape(p_value(x["p"])),
                self._list.button(f"Fit with {name}", partial(self._apply, found, name), "Fit"),
                kind="sk-current" * (x["BIC"] > 0),
            )
            for name, x in found.table().head(_MOST_PROPOSALS).iterrows()
        ]  # fmt: skip
        table = html_table(["Change", f"Fall in {DEVIANCE}", "p", ""], rows, "sk-numbers sk-wraps")
        notes = [
            "Those that are shaded would lower the BIC." if rows else "There is nothing to add."
        ]
        self._list.show(
            table * bool(rows), paragraphs(hint=[*notes, *(worded(x)[0] for x in found.notes)])
        )

    def _apply(self, found: sk.ModelProposals, name: str) -> None:
        analysis = self._analysis
        if analysis.task:
            raise sk.SaemkitError("Other work is under way. Wait for it, or press Stop.")
        if (run := analysis.run) and run.fit is found.fit:
            analysis.overwrite(
                **run.form | {"draft": Draft.of(found.model(name))}, basis=run.number
            )
            analysis.start_fit()

    def _rules(self, fit: sk.Fit) -> dict[tuple[str, str], str]:
        """For each parameter and column that are not yet joined."""
        table, kept = problem_of(fit).table, self._analysis.choices
        pairs = (x[:2] for x in candidates_for(fit, None, None).beside(fit.model, table))
        return {pair: str(kept.get(_key(*pair), "try")) for pair in pairs}

    def _show_grid(self, fit: sk.Fit) -> None:
        shown, rules = self._grid, self._rules(fit)
        names, columns = (list(dict.fromkeys(x[k] for x in rules)) for k in (0, 1))

        def cell(name: str, column: str) -> str:
            if (name, column) not in rules:
                return "in the model"
            choose = partial(self._analysis.choose, _key(name, column))
            return str(
                shown.choice(f"Search {column} on {name}", _RULES, rules[name, column], choose)
            )

        rows = (table_row(f"<b>{escape(x)}</b>", *(cell(k, x) for k in names)) for x in columns)
        shown.show(
            html_table(["", *names], rows)
            if rules
            else paragraphs(hint="No column is left to try.")
        )

    def _show_levels(self) -> None:
        for widget in self._levels.values():
            reveal(widget, self._criterion.value == "test")

    def _press_search(self) -> None:
        if fault := attempt(self._search).fault:
            self._fault.say(fault=fault)

    def _search(self) -> None:
        if (run := self._analysis.run) is None:
            return
        rules = self._rules(run.fit)
        options: dict[str, Any] = {"criterion": self._criterion.value}
        options |= {"classical": self._classical.value}
        options |= {x: [pair for pair, own in rules.items() if own == x] for x in _RULES[1:]}
        for name, widget in self._levels.items() if options["criterion"] == "test" else ():
            label = f"“{widget.description}”"
            if not 0 < (level := number_in(widget.value, label)) < 1:
                raise sk.SaemkitError(f"{label} is a test's level, such as 0.01.")
            options[name] = level
        options["checkpoint"] = self._analysis.checkpoint_for(run, "search", options)
        self._analysis.start_search(lambda fit: sk.search_covariates(fit, seed=fit.seed, **options))


def _key(name: str, column: str) -> str:
    return f"search {column} on {name}"
