"""The model: its equations, parameters and covariates, beside its curve."""

from dataclasses import replace
from functools import partial
from typing import Any

import saemkit as sk
from saemkit.reports._diagram import diagram
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import Text, areas, card, growing, heading, reveal, row, styled
from saemkit_widgets.forms._covariates import CovariateGrid
from saemkit_widgets.forms._editor import Editor
from saemkit_widgets.forms._parameters import ParameterTable
from saemkit_widgets.forms._preview import Preview
from saemkit_widgets.forms._structure import StructureForm
from saemkit_widgets.forms._variability import VariabilityForm
from saemkit_widgets.population._form import PopulationForm
from saemkit_widgets.state._worker import Outcome, Worker


class ModelPanel(Panel):
    """Edits a model beside its curve. It gives `model`.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> saemkit_widgets.ModelPanel(data, model).model == model
        True
    """

    _watched = ("source", "draft")

    def _build(self) -> list[Any]:
        self._worker, self._editor = Worker(), self._on(Editor(), self._edit)
        self._columns, self._search, self._diagram = Text(), Text(), styled(Text(), "drawn")
        self._drawn = ""
        find = self._button(
            "Find starting values", self._find, tooltip="By a fit of all subjects' data pooled"
        )
        self._confirm = row(
            self._button("Confirm", self._declare, tooltip="The name is a new parameter")
        )
        forms = card(
            self._part(StructureForm),
            growing(self._editor), self._message, self._confirm, self._columns,
            styled(row(heading("Parameters"), find), "titled"),
            self._search, self._part(ParameterTable),
            heading("Covariates"), self._part(CovariateGrid),
            heading("Residual error, and other initial values"), self._part(VariabilityForm),
            self._part(PopulationForm),
        )  # fmt: skip
        return [areas("even", forms, card(growing(self._part(Preview)), self._diagram))]

    def _refresh(self, changed: set[str]) -> None:
        analysis, model = self._analysis, self.model
        self._editor.show(analysis)
        self._search.say()
        self._message.say(fault=analysis.faults.get("model", ""))
        read = ", ".join(analysis.columns_read)
        new = ", ".join(name for name, own in analysis.rows.items() if not own.declared)
        self._columns.say(
            hint=f"From the data: {read}. " * bool(read)
            + f"New parameters, as no columns have these names: {new}." * bool(new)
        )
        reveal(self._confirm, analysis.doubts)
        if model and model.equations != self._drawn:
            self._drawn = model.equations
            self._diagram.show(diagram(model))

    def _edit(self, text: str) -> None:
        self._analysis.change(draft=replace(self._analysis.draft, equations=text))

    def _declare(self) -> None:
        for name in list(self._analysis.doubts)[:1]:
            self._analysis.set_parameter(name)

    def _find(self) -> None:
        analysis, data, model = self._analysis, self.data, self.model
        if data is None or model is None:
            self._search.say(fault=f"Mend the {'model' if data else 'data'} first.")
            return
        draft = replace(analysis.draft, rows={**analysis.draft.rows, **analysis.rows})

        def done(outcome: Outcome) -> None:
            is_current = self.model == model and self.data is data
            if outcome.value and is_current:
                analysis.overwrite(draft=draft.with_initial(outcome.value))
            self._search.tell(outcome if is_current else Outcome(stopped=True))

        self._search.say(hint="Searching…")
        self._worker.start(partial(sk.starting_values, model, data), done)
