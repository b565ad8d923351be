"""Step 2: the equations, and a table of parameters that follows them."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import ipywidgets as w

import saemkit as sk
from saemkit.model._residual import ERROR_MODELS
from saemkit.model.dynamics._solver import METHODS
from saemkit_widgets.controls._panel import Panel, set_open
from saemkit_widgets.controls._parts import (
    Text,
    choice,
    entry,
    folded,
    grid,
    offer,
    reveal,
    row,
    split,
    stack,
    styled,
    tick,
)
from saemkit_widgets.controls._preview import Preview
from saemkit_widgets.controls._rows import HEADINGS, ParameterRow
from saemkit_widgets.state._draft import Draft
from saemkit_widgets.state._examples import LIBRARY
from saemkit_widgets.state._worker import Outcome, Worker

_OWN_ERROR = "sigma_add * (1 + abs(f))"  # Something to edit.


class ModelPanel(Panel):
    """Edits a model beside its curve. It gives `model`.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> saemkit_widgets.ModelPanel(data, model).model == model
        True
    """

    _watched = ("source", "draft")

    def _build(self) -> list[Any]:
        self._worker, self._preview = Worker(), Preview(self._analysis)
        self._rows: dict[str, ParameterRow] = {}
        self._errors: dict[str, Any] = {}
        self._others: dict[str, list[Any]] = {}
        self._library = self._on(
            choice("Library", [("Choose a model…", ""), *((x, x) for x in LIBRARY)]), self._pick
        )
        self._equations = w.Textarea(description="Equations", rows=6, layout={"width": "auto"})
        self._on(styled(self._equations, "code", "bare"), lambda text: self._edit(equations=text))
        self._columns, self._search, self._error_rows = Text(), Text(), stack()
        self._headings = [Text(text, "head") for text in HEADINGS]
        self._table = grid(" ".join(HEADINGS.values()))
        self._other_table = grid("max-content 110px 70px")
        self._solver = self._on(choice("Solver", METHODS, "200px"), self._set_solver)
        find = self._button(
            "Find starting values", self._find, tooltip="By a fit of all subjects' data pooled"
        )
        self._confirm = row(
            self._button("Confirm", self._declare, tooltip="The name is a new parameter")
        )
        left = stack(
            self._library,
            self._equations,
            self._message,
            self._confirm,
            self._columns,
            self._error_rows,
            row(find),
        )
        hint = Text("Leave a value empty to have it chosen for you.", "hint")
        return [
            split(left, self._preview),
            self._search,
            self._table,
            folded(
                "Variances, coefficients, error terms and the solver",
                hint,
                self._other_table,
                self._solver,
            ),
        ]

    def _set_open(self, is_open: bool) -> None:
        super()._set_open(is_open)
        set_open(self._preview, is_open)

    def _refresh(self, changed: set[str]) -> None:
        analysis, draft = self._analysis, self._analysis.draft
        self._preview._set_open(True)
        self._equations.value = draft.equations
        self._search.say()
        self._message.say(fault=analysis.faults.get("model", ""))
        read = ", ".join(analysis.columns_read)
        new = ", ".join(name for name, own in analysis.rows.items() if not own.declared)
        self._columns.say(
            hint=f"From the data: {read}. " * bool(read)
            + f"New parameters, as no columns have these names: {new}." * bool(new)
        )
        reveal(self._confirm, analysis.doubts)
        offer(self._solver, METHODS, draft.solver["method"])
        self._show_parameters()
        self._show_errors()
        self._show_others()

    def _show_parameters(self) -> None:
        analysis, data = self._analysis, self.data
        covariates = [x for x in analysis.columns if not data or x not in data.roles.values()]
        for name, own in analysis.rows.items():
            if name not in self._rows:
                self._rows[name] = ParameterRow(name, self._on, partial(self._edit_row, name))
            self._rows[name].show(own, analysis.draft, covariates)
        has_iov = any(x.iov for x in analysis.rows.values()) or (data and "occasion" in data.roles)
        shown = [k for k, text in enumerate(HEADINGS) if has_iov or "ccasions" not in text]
        lines = [self._headings, *(self._rows[name].cells for name in analysis.rows)]
        self._headings[3].show(" ")  # An empty cell must still take its place in the grid.
        self._table.children = [line[k] for line in lines for k in shown]
        self._table.layout.grid_template_columns = " ".join([*HEADINGS.values()][k] for k in shown)

    def _show_errors(self) -> None:
        for output, error in self._analysis.errors.items():
            if output not in self._errors:
                options = [
                    *((x, x) for x in ERROR_MODELS),
                    ("your own SD", _OWN_ERROR),
                ]
                kind = choice("Error" if output == "y" else f"Error of {output}", options)
                text = styled(entry(f"SD of {output}", tooltip="f is the prediction"), "bare")
                handler = partial(self._edit_entry, "errors", output)
                self._errors[output] = split(self._on(kind, handler), self._on(text, handler))
            kind, text = self._errors[output].children
            kind.value, text.value = error if error in ERROR_MODELS else _OWN_ERROR, error
            reveal(text, error not in ERROR_MODELS)
        self._error_rows.children = [self._errors[output] for output in self._analysis.errors]

    def _show_others(self) -> None:
        draft = self._analysis.draft
        for name in self._analysis.others:
            if name not in self._others:
                value = styled(entry(f"Initial {name}", placeholder="automatic"), "bare")
                self._others[name] = [
                    Text(name),
                    self._on(value, partial(self._edit_entry, "values", name)),
                    self._on(tick("Fixed"), partial(self._edit_entry, "held", name)),
                ]
            _, value, held = self._others[name]
            value.value, held.value = draft.values.get(name, ""), draft.held.get(name, False)
        self._other_table.children = [
            x for name in self._analysis.others for x in self._others[name]
        ]

    def _edit(self, **changes: Any) -> None:
        self._analysis.change(draft=replace(self._analysis.draft, **changes))

    def _edit_entry(self, table: str, name: str, value: Any) -> None:
        self._analysis.change(draft=self._declared().with_entry(table, name, value))

    def _edit_row(self, name: str, table: str, value: Any) -> None:
        if table == "rows":
            value = replace(self._analysis.rows[name], declared=True, **value)
        self._edit_entry(table, name, value)

    def _declare(self) -> None:
        for name in list(self._analysis.doubts)[:1]:
            self._edit_row(name, "rows", {})

    def _declared(self) -> Draft:
        """With every parameter that the table shows, so that their order holds."""
        draft = self._analysis.draft
        return replace(draft, rows={**draft.rows, **self._analysis.rows})

    def _set_solver(self, method: str) -> None:
        kept = {key: self._analysis.draft.solver[key] for key in ("rtol", "atol", "max_steps")}
        self._edit(solver=asdict(sk.Solver(method, **kept)))

    def _pick(self, title: str) -> None:
        if title:
            self._library.value = ""
            self._analysis.overwrite(draft=Draft.of(LIBRARY[title]()))

    def _find(self) -> None:
        data, model, draft = self.data, self.model, self._declared()
        if data is None or model is None:
            self._search.say(fault=f"Mend the {'model' if data else 'data'} first.")
            return

        def done(outcome: Outcome) -> None:
            is_current = self.model == model and self.data is data
            if outcome.value and is_current:
                self._analysis.overwrite(draft=draft.with_initial(outcome.value))
            self._search.tell(outcome if is_current else Outcome(stopped=True))

        self._search.say(hint="Searching…")
        self._worker.start(partial(sk.starting_values, model, data), done)
