"""What the fitted model predicts for a new regimen."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import saemkit as sk
from saemkit._arguments import require_count
from saemkit._limits import DOSES_IN_A_ROW
from saemkit.data._dataset import table_of
from saemkit.data._roles import find_column
from saemkit.diagnostics._outputs import by_output
from saemkit.model._model import specification_of
from saemkit.plots._parts import axis_labels, labelled, stacked
from saemkit.simulation._grids import following
from saemkit_widgets.controls._figure import Figure, packed
from saemkit_widgets.controls._panel import NO_FIT, Panel
from saemkit_widgets.controls._parts import (
    Text,
    areas,
    card,
    choice,
    entry,
    heading,
    reveal,
    row,
    stack,
    styled,
    tick,
)
from saemkit_widgets.controls._table import TableView
from saemkit_widgets.state._draft import as_text, number_in
from saemkit_widgets.state._worker import Outcome, Worker, attempt

_TIMES, _SUBJECTS, _REPLICATES = 200, 5, 100
_MOST_DOSES = 120  # More cannot be told apart, and each costs 6000 rows.
_OF_DOSES = {
    "amount": "Dose",
    "count": "Number of doses",
    "every": "Interval",
    "duration": "Infused over",
}


class SimulationPanel(Panel):
    """Simulates a new regimen from a fit. It gives `simulated`, once Simulate has been pressed.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> saemkit_widgets.SimulationPanel(fit).simulated is None
        True
    """

    _watched = ("source", "runs", "number")
    simulated: sk.Dataset | None = None

    def _build(self) -> list[Any]:
        self._worker, self._figure = Worker(), Figure("regimen")
        self._fields, self._stale, self._empty = stack(), Text(), Text(NO_FIT, "empty")
        self._table, self._study = TableView(), ""
        self._shown: sk.Fit | None = None
        self._entries: dict[str, Any] = {}
        self._covariates: dict[str, Any] = {}
        self._uncertain = self._keep(
            "regimen uncertainty", tick("With the estimates' uncertainty"), self._mark_stale
        )
        self._log = self._keep("regimen log", tick("Log axis"), self._mark_stale)
        go = row(self._button("Simulate", self._simulate))
        form = card(
            heading("A new regimen"),
            self._fields,
            self._uncertain,
            self._log,
            go,
            self._message,
            self._table,
        )
        self._body = areas("side-main", styled(form, "labelled"), card(self._stale, self._figure))
        return [self._empty, self._body]

    def _refresh(self, changed: set[str]) -> None:
        reveal(self._body, fit := self.fit)
        reveal(self._empty, not fit)
        if fit is None or fit is self._shown:
            return
        self._shown, self.simulated, self._figure.item = fit, None, ""
        self._figure.placeholder = "Press Simulate to see what the model predicts."
        self._stale.say()
        self._table.show()
        self._make_fields(fit)
        self._restore()
        if not self._is_alone:
            outcome = attempt(self._simulate)
            if outcome.fault:
                self._message.tell(outcome)

    def _make_fields(self, fit: sk.Fit) -> None:
        """What is typed is kept for each study, since another may have other units."""
        data, self._study = fit.data, fit.data.checksum[:8]
        times, amounts = (
            data.observations["time"],
            table_of(data).role("amt")[table_of(data).dose_rows],
        )
        values = {"amount": np.median(amounts) if len(amounts) else None, "count": 1}
        values |= {"start": min(times.min(), 0), "end": times.max()}
        self._entries = {
            name: self._kept_field(name, entry(label, as_text(values.get(name))))
            for name, label in (_OF_DOSES | {"start": "From time", "end": "To time"}).items()
        }
        self._into = self._kept_field("into", choice("Into", fit.model.states))
        self._covariates = {x: self._field(data, x) for x in _columns_read(fit)}
        doses = [*(self._entries[x] for x in _OF_DOSES), self._into] * bool(fit.model.states)
        span = self._entries["start"], self._entries["end"]
        self._fields.children = [*doses, *self._covariates.values(), *span]

    def _kept_field(self, name: str, widget: Any) -> Any:
        return self._keep(f"regimen {self._study} {name}", widget, self._mark_stale)

    def _field(self, data: sk.Dataset, column: str) -> Any:
        if levels := table_of(data).levels_in_use(column):
            return self._kept_field(f"column {column}", choice(column, levels))
        middle = data.table[column].quantile(0.5, interpolation="lower")
        return self._kept_field(f"column {column}", entry(column, as_text(middle)))

    def _mark_stale(self) -> None:
        self._stale.say(caution="This band is stale. Press Simulate." * bool(self.simulated))

    def _design(self, fit: sk.Fit) -> sk.Dataset:
        def value(name: str, needed: bool = True) -> Any:
            return number_in(self._entries[name].value, self._entries[name].description, needed)

        doses, marks = [], np.zeros(0)
        if fit.model.states:
            count = int(x) if (x := value("count")) == int(x) else x
            require_count("The number of doses", count, 1)
            if count > DOSES_IN_A_ROW:
                raise sk.SaemkitError(f"Give at most {DOSES_IN_A_ROW:,} doses.")
            every, duration = value("every") if count > 1 else None, value("duration", False)
            doses = [
                sk.Dose(
                    value("amount"),
                    into=self._into.value,
                    every=every,
                    count=count,
                    duration=duration,
                )
            ]
            marks = np.add.outer((every or 0) * np.arange(count), [0, duration or 0]).ravel()
        if not value("start") < value("end"):
            raise sk.SaemkitError("To time must be later than From time.")
        start, end = value("start"), value("end")
        times = np.union1d(following(marks, start, end, _TIMES, _MOST_DOSES), [start, end])
        covariates = {
            name: x.value if hasattr(x, "index") else number_in(x.value, name)
            for name, x in self._covariates.items()
        }
        outputs = fit.model.outputs
        samples: Any = dict.fromkeys(outputs, times) if len(outputs) > 1 else times
        return sk.regimen(doses, samples, subjects=_SUBJECTS, covariates=covariates)

    def _simulate(self) -> None:
        if (fit := self.fit) is None:
            return
        design, uncertainty, log = self._design(fit), self._uncertain.value, self._log.value

        def work() -> tuple[sk.Dataset, str]:
            found = sk.simulate(
                fit, design, replicates=_REPLICATES, uncertainty=uncertainty, seed=fit.seed
            )
            return found, packed(_bands(fit, found, log))

        self._stale.say()
        self._figure.placeholder = "Simulating…"
        self._worker.start(work, partial(self._draw, fit))

    def _draw(self, fit: sk.Fit, outcome: Outcome) -> None:
        self._message.tell(outcome)
        if fit is self.fit:
            self.simulated, self._figure.item = outcome.value or (None, "")
            self._figure.placeholder = ""
            self._table.show_table(
                _extremes(self.simulated)
            ) if self.simulated else self._table.show()


def _bands(fit: sk.Fit, simulated: sk.Dataset, log: bool) -> Any:
    """With the labels and units of the data that were fitted."""
    observed, figures = fit.predictions, []
    for output, rows in by_output(observed).items():
        labels = axis_labels(fit.data, output, rows.index[0], {})
        view: Any = {"x_label": labels["time"], "y_label": labels["dv"], "log_y": log}
        figures.append(sk.plots.band(simulated, output=output or None, **view))
    return stacked(figures)


def _extremes(simulated: sk.Dataset) -> pd.DataFrame:
    """Percentiles over the subjects of the highest, the lowest and the last of the drawn values."""
    table, rows = labelled(simulated).assign(dv=table_of(simulated).frame["true(y)"]), {}
    for output, own in by_output(table).items():
        values = own.sort_values("time", kind="stable").groupby("id")["dv"]
        for word, found in {
            "Highest": values.max(),
            "Lowest": values.min(),
            "Last": values.last(),
        }.items():
            rows[f"{word} {output}"] = found.quantile([0.05, 0.5, 0.95]).tolist()
    return pd.DataFrame.from_dict(rows, "index", columns=["5 %", "Median", "95 %"])


def _columns_read(fit: sk.Fit) -> list[str]:
    model, columns = fit.model, table_of(fit.data).columns
    texts = [text for _, text in specification_of(model).effects]
    names = (
        [item.name for item in specification_of(model).inputs]
        + texts
        + re.findall(r"\w+", " ".join(texts))
    )
    found = (find_column(name, columns) for name in names if name not in (*model.parameters, "t"))
    return [x for x in dict.fromkeys(found) if x and x != fit.data.roles["time"]]
