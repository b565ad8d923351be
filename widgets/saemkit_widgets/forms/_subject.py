"""The selected subject's own fit, beside a list of those that fit worst."""

from functools import partial
from typing import Any

import pandas as pd
from bokeh.models import GridPlot

import saemkit as sk
from saemkit.model._model import specification_of
from saemkit_widgets.controls._drawing import Drawing
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import (
    Text,
    choice,
    growing,
    heading,
    html_table,
    offer,
    reveal,
    row,
    stack,
    styled,
    table_row,
)

_WORST = 50


class SubjectView(Panel):
    _watched = ("source", "runs", "number", "subject")

    def _build(self) -> list[Any]:
        self._drawing, self._values, self._worst = Drawing(), Text(), growing(self._markup())
        self._subject = self._on(choice("Subject"), self._select)
        self._hint = Text("Click a point to follow its subject through every plot.", "hint")
        self._own = styled(stack(*self._drawing.widgets), "own")
        styled(self, "card")
        return [
            row(self._subject),
            self._hint,
            self._own,
            self._values,
            heading("Worst fits"),
            self._worst,
        ]

    def _refresh(self, changed: set[str]) -> None:
        if (fit := self.fit) is None:
            return
        offer(self._subject, [("none", ""), *map(str, fit.data.subjects)], self._analysis.subject)
        subject, drawn = (
            self._subject.value,
            sum(x.is_predicted for x in specification_of(fit.model).outputs),
        )
        reveal(self._own, subject and drawn)
        reveal(self._hint, not subject)
        self._values.show(_parameters(fit, subject) if subject else None)
        if subject and drawn:
            self._own.layout.height = f"{190 * drawn}px"
            self._drawing.draw(_own_fit, fit, subject)
        squares = (fit.predictions["iwres"] ** 2).groupby(fit.predictions["id"].astype(str))
        worst, rows = squares.agg(["count", "mean"]).dropna().nlargest(_WORST, "mean"), []
        for label, count, mean in worst.itertuples():
            select = partial(self._select, label)
            link = self._worst.button(f"Subject {label}", select, label, "link")
            kind = "sk-current" * (label == subject)
            rows.append(table_row(link, str(count), f"{mean**0.5:.2f}", kind=kind))
        self._worst.show(html_table(["Subject", "Points", "RMS IWRES"], rows, "sk-numbers"))

    def _select(self, subject: str) -> None:
        self._analysis.change(subject=subject)


def _own_fit(fit: sk.Fit, subject: str) -> Any:
    """Without legends or tools, for which there is no room."""
    figure: Any = sk.plots.individual_fits(fit, subjects=[subject])
    figure.children = [x for x in figure.children if isinstance(x, GridPlot)]
    for grid in figure.children:
        grid.toolbar_location = None
    return figure


def _parameters(fit: sk.Fit, subject: str) -> pd.DataFrame:
    table = fit.individual[list(fit.model.parameters)]
    own = table[table.index.get_level_values("id").astype(str) == subject]
    names = ["Estimate"] if len(own) == 1 else [f"Occ. {x}" for x in own.index.get_level_values(-1)]
    return own.T.set_axis(names, axis=1).rename_axis("")
