"""Step 6, further: what the fitted model predicts for a new regimen."""

import re
from functools import partial
from typing import Any

import numpy as np

import saemkit as sk
from saemkit._arguments import require_count
from saemkit._limits import DOSES_IN_A_ROW
from saemkit.data._dataset import table_of
from saemkit.data._roles import find_column
from saemkit.model._model import specification_of
from saemkit.simulation._grids import following
from saemkit_widgets.controls._figure import Figure, packed
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import (
    Text,
    choice,
    entry,
    heading,
    offer,
    reveal,
    row,
    stack,
    tick,
)
from saemkit_widgets.state._draft import as_text, number_in
from saemkit_widgets.state._worker import Outcome, Worker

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

    _watched = ("runs", "number")
    simulated: sk.Dataset | None = None

    def _build(self) -> list[Any]:
        self._worker = Worker()
        self._figure = Figure()
        self._fields = row()
        self._stale = Text()
        self._shown: sk.Fit | None = None
        self._entries = {
            name: entry(label, width=f"{len(label) * 0.6 + 6:.0f}em")
            for name, label in (_OF_DOSES | {"start": "From time", "end": "To time"}).items()
        }
        self._into, self._covariates = choice("Into"), dict[str, Any]()
        self._uncertain, self._log = tick("With the estimates' uncertainty"), tick("Log axis")
        for widget in *self._entries.values(), self._into, self._uncertain, self._log:
            self._on(widget, self._mark_stale)
        go = row(self._button("Simulate", self._simulate), self._uncertain, self._log)
        self._body = stack(
            heading("A new regimen"), self._fields, go, self._message, self._stale, self._figure
        )
        return [self._body]

    def _refresh(self, changed: set[str]) -> None:
        reveal(self._body, fit := self.fit)
        if fit is None or fit is self._shown:
            return
        data, is_new_study = fit.data, self._shown is None or self._shown.data != fit.data
        self._shown, self.simulated, self._figure.item = fit, None, ""
        self._stale.say()
        if is_new_study:
            times = data.observations["time"]
            amounts = table_of(data).role("amt")[table_of(data).dose_rows]
            values = {"amount": np.median(amounts) if len(amounts) else None, "count": 1}
            values |= {"start": min(times.min(), 0), "end": times.max()}
            self._covariates = {}
            for name, widget in self._entries.items():
                widget.value = as_text(values.get(name))
        offer(self._into, fit.model.states)
        self._covariates = {
            x: self._covariates.get(x) or self._field(data, x) for x in _columns_read(fit)
        }
        doses = [*(self._entries[x] for x in _OF_DOSES), self._into] if fit.model.states else []
        self._fields.children = [
            *doses,
            *self._covariates.values(),
            self._entries["start"],
            self._entries["end"],
        ]

    def _field(self, data: sk.Dataset, column: str) -> Any:
        if levels := table_of(data).levels_in_use(column):
            return self._on(choice(column, levels), self._mark_stale)
        middle = data.table[column].quantile(0.5, interpolation="lower")
        return self._on(entry(column, as_text(middle), "13em"), self._mark_stale)

    def _mark_stale(self, _: Any) -> None:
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
            time = table_of(fit.data).label(fit.data.roles["time"])
            return found, packed(sk.plots.band(found, log_y=log, x_label=time))

        self._stale.say()
        self._message.say(hint="Simulating…")
        self._worker.start(work, partial(self._draw, fit))

    def _draw(self, fit: sk.Fit, outcome: Outcome) -> None:
        self._message.tell(outcome)
        if fit is self.fit:
            self.simulated, self._figure.item = outcome.value or (None, "")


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
