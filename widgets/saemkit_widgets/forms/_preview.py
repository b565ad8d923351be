"""The model's curve at its initial values, over the data."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from bokeh.models import ColumnDataSource

import saemkit as sk
from saemkit.data._dataset import table_of
from saemkit.diagnostics._observed import observed_events
from saemkit.model._model import specification_of
from saemkit.model.families._events import Event
from saemkit.plots._marks import DOT, TREND, with_gaps
from saemkit.plots._parts import axis_labels
from saemkit.plots._style import GREY, panel
from saemkit.problem._matching import output_positions
from saemkit_widgets.controls._figure import Figure, packed
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import Text, choice, offer, reveal, row, tick
from saemkit_widgets.state._worker import Outcome, Worker

_MOST_POINTS = 1500  # In the background. More would slow each redraw.
_TYPING_SECONDS = 0.5  # New equations are compiled only after a pause.


class Preview(Panel):
    _watched = ("source", "draft")

    def _build(self) -> list[Any]:
        self._worker, self._figure, self._hint = Worker(), Figure(), Text()
        self._drawn: tuple[Any, ...] = ()
        self._equations = self._analysis.draft.equations
        self._subject = choice("Subject")
        self._output = choice("Output")
        self._log = tick("Log axis")
        for widget in self._subject, self._output, self._log:
            self._keep(f"preview {widget.description}", widget, self._draw)
        return [
            row(self._subject, self._output, self._log),
            self._message,
            self._hint,
            self._figure,
        ]

    def _refresh(self, changed: set[str]) -> None:
        if "source" in changed:
            offer(self._subject, self.data.subjects.tolist() if self.data else [])
            self._drawn, self._figure.item = (), ""
        offer(self._output, list(self._analysis.outputs))
        reveal(self._output, len(self._analysis.outputs) > 1)
        self._restore()
        self._draw()

    def _draw(self) -> None:
        data, model, equations = self.data, self.model, self._analysis.draft.equations
        subject, output, log = view = self._subject.value, self._output.value, self._log.value
        if data and model and self._drawn != (key := (_events_of(model), *view)):
            self._drawn = key
            self._worker.start(partial(_scene, model, data, *view), self._show_scene, key="scene")
        lacking = ", ".join(
            name for name, x in self._analysis.rows.items() if not x.initial.strip()
        )

        def line() -> pd.DataFrame | None:
            if data is None or model is None or lacking:
                return None
            lines = sk.curves(model, data, subjects=[subject])
            lines = lines[lines["output"] == output]
            event = _events_of(model).get(output)
            return _integrated(lines, event) if event else lines

        def done(outcome: Outcome) -> None:
            self._message.tell(outcome)
            hint = f"For a curve, give a value to {lacking}, or press Find starting values."
            self._hint.say(hint=hint * bool(lacking))
            self._figure.placeholder = "The model's curve will be drawn here, over the data."
            self._figure.fill(
                {"curve": _path(outcome.value, _floor(data) if log and data else -np.inf)}
            )

        delay, self._equations = _TYPING_SECONDS * (self._equations != equations), equations
        self._worker.start(
            line, done, lambda news: self._hint.say(hint=news[-1].stage), delay=delay
        )

    def _show_scene(self, outcome: Outcome) -> None:
        """Its faults are those of the curve too, which shows them."""
        self._figure.item = outcome.value or ""
        self._drawn = self._drawn if outcome.value else ()


def _scene(model: sk.Model, data: sk.Dataset, subject: Any, output: str, log: bool) -> str:
    table = data.observations
    table = table[
        output_positions(specification_of(model), table_of(data), table.index.to_numpy())
        == model.outputs.index(output)
    ]
    if table.empty:
        raise sk.DataError(f"The data have no observation of {output}.")
    labels = axis_labels(data, output * (len(model.outputs) > 1), int(table.index[0]), {})
    if event := _events_of(model)[output]:
        statistic, *found = observed_events(table_of(data), table.index.to_numpy(), event, None)[""]
        labels["dv"] = statistic.capitalize()
        table = pd.DataFrame({"id": subject, "time": found[0], "dv": found[2][0]})
    table = table[table["dv"] > 0] if log else table
    plot = panel(labels["time"], labels["dv"], {"log_y": log}, height=235, toolbar_location=None)
    plot.title.visible, plot.toolbar.active_drag = False, None
    others, own = table.iloc[:: len(table) // _MOST_POINTS + 1], table[table["id"] == subject]
    faint = DOT | {"color": GREY, "size": 4, "alpha": 0.35}
    dots = [
        plot.scatter(rows["time"].to_numpy(), rows["dv"].to_numpy(), **style)
        for rows, style in [(others, faint), (own, DOT | {"size": 7, "alpha": 1})]
    ]
    if event:
        dots[0].visible, dots[1].glyph.size = False, 3
    plot.x_range.renderers = dots[bool(event) :]
    plot.line(
        "time", "pred", source=ColumnDataSource({"time": [], "pred": []}, name="curve"), **TREND
    )
    return packed(plot)


def _events_of(model: sk.Model) -> dict[str, Event | None]:
    return {x.name: x.event for x in specification_of(model).outputs}


def _integrated(lines: pd.DataFrame, event: Event) -> pd.DataFrame:
    """From a hazard, roughly what the data's curve shows. It is only for choosing a start."""
    steps = lines["time"].diff().clip(lower=0) * lines["pred"].rolling(2, min_periods=1).mean()
    whole = steps.fillna(0).cumsum()
    return lines.assign(pred=whole if event.is_repeated else np.exp(-whole))


def _floor(data: sk.Dataset) -> float:
    """A curve that starts at 0 would stretch a log axis without end."""
    values = data.observations["dv"]
    return float(values[values > 0].min() / 30)


def _path(line: pd.DataFrame | None, floor: float) -> dict[str, Any]:
    """The curve's columns, without any part that is below `floor`."""
    if line is None:
        return {"time": [], "pred": []}
    line = with_gaps(line[["time", "pred"]])
    return {"time": line["time"], "pred": line["pred"].where(line["pred"] > floor)}
